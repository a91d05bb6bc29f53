//! Fetching what a plan names before anyone asks for it, at a limited rate.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use http::header::HOST;
use riffle_dash::{Hops, Resource};
use riffle_placement::planning::{Planned, SegmentKey};

use super::Planning;
use crate::cache::{self, Ask, Key};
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
            if let Some((ask, range)) = request(node, planning, *key)
                && let Some(is_kept) = cache::prefetch(&ask, range).await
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

/// It says that it has passed this planner, so that nobody takes it for a viewer's.
fn request(
    node: &Arc<Node>,
    planning: &Planning,
    key: SegmentKey,
) -> Option<(Arc<Ask>, Option<riffle_dash::ByteRange>)> {
    let ((manifest, Resource { url, range }), settings): ((Key, _), _) =
        (node.titles.resource(key)?, node.settings.load_full());
    let route = settings.routes.all().iter().find(|route| route.scope == manifest.scope())?;
    let (url, mut hops) =
        (url::Url::parse(&url).ok().filter(|url| url.host_str() == Some(cache::OWN_HOST))?, Hops::default());
    hops.edge = Some(planning.id.0);
    let request = http::Request::get(&url[url::Position::BeforePath..url::Position::AfterQuery])
        .header(HOST, route.config.hosts.first().map_or(cache::OWN_HOST, String::as_str))
        .header(Hops::HEADER, hops.to_header());
    let ask = Ask::new(
        Arc::clone(node),
        Arc::clone(&settings),
        Ipv4Addr::LOCALHOST.into(),
        request.body(()).ok()?.into_parts().0,
    );
    Some((Arc::new(ask.ok()?), range))
}
