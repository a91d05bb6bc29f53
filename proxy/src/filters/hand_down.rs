//! Giving up a copy that a cache below has just taken, for the policies that move copies down.

use std::sync::{Arc, Once};

use bytes::Bytes;
use riffle_dash::Hops;
use riffle_placement::{Path, cache};

use super::phases::{Filter, Wait};
use crate::context::Context;
use crate::model::Outcome;
use crate::store::{Entry, Store};

pub(crate) struct HandDown(pub(crate) Arc<Store>);

impl Filter for HandDown {
    /// Dropping a copy harms other clients, so only a trusted child can cause it.
    fn on_hit<'a>(
        &'a self,
        context: &'a Context,
        entry: &'a Arc<Entry>,
        _: Option<&'a Bytes>,
        outcome: Outcome,
    ) -> Wait<'a> {
        static WARNING: Once = Once::new();
        let (below, caller) = (context.below?, context.caller());
        if outcome == Outcome::Hit
            && below.caches > 0
            && self.0.hand_down(entry, Path::new(below, Hops::default()), caller.is_trusted)
                == cache::HandDown::Untrusted
        {
            WARNING.call_once(|| {
                tracing::warn!("copies are left, not moved, down to {}: it is not in trusted_proxies", caller.peer)
            });
        }
        None
    }
}
