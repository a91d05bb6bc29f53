//! Counting requests and bytes for `/metrics`.

use std::sync::Arc;

use super::phases::{Filter, Sent};
use crate::metrics::Metrics;

pub(crate) struct Counting(pub(crate) Arc<Metrics>);

impl Filter for Counting {
    fn on_sent(&self, sent: &Sent<'_>) {
        self.0.count(sent.class, sent.outcome, sent.bytes);
    }
}
