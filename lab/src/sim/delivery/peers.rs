//! Fetching from a neighbour that is not upstream.

use std::time::Duration;

use riffle_placement::planning::{MAX_PEER_STEPS, MAX_PEER_TRIES, SegmentKey};
use riffle_placement::{Context, Object};

use super::Delivery;
use crate::scenario::Way;

impl Delivery<'_> {
    /// The ways from the peer that holds an object, where the plans lead to one. Asking in vain costs its round trips.
    pub(super) fn detour(&mut self, node: usize, object: &Object, now: Duration, first_byte: &mut f64) -> Vec<Way> {
        let Some(key) = object.segment.as_ref().and_then(SegmentKey::of) else { return Vec::new() };
        let is_open = |way: &Way| !self.routing.is_cut(way.link());
        if let Some(preloaded) = self.trial.preloaded.as_ref().filter(|_| self.planners.each[node].is_none()) {
            let ways = preloaded.shelves[node - self.scenario.network.origins].sources.iter().copied();
            return ways.filter(is_open).filter(|way| self.caches[way.from].shelves(object)).take(1).collect();
        }
        let is_direct = self.planners.each[node].as_ref().is_some_and(|planner| planner.plan().is_direct);
        let mut asked = Vec::<Way>::new();
        while asked.len() < if is_direct { usize::from(MAX_PEER_TRIES) } else { usize::from(MAX_PEER_STEPS) } {
            let next = match asked.last().filter(|_| !is_direct) {
                Some(last) => self.planners.peers(last.from, key).filter(is_open).find(|way| way.from != last.to),
                None => self.planners.peers(node, key).filter(is_open).nth(asked.len()),
            };
            let Some(way) = next else { break };
            if self.caches[way.from].serves_a_peer(object, &mut Context::new(now, &mut self.rng)) {
                *first_byte += asked.extract_if(.., |_| is_direct).map(|way| self.round_trips[way.link()]).sum::<f64>();
                asked.push(way);
                return asked;
            }
            asked.push(way);
        }
        *first_byte += asked.iter().map(|way| self.round_trips[way.link()]).sum::<f64>();
        Vec::new()
    }
}
