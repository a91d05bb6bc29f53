//! `steady` in virtual time: digests come down with each response, and the edge paces the viewer's last mile.

use std::time::Duration;

use riffle_dash::cmcd::ServerHints;
use riffle_dash::{MediaKind, SegmentIdentity};
use riffle_placement::steady::UpstreamId;

use super::state::Delivery;
use crate::scenario::Piece;
use crate::sim::cache::Answerer;
use crate::sim::timers::to_duration;

impl Delivery<'_> {
    /// Tells a node's pacer of a fill that has come whole, past `caches_above` caches.
    pub(super) fn time_fill(&mut self, node: usize, piece: Piece, caches_above: u32, asked: f64, now: f64) {
        let object = self.scenario.catalogue.object(piece);
        if object.segment.is_some_and(is_video)
            && let Some(upstream) = self.upstream(node, piece)
            && let Some(pacer) = &mut self.caches[node].pacer
        {
            pacer.on_fetched(upstream, object.size, to_duration(now - asked), caches_above, to_duration(now));
        }
    }

    /// Paces the viewer's last mile, starts any prefetch, and returns what CMSD tells the viewer.
    pub(super) fn pace(
        &mut self,
        viewer: usize,
        piece: Piece,
        answerer: Answerer,
        now: Duration,
    ) -> Option<ServerHints> {
        let catalogue = &self.scenario.catalogue;
        let edge = self.scenario.network.homes[viewer];
        let segment = catalogue.object(piece).segment.filter(|segment| is_video(*segment))?;
        self.exchange(edge, piece, &segment, answerer, now);
        let pacing = self.upstream(edge, piece).and_then(|upstream| {
            let (pacer, mut view) = self.caches[edge].pacer_and_view(catalogue)?;
            Some(pacer.pace(viewer as u64, upstream, &segment, &mut view, now))
        });
        let pacing = pacing.unwrap_or_default();
        let pace = pacing.pace.map_or(f64::INFINITY, |pace| pace.0 as f64);
        self.flows.set_pace(self.last_mile(viewer), pace, now.as_secs_f64());
        if let Some(next) = pacing.next.and_then(|key| catalogue.piece_of(key)) {
            self.climb(None, edge, next, &catalogue.object(next), now, now.as_secs_f64());
        }
        let mut hints = ServerHints::default();
        hints.max_bitrate = self.caches[edge].pacer.as_ref().and_then(|pacer| pacer.max_bitrate(&segment, &pacing));
        Some(hints)
    }

    /// Counts of viewings go up as far as the request does, and digests come down.
    fn exchange(&mut self, edge: usize, piece: Piece, segment: &SegmentIdentity, answerer: Answerer, now: Duration) {
        let origin = self.scenario.network.origin_of(piece.title);
        let top = if let Answerer::Hit(node) | Answerer::Collapsed(node) = answerer { node } else { origin };
        let hops: Vec<_> = self.routing.routes.climb(origin, edge).take_while(|hop| hop.to != top).collect();
        for hop in &hops {
            let report =
                self.upstream(hop.to, piece).and_then(|upstream| self.caches[hop.to].pacer.as_mut()?.report(upstream));
            if let (Some(report), Some(upstream), Some(pacer)) =
                (report, self.upstream(hop.from, piece), &mut self.caches[hop.from].pacer)
            {
                pacer.count(upstream, report, now);
            }
        }
        for hop in hops.iter().rev() {
            let digest = self.upstream(hop.from, piece).and_then(|upstream| {
                let (pacer, mut view) = self.caches[hop.from].pacer_and_view(&self.scenario.catalogue)?;
                Some(pacer.digest(upstream, segment, &mut view, now))
            });
            if let (Some(digest), Some(upstream), Some(pacer)) =
                (digest, self.upstream(hop.to, piece), &mut self.caches[hop.to].pacer)
            {
                pacer.hear(upstream, segment, digest);
            }
        }
    }

    fn upstream(&self, node: usize, piece: Piece) -> Option<UpstreamId> {
        let origin = self.scenario.network.origin_of(piece.title);
        Some(UpstreamId::new(origin, self.routing.routes.arrival(origin, node)?.number as u64))
    }
}

fn is_video(segment: SegmentIdentity) -> bool {
    segment.kind == MediaKind::Video
}
