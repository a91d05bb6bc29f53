//! The phases at which a planner hears of requests and fills, takes messages, and sends misses to peers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, StatusCode};
use riffle_dash::{ByteSize, SegmentIdentity};
use riffle_net::fields;
use riffle_placement::Path;
use riffle_placement::planning::{Fill, MAX_PEER_STEPS, MAX_PEER_TRIES, NodeId, Request, SegmentKey};

use super::exchange;
use super::state::Planning;
use crate::context::Context;
use crate::filters::phases::{Action, Filled, Filter, Peers};
use crate::model::{Answer, Field, Outcome, RequestBody, Role};
use crate::store::Store;

pub(crate) struct PlanningFilter {
    pub(crate) planning: Arc<Planning>,
    pub(crate) peer_timeout: Duration,
}

/// What a request from a peer says of itself in `Riffle-Peer`.
#[derive(Clone, Copy)]
struct Detour {
    steps_left: u8,
    from: NodeId,
}

impl Detour {
    fn of(context: &Context) -> Option<Self> {
        let (steps, from) = context.text(Field::RifflePeer)?.split_once(' ')?;
        Some(Self { steps_left: steps.parse::<u8>().ok()?.min(MAX_PEER_STEPS), from: NodeId(from.parse().ok()?) })
    }
}

impl Filter for PlanningFilter {
    fn on_request<'a>(&'a self, context: &'a Context, body: &mut RequestBody) -> Action<'a> {
        if !exchange::is_message(context) {
            return Action::Continue;
        }
        Action::Answer(exchange::answer(context, &self.planning, std::mem::take(body)).boxed())
    }

    /// The first planner that a request passes is its edge.
    fn on_upstream_request(&self, _: &Context, _: &Role, path: &mut Path, _: &mut HeaderMap) {
        path.below.edge.get_or_insert(self.planning.id.0);
    }

    fn choose_peers(&self, context: &Context, segment: &SegmentIdentity) -> Option<Peers> {
        let (plan, detour) = (self.planning.plan(), Detour::of(context));
        let steps_left = detour.map_or(MAX_PEER_STEPS, |detour| detour.steps_left).checked_sub(1)?;
        let named = plan.peers_for(SegmentKey::of(segment)?);
        let peers: Vec<_> = named.filter(|id| detour.is_none_or(|detour| detour.from != *id)).collect();
        (!peers.is_empty()).then(|| Peers {
            peers,
            tries: if plan.is_direct { MAX_PEER_TRIES } else { 1 },
            // Each step waits a little less than the one before, so that only the slow peer itself is blamed.
            timeout: self.peer_timeout * u32::from(steps_left + 1 + MAX_PEER_STEPS) / u32::from(2 * MAX_PEER_STEPS),
            detour: fields::value(format!("{} {}", if plan.is_direct { 0 } else { steps_left }, self.planning.id.0)),
        })
    }

    fn on_filled(&self, _: &Context, filled: &Filled<'_>) {
        let Filled { head, elapsed, path, peer, .. } = *filled;
        // A chunked live segment comes at the encoder's pace, which says nothing of the link.
        let is_paced_by_encoder = head.role.is_live_segment() && !head.headers.contains_key(CONTENT_LENGTH);
        if let Some(segment) = head.role.identity()
            && segment.is_media()
            && head.status.is_success()
            && !is_paced_by_encoder
        {
            let (origin, caches_above) = (path.origin, path.above.caches);
            self.planning.note_fill(Fill {
                origin,
                bitrate: segment.bitrate,
                size: filled.size(),
                caches_above,
                peer,
                elapsed,
            });
        }
    }

    /// Planners count the requests that got a segment of an on-demand title, but for those of peers.
    fn on_lookup(&self, context: &Context, answer: &Answer) {
        let head = &answer.head;
        let Some(&segment) = head.role.identity() else { return };
        let is_demand = context.method() == Method::GET && Detour::of(context).is_none();
        if !is_demand || head.status != StatusCode::OK || head.role.is_live_segment() {
            return;
        }
        // The size of a chunked body is known only at its end, so its bitrate has to do.
        let size = head.slice.map(|slice| slice.end() - slice.range.first()).or_else(|| answer.size());
        let size = size.unwrap_or_else(|| segment.bitrate.bytes_in(segment.duration).0);
        // A subrequest has passed this planner already, so that none takes it for a viewer's.
        let edge =
            if context.is_subrequest { Some(self.planning.id.0) } else { context.below.and_then(|below| below.edge) };
        self.planning.note_request(Request {
            origin: context.route().number,
            segment,
            size: ByteSize(Store::charge(&context.key, head, size)),
            edge: edge.map(NodeId),
            hit: answer.status.outcome == Outcome::Hit,
        });
    }
}
