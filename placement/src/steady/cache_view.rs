//! The pacer's only access to its cache.

use riffle_dash::{Rung, TitleId};

use super::digest::Residency;
use crate::planning::SegmentKey;

/// What a [`Pacer`](super::Pacer) needs of its cache.
pub trait CacheView {
    /// The representations of an on-demand title; none if it is live or not known.
    fn rungs(&self, title: TitleId) -> Vec<Rung>;

    /// Forwards to [`CacheCore::residency`](crate::cache::CacheCore::residency).
    fn presence(&self, rungs: &[Rung]) -> Vec<Residency>;

    /// Forwards to [`CacheCore::weigh`](crate::cache::CacheCore::weigh). Called only when the weight has changed.
    fn weigh(&mut self, title: TitleId, weight: f64);

    /// Whether a segment would have to be fetched.
    fn lacks(&self, key: SegmentKey) -> bool;
}
