//! The result of solving a central model outside the rounds.

use std::collections::BTreeMap;

use super::key::NodeId;
use super::plan::Plan;
use crate::solver::{Problem, Solution};

/// A placement for a whole network.
#[non_exhaustive]
pub struct Offline {
    /// The model that was solved last.
    pub problem: Problem,
    /// The solution of that model.
    pub solution: Solution,
    /// Each node's part.
    pub plans: BTreeMap<NodeId, Plan>,
}
