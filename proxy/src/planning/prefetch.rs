//! Fetching what a plan names before anyone asks for it, at a limited rate.

use std::sync::Arc;
use std::time::Duration;

use riffle_placement::planning::Planned;

use super::Planning;
use crate::cache::{Ask, errand};
use crate::node::Node;

/// It goes through the plan this many times in a round, if it has nothing to fetch.
const PASSES_PER_ROUND: u32 = 10;

/// Returns at once unless prefetching is asked for.
pub(super) async fn run(node: &Arc<Node>, planning: &Planning) {
    let (Some(rate), clock) = (node.initial.plan.prefetch, planning.clock) else { return };
    loop {
        let (plan, mut next_pass) = (planning.plan(), clock.now() + node.initial.plan.round / PASSES_PER_ROUND);
        for Planned(key, size) in plan.segments.iter().take_while(|_| Arc::ptr_eq(&plan, &planning.plan())) {
            let started = clock.now();
            if let Some((ask, range)) = Ask::for_segment(node, *key)
                && let Some(is_kept) = errand::prefetch(&Arc::new(ask), range).await
            {
                clock.sleep_until(started + Duration::from_secs_f64(8.0 * *size as f64 / rate.0 as f64)).await;
                // What does not fit, or cannot be had, is not tried again in this round.
                next_pass = if is_kept { next_pass } else { started + node.initial.plan.round };
            }
            tokio::task::consume_budget().await;
        }
        clock.sleep_until(next_pass).await;
    }
}
