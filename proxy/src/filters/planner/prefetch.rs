//! Fetching what a plan names before anyone asks for it, at a limited rate.

use std::sync::Arc;
use std::time::Duration;

use riffle_placement::planning::Planned;

use super::state::Planning;
use crate::config;
use crate::filters::subrequests::Subrequests;

/// It goes through the plan this many times in a round, if it has nothing to fetch.
const PASSES_PER_ROUND: u32 = 10;

/// Returns at once unless prefetching is asked for.
pub(super) async fn run(planning: &Planning, config: &config::Plan, subrequests: &Subrequests) {
    let (Some(rate), clock) = (config.prefetch, planning.clock) else { return };
    loop {
        let (plan, mut next_pass) = (planning.plan(), clock.now() + config.round / PASSES_PER_ROUND);
        for Planned(key, size) in plan.segments.iter().take_while(|_| Arc::ptr_eq(&plan, &planning.plan())) {
            let started = clock.now();
            if let Some(subrequest) = subrequests.for_segment(*key, None)
                && let Some(is_kept) = subrequests.prefetch(subrequest).await
            {
                clock.sleep_until(started + Duration::from_secs_f64(8.0 * *size as f64 / rate.0 as f64)).await;
                // What does not fit, or cannot be had, is not tried again in this round.
                next_pass = if is_kept { next_pass } else { started + config.round };
            }
            tokio::task::consume_budget().await;
        }
        clock.sleep_until(next_pass).await;
    }
}
