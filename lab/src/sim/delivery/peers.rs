//! Fetching from a neighbour that is not upstream.

use std::time::Duration;

use riffle_placement::cache::PeerHop;
use riffle_placement::planning::SegmentKey;
use riffle_placement::{Context, Object};

use super::state::Delivery;
use crate::scenario::Hop;

impl Delivery<'_> {
    /// The ways over which a peer sends an object to `node`, the nearest first; none if the plans lead to no holder.
    /// The round trips of asking in vain are added to `first_byte`.
    pub(super) fn detour(&mut self, node: usize, object: &Object, now: Duration, first_byte: &mut f64) -> Vec<Hop> {
        let Some(key) = object.segment.as_ref().and_then(SegmentKey::of) else { return Vec::new() };
        if let (Some(preloaded), None) = (&self.trial.preloaded, &self.planners.each[node]) {
            let ways = preloaded.caches[node - self.scenario.network.origins].sources.iter().copied();
            let open = ways.filter(|way| !self.routing.is_cut(way.link()));
            return open.filter(|way| self.caches[way.from].has_preloaded(object)).take(1).collect();
        }
        let mut in_vain = Vec::new();
        let ways = self.ask_peers(node, object, key, None, now, &mut in_vain);
        *first_byte += in_vain.iter().map(|way| self.round_trips[way.link()]).sum::<f64>();
        ways.unwrap_or_default()
    }

    /// Asks the peers of `node`, each of which may ask its own, as proxies do. Returns the ways from the holder.
    fn ask_peers(
        &mut self,
        node: usize,
        object: &Object,
        key: SegmentKey,
        arrived: Option<PeerHop>,
        now: Duration,
        in_vain: &mut Vec<Hop>,
    ) -> Option<Vec<Hop>> {
        let mut search = self.planners.search(node, key, arrived)?;
        while let Some(way) = search.next_peer(|peer| self.planners.way_from(peer, node, &self.routing)) {
            if self.caches[way.from].serves_a_peer(object, &mut Context::new(now, &mut self.rng)) {
                return Some(vec![way]);
            }
            let place = in_vain.len();
            if let Some(mut ways) = self.ask_peers(way.from, object, key, Some(search.onward()), now, in_vain) {
                ways.insert(0, way);
                return Some(ways);
            }
            in_vain.insert(place, way);
        }
        None
    }
}
