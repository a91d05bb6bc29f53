//! The phases at which a planner hears of requests and fills, takes messages, and sends misses to peers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, StatusCode};
use riffle_dash::{ByteSize, SegmentIdentity};
use riffle_placement::Path;
use riffle_placement::cache::{PeerHop, PeerSearch};
use riffle_placement::planning::{Fill, NodeId, Request, SegmentKey};

use super::exchange;
use super::state::Planning;
use crate::context::Context;
use crate::filters::phases::{Action, Filled, Filter, Peers};
use crate::model::{Answer, Field, Outcome, RequestBody, Role};
use crate::store::Store;

pub(crate) struct PlanningFilter {
    pub(crate) planning: Arc<Planning>,
    pub(crate) store: Arc<Store>,
    pub(crate) peer_timeout: Duration,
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
        let search =
            PeerSearch::new(self.planning.id, &self.planning.plan(), SegmentKey::of(segment)?, peer_hop(context))?;
        Some(Peers { timeout: search.timeout(self.peer_timeout), search })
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
        let is_demand = context.method() == Method::GET && peer_hop(context).is_none();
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
            size: ByteSize(self.store.charge(&context.key, head, size)),
            edge: edge.map(NodeId),
            hit: answer.status.outcome == Outcome::Hit,
        });
    }
}

/// What a request from a peer says of itself.
fn peer_hop(context: &Context) -> Option<PeerHop> {
    PeerHop::from_header(context.text(Field::RifflePeer)?)
}
