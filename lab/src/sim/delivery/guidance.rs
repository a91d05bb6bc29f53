//! `steady` in virtual time: outlooks come down with each response, and the edge paces the viewer's last mile.

use std::time::Duration;

use riffle_dash::cmcd::ServerHints;
use riffle_dash::{MediaKind, SegmentIdentity};
use riffle_placement::steady::UpstreamId;

use super::{Answerer, Delivery};
use crate::scenario::Piece;
use crate::sim::to_duration;

impl Delivery<'_> {
    /// A fill has come whole, past so many caches.
    pub(super) fn time_fill(&mut self, node: usize, piece: Piece, caches_above: u32, asked: f64, now: f64) {
        let (object, Some(way)) = (self.scenario.catalogue.object(piece), self.way(node, piece)) else { return };
        if let Some(guide) = self.caches[node].guide.as_mut().filter(|_| object.segment.is_some_and(is_video)) {
            guide.on_fetched(way, object.size, to_duration(now - asked), caches_above, to_duration(now));
        }
    }

    /// Returns what CMSD tells the viewer.
    pub(super) fn guide(
        &mut self,
        viewer: usize,
        piece: Piece,
        answerer: Answerer,
        now: Duration,
    ) -> Option<ServerHints> {
        let (catalogue, edge) = (&self.scenario.catalogue, self.scenario.network.homes[viewer]);
        let segment = catalogue.object(piece).segment.filter(|segment| is_video(*segment))?;
        self.exchange(edge, piece, &segment, answerer, now);
        let guidance = self.way(edge, piece).and_then(|way| {
            let (guide, mut stock) = self.caches[edge].guide_with(catalogue)?;
            Some(guide.guide(viewer as u64, way, &segment, &mut stock, now))
        });
        let guidance = guidance.unwrap_or_default();
        let pace = guidance.pace.map_or(f64::INFINITY, |pace| pace.0 as f64);
        self.flows.set_pace(self.last_mile(viewer), pace, now.as_secs_f64());
        if let Some(next) = guidance.next.and_then(|key| catalogue.piece_of(key)) {
            self.climb(None, edge, next, &catalogue.object(next), now, now.as_secs_f64());
        }
        let mut hints = ServerHints::default();
        hints.max_bitrate = self.caches[edge].guide.as_ref().and_then(|guide| guide.max_bitrate(&segment, &guidance));
        Some(hints)
    }

    /// Counts of viewings go up as far as the request does, and outlooks come down.
    fn exchange(&mut self, edge: usize, piece: Piece, segment: &SegmentIdentity, answerer: Answerer, now: Duration) {
        let origin = self.scenario.network.origin_of(piece.title);
        let top = if let Answerer::Hit(node) | Answerer::Collapsed(node) = answerer { node } else { origin };
        let hops: Vec<_> = self.routing.routes.climb(origin, edge).take_while(|hop| hop.to != top).collect();
        for hop in &hops {
            let report = self.way(hop.to, piece).and_then(|way| self.caches[hop.to].guide.as_mut()?.report(way));
            if let (Some(report), Some(way), Some(guide)) =
                (report, self.way(hop.from, piece), &mut self.caches[hop.from].guide)
            {
                guide.count(way, report, now);
            }
        }
        for hop in hops.iter().rev() {
            let outlook = self.way(hop.from, piece).and_then(|way| {
                let (guide, mut stock) = self.caches[hop.from].guide_with(&self.scenario.catalogue)?;
                Some(guide.outlook(way, segment, &mut stock, now))
            });
            if let (Some(outlook), Some(way), Some(guide)) =
                (outlook, self.way(hop.to, piece), &mut self.caches[hop.to].guide)
            {
                guide.hear(way, segment, outlook);
            }
        }
    }

    fn way(&self, node: usize, piece: Piece) -> Option<UpstreamId> {
        let origin = self.scenario.network.origin_of(piece.title);
        Some(UpstreamId::new(origin, self.routing.routes.arrival(origin, node)?.number as u64))
    }
}

fn is_video(segment: SegmentIdentity) -> bool {
    segment.kind == MediaKind::Video
}
