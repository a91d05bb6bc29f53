//! The routers' planners in virtual time. A message takes no time and no bandwidth.

use std::time::Duration;

use foldhash::HashMap;
use riffle_placement::cache::{PeerHop, PeerSearch};
use riffle_placement::planning::{Envelope, Node, NodeId, Planner, SegmentKey};

use super::timers::{NEVER, Timers};
use crate::scenario::{Assignment, Hop, Routes, Routing, Scenario};

pub(super) struct Planners<'a> {
    scenario: &'a Scenario,
    seed: u64,
    pub(super) each: Vec<Option<Planner>>,
    pub(super) ids: Vec<NodeId>,
    /// By a router and one of its neighbours, the way from that one to it.
    neighbours: HashMap<(usize, NodeId), Hop>,
    /// For each node its beat, and then for each its next prefetch.
    timers: Timers,
    /// For each node, how far through its plan it has prefetched.
    cursors: Vec<usize>,
}

pub(super) enum Task {
    Beat(usize),
    Prefetch(usize),
    Assist,
}

impl<'a> Planners<'a> {
    pub(super) fn new(scenario: &'a Scenario, seed: u64) -> Self {
        let (network, count) = (&scenario.network, scenario.network.nodes.len());
        let ids: Vec<_> = network.nodes.iter().map(|node| NodeId::of(&node.name)).collect();
        let neighbours = network.hops().map(|way| ((way.to, ids[way.from]), way)).collect();
        Self {
            scenario,
            seed,
            each: (0..count).map(|_| None).collect(),
            ids,
            neighbours,
            timers: Timers::new(2 * count),
            cursors: vec![0; count],
        }
    }

    /// Gives a router a new planner, or none if its policy has none.
    pub(super) fn start(&mut self, node: usize, assignment: &Assignment, routes: &Routes, now: Duration) {
        let network = &self.scenario.network;
        let uplinks =
            (0..network.origins).map(|origin| Some(network.links[routes.arrival(origin, node)?.link()].rate)).collect();
        let mut described =
            Node::new(self.ids[node], assignment.settings.capacity, uplinks, self.seed ^ self.ids[node].0);
        if assignment.policy.plans() {
            described.peers =
                network.peers_of(node).map(|way| (self.ids[way.from], Some(network.links[way.link()].rate))).collect();
        }
        self.each[node] = assignment.policy.planner(described, &assignment.settings, now);
        self.timers.set(node, self.each[node].as_ref().map_or(NEVER, |_| now.as_secs_f64()));
        self.timers.set(self.each.len() + node, NEVER);
    }

    pub(super) fn next_task(&self) -> (f64, Task) {
        let (time, timer) = self.timers.earliest();
        (time, timer.checked_sub(self.each.len()).map_or(Task::Beat(timer), Task::Prefetch))
    }

    pub(super) fn beat(&mut self, node: usize, routes: &Routing<'_>, now: Duration) {
        let Some(mut planner) = self.each[node].take() else { return };
        planner.greet().into_iter().for_each(|hello| self.converse(&mut planner, node, hello, routes, now));
        planner
            .beat(now, &self.scenario.catalogue)
            .into_iter()
            .for_each(|first| self.converse(&mut planner, node, first, routes, now));
        self.timers.set(node, planner.next_beat().max(now).as_secs_f64());
        self.each[node] = Some(planner);
    }

    /// Has a router go through its plan again, if it prefetches.
    pub(super) fn restart_prefetch(&mut self, node: usize, now: Duration) {
        if self.scenario.planning.prefetch.is_some() && std::mem::take(&mut self.cursors[node]) == 0 {
            self.timers.set(self.each.len() + node, now.as_secs_f64());
        }
    }

    /// The next segment of a router's plan that it `lacks`. The one after that waits for its turn.
    pub(super) fn next_prefetch(
        &mut self,
        node: usize,
        lacks: impl Fn(SegmentKey) -> bool,
        now: Duration,
    ) -> Option<SegmentKey> {
        let planned = self.each[node].as_ref().map_or(&[][..], |planner| &planner.plan().segments);
        let next = planned.iter().enumerate().skip(self.cursors[node]).find(|(_, planned)| lacks(planned.0));
        let wait = next
            .zip(self.scenario.planning.prefetch)
            .map_or(NEVER, |((_, planned), rate)| 8.0 * planned.1 as f64 / rate.0 as f64);
        self.cursors[node] = next.map_or(0, |(place, _)| place + 1);
        self.timers.set(self.each.len() + node, now.as_secs_f64() + wait);
        next.map(|(_, planned)| planned.0)
    }

    /// Begins a router's search for a segment among the peers that its plan names.
    pub(super) fn search(&self, node: usize, key: SegmentKey, arrived: Option<PeerHop>) -> Option<PeerSearch> {
        PeerSearch::new(self.ids[node], self.each[node].as_ref()?.plan(), key, arrived)
    }

    /// The way from a peer to a router, if they are neighbours and their link is not cut.
    pub(super) fn way_from(&self, peer: NodeId, node: usize, routing: &Routing<'_>) -> Option<Hop> {
        self.neighbours.get(&(node, peer)).copied().filter(|way| !routing.is_cut(way.link()))
    }

    /// A router without a planner passes a message on, as a proxy does any POST.
    fn converse(&mut self, planner: &mut Planner, node: usize, first: Envelope, routing: &Routing<'_>, now: Duration) {
        let mut next = Some(first);
        while let Some(mut envelope) = next {
            let mut is_answered = false;
            let ways: Vec<_> = match envelope.peer {
                Some(peer) => self.way_from(peer, node, routing).into_iter().collect(),
                None => routing.routes.climb(envelope.origin, node).collect(),
            };
            for way in ways {
                let Some(above) = &mut self.each[way.from] else { continue };
                is_answered = true;
                if above.relay(envelope.origin, &mut envelope.message, now) != Some(true) {
                    break;
                }
            }
            next = is_answered.then(|| planner.on_answer(envelope, now)).flatten();
        }
    }
}
