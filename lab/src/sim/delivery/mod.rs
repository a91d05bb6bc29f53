//! The network as viewers see it: a request climbs through the caches, and flows bring the segment down.
//!
//! The caches on the way are asked at once, and the flows start after the round trip to whoever answers.

mod assistance;
mod guidance;
mod peers;

use std::sync::Arc;
use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use riffle_dash::cmcd::ServerHints;
use riffle_dash::{Bitrate, Hops};
use riffle_placement::planning::{Fill, NodeId, Planner, Request};
use riffle_placement::{Context, Object, ObjectId, Path};

use self::assistance::Assistance;
use super::cache::{Cache, Found};
use super::flows::{FlowId, Flows, Link, Notice};

use super::planning::{Planners, Task};
use super::to_duration;
use crate::scenario::{Assignment, Change, Piece, Purpose, Routing, Scenario};
use crate::transcode::Verdict;
use crate::trial::Trial;

pub(super) struct Delivery<'a> {
    trial: &'a Trial,
    scenario: &'a Scenario,
    routing: Routing<'a>,
    /// The ways, and then each viewer's last mile.
    pub(super) flows: Flows<Transfer>,
    /// For each link, in seconds.
    round_trips: Vec<f64>,
    caches: Vec<Cache>,
    pub(super) planners: Planners<'a>,
    assistance: Option<Assistance<'a>>,
    /// Whether the policy has guides.
    is_guided: bool,
    rng: ChaCha8Rng,
    /// The fills of the request in hand, from the edge up, with their nodes and the caches below those.
    chain: Vec<(FlowId, usize, Hops)>,
}

pub(super) struct Transfer {
    sender: usize,
    receiver: Receiver,
}

enum Receiver {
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

/// Who answers a request.
#[derive(Clone, Copy)]
pub(super) enum Answerer {
    Hit(usize),
    Collapsed(usize),
    Origin,
}

/// What happened to a viewer's flow.
#[derive(Clone, Copy)]
pub(super) enum News {
    Started,
    Finished,
    Broken,
}

impl<'a> Delivery<'a> {
    pub(super) fn new(trial: &'a Trial) -> Self {
        let (scenario, network) = (&*trial.scenario, &trial.scenario.network);
        let ways = network.ways().map(|way| Link::steady(network.links[way.link()].rate.0 as f64));
        let last_miles =
            trial.viewers.iter().map(|viewer| Link::traced(viewer.last_mile.clone(), viewer.offset.as_secs_f64()));
        let (routing, mut planners) = (Routing::new(network), Planners::new(scenario, trial.seed));
        let mut caches: Vec<_> = trial.assignments.iter().map(Cache::new).collect();
        for node in network.routers() {
            match &trial.preloaded {
                Some(preloaded) => {
                    caches[node] = Cache::new(&Assignment::forwarding());
                    caches[node].shelf = Some(Arc::clone(&preloaded.shelves[node - network.origins]));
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
            is_guided: caches.iter().any(|cache| cache.guide.is_some()),
            caches,
            assistance: trial.assist().map(|assist| Assistance::new(assist, network)),
            rng: Purpose::Policies.rng(trial.seed, 0, 0),
            chain: Vec::new(),
        }
    }

    /// Between a viewer and its router.
    pub(super) fn round_trip(&self, viewer: usize, now: Duration) -> Duration {
        let viewer = &self.trial.viewers[viewer];
        2 * self.scenario.access.delay + viewer.last_mile.latency_at(viewer.offset + now)
    }

    /// Returns the flow over the last mile, its size in bytes, who answers, and what CMSD says. `cache` is the one that was
    /// advised.
    pub(super) fn request(
        &mut self,
        viewer: usize,
        piece: Piece,
        cache: Option<&str>,
        now: Duration,
    ) -> (FlowId, u64, Answerer, ServerHints) {
        let (catalogue, edge) = (&self.scenario.catalogue, self.scenario.network.homes[viewer]);
        let (object, sent) = (catalogue.object(piece), (now + self.round_trip(viewer, now)).as_secs_f64());
        let transfer = Transfer { sender: edge, receiver: Receiver::Viewer(viewer) };
        let flow = self.flows.open(self.last_mile(viewer), 8.0 * object.size.0 as f64, transfer);
        if let Some(transcoder) = &mut self.caches[edge].transcoder {
            let top = catalogue.object(catalogue.top(piece));
            match transcoder.on_request(top, now) {
                Verdict::Serve => {
                    self.flows.release(flow, sent);
                    return (flow, object.size.0, Answerer::Hit(edge), ServerHints::default());
                }
                Verdict::PassAndFetch if top.id != object.id => {
                    _ = self.climb(None, edge, catalogue.top(piece), &top, now, sent)
                }
                _ => {}
            }
        }
        let (top, node, sent) =
            self.relay(flow, edge, &cache.map(|name| self.ways_from(name, edge)).unwrap_or_default(), &object, sent);
        let answerer = self.climb(Some(top), node, piece, &object, now, sent);
        let hints = if self.is_guided { self.guide(viewer, piece, answerer, now) } else { None };
        (flow, object.size.0, answerer, hints.unwrap_or_default())
    }

    /// The viewer has gone, and so do the fills that nobody else wants.
    pub(super) fn abandon(&mut self, flow: FlowId, now: f64) {
        let source = self.end(flow, now, &mut Vec::new());
        self.end_if_unwanted(source, now);
    }

    /// What the last step did to viewers' flows, one at a time.
    pub(super) fn next_news(&mut self, now: f64) -> Option<(usize, FlowId, News)> {
        loop {
            match self.flows.next_notice()? {
                Notice::Started(flow) => {
                    if let Receiver::Viewer(viewer) = self.flows.cargo(flow).receiver {
                        return Some((viewer, flow, News::Started));
                    }
                }
                Notice::Finished(flow, Transfer { receiver, .. }) => match receiver {
                    Receiver::Viewer(viewer) => return Some((viewer, flow, News::Finished)),
                    Receiver::Cache { node, object, piece, asked, distance, peer } => {
                        self.caches[node].on_fill_ended(object, true);
                        if self.is_guided {
                            self.time_fill(node, piece, distance, asked, now);
                        }
                        if let Some(planner) = &mut self.planners.each[node] {
                            let (Object { size, segment, .. }, elapsed) =
                                (self.scenario.catalogue.object(piece), to_duration(now - asked));
                            let (origin, bitrate) = (
                                self.scenario.network.origin_of(piece.title),
                                segment.map(|segment| segment.bitrate).unwrap_or_default(),
                            );
                            planner.on_fill(&Fill { origin, bitrate, size, caches_above: distance, peer, elapsed });
                        }
                    }
                    Receiver::Relay(_) => {}
                },
            }
        }
    }

    /// Returns the viewers' flows that it breaks.
    pub(super) fn apply(&mut self, change: Change, now: f64) -> Vec<(usize, FlowId, News)> {
        self.routing.apply(change);
        let affected = self.flows.select(|way, Transfer { sender, receiver }| match change {
            Change::Fail(at) | Change::Recover(at) => {
                *sender == at || matches!(receiver, Receiver::Cache { node, .. } | Receiver::Relay(node) if *node == at)
            }
            Change::Rate(link, rate) => way / 2 == link && rate == Bitrate(0),
        });
        let mut broken = Vec::new();
        for flow in affected {
            if self.flows.contains(flow) {
                let source = self.end(flow, now, &mut broken);
                self.end_if_unwanted(source, now);
            }
        }
        match change {
            Change::Fail(node) => self.restart(node, &Assignment::forwarding(), now),
            Change::Recover(node) => self.restart(node, &self.trial.assignments[node], now),
            Change::Rate(link, rate) => {
                [0, 1].into_iter().for_each(|end| self.flows.set_capacity(2 * link + end, rate.0 as f64, now));
                self.assistance.iter_mut().for_each(|assistance| assistance.controller.set_rate(link, rate));
            }
        }
        broken
    }

    /// When [`Self::work`] has something to do, and what.
    pub(super) fn next_task(&self) -> (f64, Task) {
        self.assistance
            .as_ref()
            .map_or_else(|| self.planners.next_task(), |assistance| (assistance.next_round.as_secs_f64(), Task::Assist))
    }

    /// Does what a planner or the controller has next to do.
    pub(super) fn work(&mut self, task: Task, now: Duration) {
        let catalogue = &self.scenario.catalogue;
        match task {
            Task::Assist => self.assist(now),
            Task::Beat(node) => {
                self.planners.beat(node, &self.routing, now);
                self.caches[node]
                    .obey(&self.planners.each[node].as_mut().map(Planner::take_orders).unwrap_or_default());
                self.planners.restart_prefetch(node, now);
            }
            Task::Prefetch(node) => {
                let lacks = |key| {
                    catalogue.piece_of(key).is_some_and(|piece| !self.caches[node].knows(catalogue.object(piece).id))
                };
                if let Some(piece) =
                    self.planners.next_prefetch(node, lacks, now).and_then(|key| catalogue.piece_of(key))
                {
                    self.climb(None, node, piece, &catalogue.object(piece), now, now.as_secs_f64());
                }
            }
        }
    }

    /// The bits that each way has carried.
    pub(super) fn carried(&self, now: f64) -> Vec<f64> {
        self.flows.carried(now)[..2 * self.round_trips.len()].to_vec()
    }

    pub(super) fn held(&self) -> Vec<(usize, Bitrate, u64)> {
        let caches = self.caches.iter().enumerate();
        caches.flat_map(|(node, cache)| cache.held().map(move |(bitrate, bytes)| (node, bitrate, bytes))).collect()
    }

    fn last_mile(&self, viewer: usize) -> usize {
        2 * self.round_trips.len() + viewer
    }

    fn restart(&mut self, node: usize, assignment: &Assignment, now: f64) {
        self.caches[node] = Cache::new(assignment);
        self.planners.start(node, assignment, &self.routing.routes, to_duration(now));
    }

    /// `first_byte` is when `reader` could start if `node` held the object. Without a reader, the node itself asks.
    fn climb(
        &mut self,
        mut reader: Option<FlowId>,
        mut node: usize,
        piece: Piece,
        object: &Object,
        now: Duration,
        mut first_byte: f64,
    ) -> Answerer {
        let (origin, mut below) = (self.scenario.network.origin_of(piece.title), Hops::default());
        let asker = reader.is_none().then_some(node);
        below.edge = reader.is_none().then_some(self.planners.ids[node].0);
        let answerer = loop {
            let Some(upstream) = self.routing.routes.arrival(origin, node) else { break Answerer::Origin };
            let found = self.caches[node].request(
                object,
                Path::new(below, Hops::default()),
                &mut Context::new(now, &mut self.rng),
            );
            if let Some((planner, segment)) = self.planners.each[node].as_mut().zip(object.segment) {
                planner.on_request(&Request {
                    origin,
                    segment,
                    size: object.size,
                    edge: below.edge.map(NodeId),
                    hit: matches!(found, Some(Found::Whole)),
                });
                below.edge.get_or_insert(self.planners.ids[node].0);
            }
            match found {
                Some(Found::Whole) => break Answerer::Hit(node),
                Some(Found::Arriving(fill)) => {
                    reader.inspect(|reader| self.flows.feed(fill, *reader));
                    break Answerer::Collapsed(node);
                }
                None => {}
            }
            let detour = if self.planners.each[node].is_some() || self.trial.preloaded.is_some() {
                self.detour(node, object, now, &mut first_byte)
            } else {
                Vec::new()
            };
            let peer = detour.first().map(|way| self.planners.ids[way.from]);
            let mut receiver =
                Receiver::Cache { node, object: object.id, piece, asked: now.as_secs_f64(), distance: 0, peer };
            for (step, way) in detour.iter().chain(detour.is_empty().then_some(&upstream)).enumerate() {
                let flow =
                    self.flows.open(way.number, 8.0 * object.size.0 as f64, Transfer { sender: way.from, receiver });
                reader.inspect(|reader| self.flows.feed(flow, *reader));
                self.chain.extend((step == 0).then_some((flow, node, below)));
                below = below.through(self.caches[node].room);

                (reader, node, receiver) = (Some(flow), way.from, Receiver::Relay(way.from));
                first_byte += self.round_trips[way.link()];
            }
            if !detour.is_empty() {
                break Answerer::Hit(node);
            }
        };
        reader.inspect(|top| self.flows.release(*top, first_byte));
        let (mut path, mut context) = (Path::default(), Context::new(now, &mut self.rng));
        while let Some((fill, node, below)) = self.chain.pop() {
            (path.below, path.origin, path.unasked) = (below, origin, asker == Some(node));
            context.path = Some(path);
            self.caches[node].on_fill_opened(fill, object, &mut context);
            if let Receiver::Cache { distance, .. } = &mut self.flows.cargo_mut(fill).receiver {
                *distance = path.above.caches;
            }
            path.above = path.above.through(self.caches[node].room);
        }
        answerer
    }

    /// Cuts a flow short, with all that read from it. Returns its source.
    fn end(&mut self, flow: FlowId, now: f64, broken: &mut Vec<(usize, FlowId, News)>) -> Option<FlowId> {
        while let Some(reader) = self.flows.first_reader(flow) {
            self.end(reader, now, broken);
        }
        let (transfer, source) = self.flows.cancel(flow, now);
        match transfer.receiver {
            Receiver::Viewer(viewer) => broken.push((viewer, flow, News::Broken)),
            Receiver::Cache { node, object, .. } => self.caches[node].on_fill_ended(object, false),
            Receiver::Relay(_) => {}
        }
        source
    }

    fn end_if_unwanted(&mut self, mut next: Option<FlowId>, now: f64) {
        while let Some(fill) = next.filter(|fill| self.flows.first_reader(*fill).is_none()) {
            next = match &self.flows.cargo(fill).receiver {
                Receiver::Cache { node, object, .. } if self.caches[*node].wants(*object) => None,
                _ => self.end(fill, now, &mut Vec::new()),
            };
        }
    }
}
