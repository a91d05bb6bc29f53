//! `ic`, `lcc` and `femtocaching` between running caches.
//!
//! Each round the peers call the roll, and send what their viewers ask for to the living one with the lowest id. That
//! one solves the region's model, and tells each what all are to hold. Under `ic`, each is alone.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::message::Body;
use super::scheme::{Heard, Situation};
use super::summary::Run;
use super::{Library, Map, NodeId, Plan, Planned, Scheme, SegmentKey};
use crate::layered::{Cache, Holdings, MAX_LAYERS, Method, Region, Service, Video, videos_of};

const MAX_VIDEOS: usize = 20_000;
const MAX_CACHES: usize = 32;
const MAX_SEGMENTS: usize = 4_000_000;
/// A new placement must save this share of the delay, or the one in force stays.
const SETTLED: f64 = 0.005;
/// In seconds for each byte, until a fill has been timed.
const UNKNOWN_DELAY: f64 = 1e-6;
/// A peer of which nothing is known is so many times as quick as the origin, as in the paper.
const PEER_ADVANTAGE: f64 = 5.0;

const ROLL_CALL: usize = 0;
const REPORT: usize = 1;
const SOLVE: usize = 2;

/// The answer has the other's name, and perhaps a placement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Call {
    from: NodeId,
    facts: Option<Facts>,
    /// That of the placement which the caller has, if it is calling its leader.
    edition: Option<(NodeId, u64)>,
    placement: Option<Placement>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Facts {
    capacity: u64,
    origin_delay: f64,
    peer_delays: Vec<(NodeId, f64)>,
    /// Each video's layers, with the viewings a second that go up to each.
    videos: Vec<Vec<(Run, f64)>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Placement {
    edition: u64,
    solver: String,
    layers: Vec<(NodeId, Vec<Run>)>,
}

pub(crate) struct Cooperation {
    method: Method,
    alive: Heard<NodeId, ()>,
    /// The one in force here, and who made it.
    followed: Option<(NodeId, Placement)>,
    /// The peers that it asks, the quickest first.
    sources: Vec<NodeId>,
    changed: bool,
    /// As a leader.
    facts: Heard<NodeId, Facts>,
    made: Placement,
}

impl Scheme for Cooperation {
    fn beats(&self) -> &'static [f64] {
        &[0.0, 0.03, 0.06, 0.2, 0.6]
    }

    fn counts_passed_requests(&self) -> bool {
        true
    }

    fn climbs(&self) -> bool {
        false
    }

    fn calls(&mut self, at: &Situation<'_>, beat: usize, library: &dyn Library) -> Vec<(NodeId, Body)> {
        self.alive.expire(at.now);
        self.facts.expire(at.now);
        let call = Call { from: at.node.id, facts: None, edition: None, placement: None };
        if beat == ROLL_CALL {
            let peers = at.node.peers.iter().filter(|_| self.method.cooperates());
            return peers.map(|(peer, _)| (*peer, Body::Call(Box::new(call.clone())))).collect();
        }
        if beat == SOLVE && !at.tuning.observe_only {
            self.plan_anew(at);
        }
        let leader = self.alive.iter().map(|(peer, ())| *peer).fold(at.node.id, NodeId::min);
        let edition =
            Some(self.followed.as_ref().map_or((NodeId(0), 0), |(maker, placement)| (*maker, placement.edition)));
        vec![(
            leader,
            Body::Call(Box::new(Call { facts: (beat == REPORT).then(|| facts(at, library)), edition, ..call })),
        )]
    }

    fn relay(&mut self, at: &Situation<'_>, _: usize, body: &mut Body) -> bool {
        if let Body::Call(call) = body {
            let caller = std::mem::replace(&mut call.from, at.node.id);
            call.facts.take().and_then(|facts| self.facts.note(caller, facts, at.now));
            let is_news = call.edition.is_some_and(|edition| edition != (at.node.id, self.made.edition));
            call.placement =
                (is_news && self.made.layers.iter().any(|(node, _)| *node == caller)).then(|| self.made.clone());
        }
        false
    }

    fn on_answer(&mut self, at: &Situation<'_>, _: usize, body: Body) -> Option<Body> {
        let Body::Call(call) = body else { return None };
        if call.from != at.node.id {
            self.alive.note(call.from, (), at.now);
        }
        let (origin, mut peers) = delays(at);
        peers.retain(|(_, delay)| self.method.cooperates() && *delay <= origin);
        peers.sort_by(|a, b| a.1.total_cmp(&b.1));
        let sources: Vec<_> = peers.into_iter().map(|(peer, _)| peer).collect();
        self.changed |= call.placement.is_some() || sources != self.sources;
        (self.sources, self.followed) =
            (sources, call.placement.map(|placement| (call.from, placement)).or(self.followed.take()));
        None
    }

    fn take_plan(&mut self, at: &Situation<'_>) -> Option<Plan> {
        let (_, placement) = self.followed.as_ref().filter(|_| std::mem::take(&mut self.changed))?;
        let layers_at =
            |node: NodeId| placement.layers.iter().filter(move |(own, _)| *own == node).flat_map(|(_, runs)| runs);
        let segments =
            layers_at(at.node.id).flat_map(|run| (0..run.count).map(|place| Planned(run.segment(place), run.size)));
        let mut plan = Plan::keeping(segments.take(MAX_SEGMENTS).collect());
        (plan.solver, plan.is_direct) = (Some(placement.solver.clone()), true);
        for &peer in &self.sources {
            layers_at(peer)
                .for_each(|run| plan.redirect(run.first, run.segment(run.count.saturating_sub(1)).number, peer));
        }
        Some(plan)
    }
}

impl Cooperation {
    pub(crate) fn new(method: Method) -> Self {
        let (alive, facts, made) = Default::default();
        Self { method, alive, followed: None, sources: Vec::new(), changed: false, facts, made }
    }

    fn plan_anew(&mut self, at: &Situation<'_>) {
        let (nodes, facts): (Vec<NodeId>, Vec<&Facts>) = self.facts.iter().take(MAX_CACHES).unzip();
        let (region, runs) = region_of(&nodes, &facts);
        if runs.is_empty() {
            return;
        }
        let outcome = self.method.place(&region, at.tuning.sharing, at.tuning.epsilon);
        let delay = |holdings: &Holdings| Service::total(&region.serve(holdings, self.method.cooperates())).delay;
        let same_members = self.made.layers.iter().map(|(node, _)| node).eq(&nodes);
        if same_members && delay(&outcome.holdings) >= (1.0 - SETTLED) * delay(&self.made.holdings(&region, &runs)) {
            return;
        }
        let at_cache = |(cache, node): (usize, &NodeId)| {
            let held = |(video, layers): (usize, &Vec<Run>)| {
                let bits = outcome.holdings.of(video)[cache];
                layers
                    .iter()
                    .enumerate()
                    .filter(|(layer, _)| bits >> layer & 1 == 1)
                    .map(|(_, run)| *run)
                    .collect::<Vec<_>>()
            };
            (*node, runs.iter().enumerate().flat_map(held).collect())
        };
        let layers = nodes.iter().enumerate().map(at_cache).collect();
        self.made = Placement { edition: at.node.seed.wrapping_add(at.now as u64 + 1), solver: outcome.solver, layers };
    }
}

impl Placement {
    /// Its members are the region's caches.
    fn holdings(&self, region: &Region, runs: &[Vec<Run>]) -> Holdings {
        let places: Map<_, _> = runs
            .iter()
            .enumerate()
            .flat_map(|(video, layers)| layers.iter().enumerate().map(move |(layer, run)| (run.first, (video, layer))))
            .collect();
        let mut holdings = Holdings::none(region);
        for (cache, (_, held)) in self.layers.iter().enumerate() {
            held.iter()
                .filter_map(|run| places.get(&run.first))
                .for_each(|(video, layer)| holdings.of_mut(*video)[cache] |= 1 << layer);
        }
        holdings
    }
}

/// With each video's layers, the most asked for video first.
fn region_of(nodes: &[NodeId], facts: &[&Facts]) -> (Region, Vec<Vec<Run>>) {
    let cache = |facts: &&Facts| {
        let delay = |node: &NodeId| {
            facts
                .peer_delays
                .iter()
                .find(|(peer, _)| peer == node)
                .map_or(f64::INFINITY, |(_, delay)| delay.clamp(0.0, 1e3))
        };
        Cache {
            capacity: facts.capacity,
            origin_delay: facts.origin_delay.clamp(0.0, 1e3),
            peer_delays: nodes.iter().map(delay).collect(),
        }
    };
    let mut reports = BTreeMap::<_, Vec<_>>::new();
    for (cache, layers) in facts
        .iter()
        .enumerate()
        .flat_map(|(cache, facts)| facts.videos.iter().take(MAX_VIDEOS).map(move |layers| (cache, layers)))
    {
        if (1..=MAX_LAYERS).contains(&layers.len()) {
            reports.entry(layers[0].0.first).or_default().push((cache, layers));
        }
    }
    let video = |reports: Vec<(usize, &Vec<(Run, f64)>)>| {
        let fullest = reports
            .iter()
            .map(|(_, layers)| *layers)
            .max_by_key(|layers| layers.len())
            .expect("somebody has reported it");
        let mut demand = vec![0.0; nodes.len() * fullest.len()];
        for (cache, layers) in reports {
            demand[cache * fullest.len()..]
                .iter_mut()
                .zip(layers)
                .for_each(|(requests, (_, rate))| *requests = rate.clamp(0.0, 1e9));
        }
        let sizes = fullest.iter().map(|(run, _)| run.size.saturating_mul(run.count).clamp(1, 1 << 56)).collect();
        (Video { sizes, demand }, fullest.iter().map(|(run, _)| *run).collect::<Vec<_>>())
    };
    let mut videos: Vec<_> = reports.into_values().map(video).collect();
    videos.sort_by(|(a, _), (b, _)| b.demand.iter().sum::<f64>().total_cmp(&a.demand.iter().sum()));
    let (videos, runs) = videos.into_iter().take(MAX_VIDEOS).unzip();
    (Region { caches: facts.iter().map(cache).collect(), videos }, runs)
}

/// Whoever asks for a layer asks for those below it too, so a quality's viewings are its layer's less the next one's.
fn facts(at: &Situation<'_>, library: &dyn Library) -> Facts {
    let (mut seen, window) =
        (BTreeMap::<SegmentKey, (f64, u64, u64)>::new(), at.statistics.window.max(at.tuning.round.as_secs_f64()));
    for (key, wanted) in &at.statistics.segments {
        let (requests, bytes, segments) = seen.entry(key.rung()).or_default();
        (*requests, *bytes, *segments) = (*requests + wanted.count, bytes.saturating_add(wanted.size), *segments + 1);
    }
    let mut titles: Vec<_> = seen.keys().map(|key| key.title).collect();
    titles.dedup();
    let video = |rungs: Vec<riffle_dash::Rung>| {
        let layer = |rung: &riffle_dash::Rung| {
            let first = SegmentKey::of(&rung.first)?;
            let (requests, bytes, segments) = seen.get(&first.rung())?;
            Some((
                Run { first, count: rung.count, before: 0, size: bytes.div_ceil(*segments) },
                requests / rung.count.max(1) as f64 / window,
            ))
        };
        let mut layers: Vec<_> = rungs.iter().map_while(layer).collect();
        let viewings = layers.first()?.1;
        (1..layers.len()).for_each(|upper| layers[upper - 1].1 = (layers[upper - 1].1 - layers[upper].1).max(0.0));
        Some((viewings, layers))
    };
    let mut videos: Vec<_> =
        titles.into_iter().flat_map(|title| videos_of(library.rungs(title))).filter_map(video).collect();
    videos.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (origin_delay, peer_delays) = delays(at);
    Facts {
        capacity: at.node.capacity.0,
        origin_delay,
        peer_delays,
        videos: videos.into_iter().take(MAX_VIDEOS).map(|(_, layers)| layers).collect(),
    }
}

/// From the origin and from each peer: as the settings say, or else as measured, or else by the links' rates.
fn delays(at: &Situation<'_>) -> (f64, Vec<(NodeId, f64)>) {
    let per_byte = |rate: Option<riffle_dash::Bitrate>| rate.map(|rate| 8.0 / rate.0.max(1) as f64);
    let origin = per_byte(at.tuning.origin_rate)
        .or(at.statistics.per_byte(None))
        .or(per_byte(at.node.uplinks[0]))
        .unwrap_or(UNKNOWN_DELAY);
    let peer = |&(peer, rate): &(NodeId, _)| {
        (
            peer,
            per_byte(at.tuning.peer_rate)
                .or(at.statistics.per_byte(Some(peer)))
                .or(per_byte(rate))
                .unwrap_or(origin / PEER_ADVANTAGE),
        )
    };
    (origin, at.node.peers.iter().map(peer).collect())
}
