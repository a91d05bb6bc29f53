//! The controller in virtual time. Reports and advice take no time and no bandwidth; copies between caches do.

use std::time::Duration;

use riffle_controller::Question;
use riffle_dash::advice::Advice;
use riffle_placement::sabr::{ReplicationCommand, Report};
use riffle_placement::{Context, Object, Path};

use super::state::{Delivery, Receiver, Transfer};
use crate::scenario::{Assist, Hop, Piece};
use crate::sim::cache::Answerer;
use crate::sim::flows::FlowId;

impl Delivery<'_> {
    /// The controller's advice; `None` if the viewer is not assisted, or no longer after having `watched` so long.
    pub(in crate::sim) fn advice(
        &self,
        viewer: usize,
        question: Question,
        watched: Duration,
        now: Duration,
    ) -> Option<Advice> {
        let assistance = self.assistance.as_ref().filter(|own| own.assist.lasts.is_none_or(|lasts| watched < lasts))?;
        Some(assistance.controller.advise(assistance.groups[self.scenario.network.homes[viewer]]?, question, now))
    }

    /// One interval's samples, forecasts and reports.
    pub(super) fn assist(&mut self, now: Duration) {
        let mut carried = self.carried(now.as_secs_f64());
        carried.truncate(self.last_mile(0));
        let Some(assistance) = &mut self.assistance else { return };
        assistance.next_round += assistance.assist.config.interval;
        carried.iter().enumerate().for_each(|(way, bits)| assistance.controller.count(way, (bits / 8.0) as u64, now));
        assistance.controller.forecast(now);
        let caches = &assistance.assist.caches;
        self.caches.iter_mut().for_each(|cache| cache.expire(now));
        for (place, &node) in caches.iter().enumerate() {
            for ReplicationCommand { segment, from, .. } in self.report(place, node, now).unwrap_or_default() {
                match (self.scenario.catalogue.piece_of(segment), from) {
                    (Some(piece), Some(holder)) => self.copy(place, node, holder, piece, now),
                    (Some(piece), None) => self.caches[node].discard(self.scenario.catalogue.object(piece).id),
                    (None, _) => {}
                }
            }
        }
    }

    /// The ways from an advised cache to a router, the last first. There are none if its requests go there anyway.
    pub(super) fn ways_from(&self, name: &str, router: usize) -> Vec<Hop> {
        let (network, caches) = (&self.scenario.network, self.assistance.iter().flat_map(|own| &own.assist.caches));
        let found = caches.enumerate().find(|(_, node)| *network.nodes[**node].name == *name);
        let elsewhere = found.filter(|(_, cache)| !Assist::is_first(network, &self.routing.routes, router, **cache));
        elsewhere.map(|(place, _)| self.path(place, router)).unwrap_or_default()
    }

    /// Feeds a flow that leaves `node` over these ways, past any cache. Returns the flow that needs a source now, its
    /// sender, and the time of the first byte with their round trips.
    pub(super) fn relay(
        &mut self,
        reader: FlowId,
        node: usize,
        ways: &[Hop],
        object: &Object,
        first_byte: f64,
    ) -> (FlowId, usize, f64) {
        ways.iter().fold((reader, node, first_byte), |(reader, node, first_byte), way| {
            let transfer = Transfer { sender: way.from, receiver: Receiver::Relay(node) };
            let flow = self.flows.open(way.number, 8.0 * object.size.0 as f64, transfer);
            self.flows.feed(flow, reader);
            (flow, way.from, first_byte + self.round_trips[way.link()])
        })
    }

    /// Sends a cache's report, and returns the controller's commands. A cache that has failed says nothing, and one
    /// that is back starts over.
    fn report(&mut self, place: usize, node: usize, now: Duration) -> Option<Vec<ReplicationCommand>> {
        let assistance = self.assistance.as_mut()?;
        let cache = &mut self.caches[node];
        if cache.room.0 == 0 {
            return None;
        }
        let (sequence, copies) = &mut assistance.reporters[place];
        let changes = cache.take_journal();
        *sequence = if changes.is_some() { *sequence + 1 } else { 0 };
        copies.retain(|id| cache.is_fetching(*id));
        let replication = self.trial.assignments[node].policy.replication();
        let mut report = Report::new(&self.scenario.network.nodes[node].name, replication, *sequence);
        report.changes = changes.unwrap_or_default();
        report.copying = copies.len();
        Some(assistance.controller.hear(&report, now)?.errands)
    }

    /// Copies a segment from `holder` to `node`. As in the proxy, it comes from upstream if the holder has lost it.
    fn copy(&mut self, place: usize, node: usize, holder: usize, piece: Piece, now: Duration) {
        let object = self.scenario.catalogue.object(piece);
        if self.caches[node].knows(object.id) {
            return;
        }
        let ways = self.path(holder, node);
        let Some(assistance) = &mut self.assistance else { return };
        assistance.reporters[place].1.push(object.id);
        let holder = assistance.assist.caches[holder];
        let asked = now.as_secs_f64();
        let is_held = self.caches[holder].serves_a_peer(&object, &mut Context::new(now, &mut self.rng));
        let (true, Some((last, earlier))) = (is_held, ways.split_first()) else {
            self.climb(None, node, piece, &object, now, asked);
            return;
        };
        let receiver = Receiver::Cache { node, object: object.id, piece, asked, distance: 0, peer: None };
        let fill = self.flows.open(last.number, 8.0 * object.size.0 as f64, Transfer { sender: last.from, receiver });
        let (top, _, first_byte) = self.relay(fill, last.from, earlier, &object, asked + self.round_trips[last.link()]);
        self.flows.release(top, first_byte);
        let mut context = Context::new(now, &mut self.rng);
        context.path.insert(Path::default()).unasked = true;
        self.caches[node].on_fill_opened(fill, &object, &mut context);
        self.on_prefetch(node, object.id, Answerer::Hit(holder));
    }

    fn path(&self, cache: usize, node: usize) -> Vec<Hop> {
        let network = &self.scenario.network;
        let numbers =
            self.assistance.as_ref().and_then(|own| own.controller.network().path(cache, &network.nodes[node].name));
        numbers.into_iter().flatten().map(|number| network.hop(number)).collect()
    }
}
