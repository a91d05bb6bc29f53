//! The state of the simulated network: its caches, planners and controller, and the transfers under way.

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use riffle_controller::Controller;
use riffle_dash::{Bitrate, Hops};
use riffle_placement::ObjectId;
use riffle_placement::planning::NodeId;

use crate::scenario::{Assignment, Assist, Network, Piece, Purpose, Routing, Scenario};
use crate::sim::cache::{Answerer, Cache};
use crate::sim::flows::{FlowId, Flows, Link};
use crate::sim::planning::Planners;
use crate::trial::Trial;

pub(in crate::sim) struct Delivery<'a> {
    pub(super) trial: &'a Trial,
    pub(super) scenario: &'a Scenario,
    pub(super) routing: Routing<'a>,
    /// The flows on all links: first the network's ways, then each viewer's last mile.
    pub(in crate::sim) flows: Flows<Transfer>,
    /// The round trip of each link, in seconds.
    pub(super) round_trips: Vec<f64>,
    pub(super) caches: Vec<Cache>,
    pub(in crate::sim) planners: Planners<'a>,
    pub(super) assistance: Option<Assistance<'a>>,
    /// Whether any cache has a pacer.
    pub(super) is_paced: bool,
    pub(super) rng: ChaCha8Rng,
    /// The fills of the request in hand, from the edge up, with their nodes and the caches below those.
    pub(super) chain: Vec<(FlowId, usize, Hops)>,
}

pub(in crate::sim) struct Transfer {
    pub(super) sender: usize,
    pub(super) receiver: Receiver,
}

pub(super) enum Receiver {
    Viewer(usize),
    /// `distance` is the number of caches above it on this transfer's way.
    Cache {
        node: usize,
        object: ObjectId,
        piece: Piece,
        asked: f64,
        distance: u32,
        peer: Option<NodeId>,
    },
    /// A router that passes on what it has from a peer, and keeps nothing.
    Relay(usize),
}

/// What happened to a viewer's flow.
#[derive(Clone, Copy)]
pub(in crate::sim) enum News {
    Started,
    Finished,
    Broken,
}

pub(super) struct Assistance<'a> {
    pub(super) assist: &'a Assist,
    pub(super) controller: Controller,
    pub(super) next_round: Duration,
    /// For each node, its place among the groups.
    pub(super) groups: Vec<Option<usize>>,
    /// For each cache, the sequence of its next report and the copies that it has begun.
    pub(super) reporters: Vec<(u64, Vec<ObjectId>)>,
}

impl<'a> Assistance<'a> {
    pub(super) fn new(assist: &'a Assist, network: &Network) -> Self {
        Self {
            assist,
            controller: Controller::new(assist.config.clone()).expect("the scenario has been checked"),
            next_round: Duration::ZERO,
            groups: (0..network.nodes.len())
                .map(|node| assist.groups.iter().position(|group| *group == node))
                .collect(),
            reporters: vec![(0, Vec::new()); assist.caches.len()],
        }
    }
}

impl<'a> Delivery<'a> {
    pub(in crate::sim) fn new(trial: &'a Trial) -> Self {
        let (scenario, network) = (&*trial.scenario, &trial.scenario.network);
        let ways = network.hops().map(|way| Link::steady(network.links[way.link()].rate.0 as f64));
        let last_miles =
            trial.viewers.iter().map(|viewer| Link::traced(viewer.last_mile.clone(), viewer.offset.as_secs_f64()));
        let (routing, mut planners) = (Routing::new(network), Planners::new(scenario, trial.seed));
        let mut caches: Vec<_> = trial.assignments.iter().map(Cache::new).collect();
        for node in network.routers() {
            match &trial.preloaded {
                Some(preloaded) => {
                    caches[node] = Cache::new(&Assignment::forwarding());
                    caches[node].preloaded = Some(Arc::clone(&preloaded.caches[node - network.origins]));
                }
                None => planners.start(node, &trial.assignments[node], &routing.routes, Duration::ZERO),
            }
        }
        Self {
            trial,
            scenario,
            routing,
            planners,
            flows: Flows::new(ways.chain(last_miles).collect(), scenario.store_and_forward),
            round_trips: network.links.iter().map(|link| 2.0 * link.delay.as_secs_f64()).collect(),
            is_paced: caches.iter().any(|cache| cache.pacer.is_some()),
            caches,
            assistance: trial.assist().map(|assist| Assistance::new(assist, network)),
            rng: Purpose::Policies.rng(trial.seed, 0, 0),
            chain: Vec::new(),
        }
    }

    /// The round trip between a viewer and its router.
    pub(in crate::sim) fn round_trip(&self, viewer: usize, now: Duration) -> Duration {
        let viewer = &self.trial.viewers[viewer];
        2 * self.scenario.access.delay + viewer.last_mile.latency_at(viewer.offset + now)
    }

    /// The bits that each way and then each last mile has carried.
    pub(in crate::sim) fn carried(&self, now: f64) -> Vec<f64> {
        self.flows.carried(now)
    }

    /// Whom a request that `answerer` has answered is put down to. That differs at the first use of a prefetch.
    pub(super) fn credit(&mut self, answerer: Answerer, id: ObjectId) -> Answerer {
        match answerer {
            Answerer::Hit(node) | Answerer::Collapsed(node) => self.caches[node].first_use(id).unwrap_or(answerer),
            Answerer::Prefetched(_) | Answerer::Origin => answerer,
        }
    }

    /// Notes that `node` has opened a fill for no viewer, which `answerer` feeds.
    pub(super) fn on_prefetch(&mut self, node: usize, id: ObjectId, answerer: Answerer) {
        let source = match self.credit(answerer, id) {
            Answerer::Prefetched(_) | Answerer::Origin => Answerer::Prefetched(node),
            cache => cache,
        };
        self.caches[node].on_prefetch(id, source);
    }

    pub(in crate::sim) fn held(&self) -> Vec<(usize, Bitrate, u64)> {
        let caches = self.caches.iter().enumerate();
        caches.flat_map(|(node, cache)| cache.held().map(move |(bitrate, bytes)| (node, bitrate, bytes))).collect()
    }

    pub(super) fn last_mile(&self, viewer: usize) -> usize {
        2 * self.round_trips.len() + viewer
    }
}
