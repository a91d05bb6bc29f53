//! `ic`, `lcc` and `femtocaching` between running caches.
//!
//! Each round the peers call the roll, and send what their viewers ask for to the living one with the lowest id. That
//! one solves the region's model, and tells each what all are to hold. Under `ic`, each is alone.

mod facts;

use self::facts::{delays, facts, region_of};
use super::key::{Map, NodeId};
use super::message::Body;
use super::payloads::cooperation::{Call, Facts, Placement};
use super::plan::{Plan, Planned};
use super::scheme::{Heard, PlanningContext, Scheme};
use super::summary::{Library, Run};
use crate::layered::{Holdings, MAX_CACHES, Method, Region, Service};

const MAX_SEGMENTS: usize = 4_000_000;
/// A new placement must save this share of the delay, or the one in force stays.
const SETTLED: f64 = 0.005;

const ROLL_CALL: usize = 0;
const REPORT: usize = 1;
const SOLVE: usize = 2;

pub(crate) struct Cooperation {
    method: Method,
    alive: Heard<NodeId, ()>,
    /// The placement in force here, and the leader that made it.
    followed: Option<(NodeId, Placement)>,
    /// The peers that it asks, the quickest first.
    sources: Vec<NodeId>,
    changed: bool,
    /// What each cache has reported, if this node is the leader.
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

    fn calls(&mut self, at: &PlanningContext<'_>, beat: usize, library: &dyn Library) -> Vec<(NodeId, Body)> {
        self.alive.expire(at.now);
        self.facts.expire(at.now);
        let call = Call { from: at.node.id, facts: None, edition: None, placement: None };
        if beat == ROLL_CALL {
            if !self.method.cooperates() {
                return Vec::new();
            }
            return at.node.peers.iter().map(|(peer, _)| (*peer, Body::Call(Box::new(call.clone())))).collect();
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

    fn relay(&mut self, at: &PlanningContext<'_>, _: usize, body: &mut Body) -> bool {
        if let Body::Call(call) = body {
            let caller = std::mem::replace(&mut call.from, at.node.id);
            call.facts.take().and_then(|facts| self.facts.note(caller, facts, at.now));
            let is_news = call.edition.is_some_and(|edition| edition != (at.node.id, self.made.edition));
            call.placement =
                (is_news && self.made.layers.iter().any(|(node, _)| *node == caller)).then(|| self.made.clone());
        }
        false
    }

    fn on_answer(&mut self, at: &PlanningContext<'_>, _: usize, body: Body) -> Option<Body> {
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

    fn take_plan(&mut self, at: &PlanningContext<'_>) -> Option<Plan> {
        let (_, placement) = self.followed.as_ref()?;
        if !std::mem::take(&mut self.changed) {
            return None;
        }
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

    fn plan_anew(&mut self, at: &PlanningContext<'_>) {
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
    /// The placement as holdings of a region whose caches are the placement's members.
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
