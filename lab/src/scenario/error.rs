//! The error of a scenario that cannot be used.

use std::fmt::Display;

/// A mistake in a scenario, with the line or flag that holds it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ScenarioError(String);

impl ScenarioError {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self(riffle_dash::text::printable(&cause.to_string()))
    }
}
