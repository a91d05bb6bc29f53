//! The network as viewers see it: a request climbs through the caches, and flows bring the segment down.
//!
//! The caches on the way are asked at once, and the flows start after the round trip to whoever answers.

use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use riffle_dash::{Bitrate, Hops};
use riffle_placement::{Context, Object, ObjectId, Path};

use super::cache::{Cache, Found};
use super::flows::{FlowId, Flows, Link, Notice};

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
    Cache { node: usize, object: ObjectId },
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
        Self {
            trial,
            scenario,
            routing: Routing::new(network),
            flows: Flows::new(ways.chain(last_miles).collect(), scenario.store_and_forward),
            round_trips: network.links.iter().map(|link| 2.0 * link.delay.as_secs_f64()).collect(),
            caches: trial.assignments.iter().map(Cache::new).collect(),
            rng: Purpose::Policies.rng(trial.seed, 0, 0),
            chain: Vec::new(),
        }
    }

    /// Between a viewer and its router.
    pub(super) fn round_trip(&self, viewer: usize, now: Duration) -> Duration {
        let viewer = &self.trial.viewers[viewer];
        2 * self.scenario.access.delay + viewer.last_mile.latency_at(viewer.offset + now)
    }

    /// Returns the flow over the last mile, its size in bytes, and who answers.
    pub(super) fn request(&mut self, viewer: usize, piece: Piece, now: Duration) -> (FlowId, u64, Answerer) {
        let (catalogue, edge) = (&self.scenario.catalogue, self.scenario.network.homes[viewer]);
        let (object, sent) = (catalogue.object(piece), (now + self.round_trip(viewer, now)).as_secs_f64());
        let transfer = Transfer { sender: edge, receiver: Receiver::Viewer(viewer) };
        let flow = self.flows.open(2 * self.round_trips.len() + viewer, 8.0 * object.size.0 as f64, transfer);
        if let Some(transcoder) = &mut self.caches[edge].transcoder {
            let top = catalogue.object(catalogue.top(piece));
            match transcoder.on_request(top, now) {
                Verdict::Serve => {
                    self.flows.release(flow, sent);
                    return (flow, object.size.0, Answerer::Hit(edge));
                }
                Verdict::PassAndFetch if top.id != object.id => {
                    _ = self.climb(None, edge, piece.title, &top, now, sent)
                }
                _ => {}
            }
        }
        (flow, object.size.0, self.climb(Some(flow), edge, piece.title, &object, now, sent))
    }

    /// The viewer has gone, and so do the fills that nobody else wants.
    pub(super) fn abandon(&mut self, flow: FlowId, now: f64) {
        let source = self.end(flow, now, &mut Vec::new());
        self.end_if_unwanted(source, now);
    }

    /// What the last step did to viewers' flows, one at a time.
    pub(super) fn next_news(&mut self) -> Option<(usize, FlowId, News)> {
        loop {
            match self.flows.next_notice()? {
                Notice::Started(flow) => {
                    if let Receiver::Viewer(viewer) = self.flows.cargo(flow).receiver {
                        return Some((viewer, flow, News::Started));
                    }
                }
                Notice::Finished(flow, Transfer { receiver, .. }) => match receiver {
                    Receiver::Viewer(viewer) => return Some((viewer, flow, News::Finished)),
                    Receiver::Cache { node, object } => self.caches[node].on_fill_ended(object, true),
                },
            }
        }
    }

    /// Returns the viewers' flows that it breaks.
    pub(super) fn apply(&mut self, change: Change, now: f64) -> Vec<(usize, FlowId, News)> {
        self.routing.apply(change);
        let affected = self.flows.select(|way, Transfer { sender, receiver }| match change {
            Change::Fail(at) | Change::Recover(at) => {
                *sender == at || matches!(receiver, Receiver::Cache { node, .. } if *node == at)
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
            Change::Fail(node) => self.caches[node] = Cache::new(&Assignment::forwarding()),
            Change::Recover(node) => self.caches[node] = Cache::new(&self.trial.assignments[node]),
            Change::Rate(link, rate) => {
                [0, 1].into_iter().for_each(|end| self.flows.set_capacity(2 * link + end, rate.0 as f64, now))
            }
        }
        broken
    }

    /// The bits that each way has carried.
    pub(super) fn carried(&self, now: f64) -> Vec<f64> {
        self.flows.carried(now)[..2 * self.round_trips.len()].to_vec()
    }

    pub(super) fn held(&self) -> Vec<(usize, Bitrate, u64)> {
        let caches = self.caches.iter().enumerate();
        caches.flat_map(|(node, cache)| cache.held().map(move |(bitrate, bytes)| (node, bitrate, bytes))).collect()
    }

    /// `first_byte` is when `reader` could start if the edge held the object.
    fn climb(
        &mut self,
        mut reader: Option<FlowId>,
        edge: usize,
        title: u32,
        object: &Object,
        now: Duration,
        mut first_byte: f64,
    ) -> Answerer {
        let (origin, context) = (self.scenario.network.origin_of(title), &mut Context::new(now, &mut self.rng));
        let (mut node, mut below) = (edge, Hops::default());
        let answerer = loop {
            let Some(way) = self.routing.routes.arrival(origin, node) else { break Answerer::Origin };
            match self.caches[node].request(object, Path::new(below, Hops::default()), context) {
                Some(Found::Whole) => break Answerer::Hit(node),
                Some(Found::Arriving(fill)) => {
                    reader.inspect(|reader| self.flows.feed(fill, *reader));
                    break Answerer::Collapsed(node);
                }
                None => {}
            }
            let transfer = Transfer { sender: way.from, receiver: Receiver::Cache { node, object: object.id } };
            let fill = self.flows.open(way.number, 8.0 * object.size.0 as f64, transfer);
            reader.inspect(|reader| self.flows.feed(fill, *reader));
            self.chain.push((fill, node, below));
            below = below.through(self.caches[node].room);
            (reader, node, first_byte) = (Some(fill), way.from, first_byte + self.round_trips[way.link()]);
        };
        reader.inspect(|top| self.flows.release(*top, first_byte));
        let mut above = Hops::default();
        while let Some((fill, node, below)) = self.chain.pop() {
            context.path = Some(Path::new(below, above));
            self.caches[node].on_fill_opened(fill, object, context);
            above = above.through(self.caches[node].room);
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
            Receiver::Cache { node, object } => self.caches[node].on_fill_ended(object, false),
        }
        source
    }

    fn end_if_unwanted(&mut self, mut next: Option<FlowId>, now: f64) {
        while let Some(fill) = next.filter(|fill| self.flows.first_reader(*fill).is_none()) {
            next = match &self.flows.cargo(fill).receiver {
                Receiver::Cache { node, object } if self.caches[*node].wants(*object) => None,
                _ => self.end(fill, now, &mut Vec::new()),
            };
        }
    }
}
