//! What every planner does: keep time, find its routes, count requests, and turn plans into orders.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use riffle_dash::Bitrate;

use super::key::NodeId;
use super::message::{Body, Envelope, Message};
use super::model::Model;
use super::node::{Node, Route};
use super::offline::Offline;
use super::plan::{Order, Plan, Planned};
use super::scheme::{LIFETIME_IN_ROUNDS, PlanningContext, Scheme};
use super::statistics::{Fill, Request, Statistics};
use super::summary::Library;
use super::tuning::Tuning;

const MAX_HOPS: usize = 64;
/// A node whose rounds are further than this part of one from its root's moves them.
const MAX_DRIFT: f64 = 0.004;

/// One node's planner. Times count from any fixed moment.
pub struct Planner {
    policy: &'static str,
    scheme: Box<dyn Scheme>,
    state: State,
    /// When each route was last confirmed.
    confirmed: Vec<f64>,
    /// When the current round began, counted in rounds.
    round_start: f64,
    beat: usize,
    rounds: u64,
    plan: Arc<Plan>,
}

struct State {
    node: Node,
    tuning: Tuning,
    now: f64,
    routes: Vec<Route>,
    statistics: Statistics,
}

impl Planner {
    pub(crate) fn new(
        policy: &'static str,
        scheme: Box<dyn Scheme>,
        node: Node,
        tuning: Tuning,
        now: Duration,
    ) -> Self {
        let (origins, now) = (node.uplinks.len(), now.div_duration_f64(tuning.round));
        let state = State {
            routes: (0..origins).map(|origin| node.alone(origin)).collect(),
            node,
            tuning,
            now,
            statistics: Statistics::default(),
        };
        Self {
            policy,
            scheme,
            state,
            confirmed: vec![now; origins],
            round_start: now,
            beat: 0,
            rounds: 0,
            plan: Arc::default(),
        }
    }

    /// A segment was asked for.
    pub fn on_request(&mut self, request: &Request) {
        // Its own prefetching is no demand.
        if request.origin >= self.confirmed.len() || request.edge == Some(self.state.node.id) {
            return;
        }
        self.scheme.on_request(request);
        if request.edge.is_none() || self.scheme.counts_passed_requests() {
            self.state.statistics.count(request);
        }
    }

    /// A segment has come from upstream.
    pub fn on_fill(&mut self, fill: &Fill) {
        self.state.statistics.time(fill);
    }

    /// Replaces [`Node::peers`].
    pub fn set_peers(&mut self, peers: Vec<(NodeId, Option<Bitrate>)>) {
        self.state.node.peers = peers;
    }

    /// When the planner next has something to do.
    pub fn next_beat(&self) -> Duration {
        self.state.tuning.round.mul_f64((self.round_start + self.scheme.beats()[self.beat]).max(0.0))
    }

    /// The messages by which the planner finds the planners above it.
    pub fn greet(&self) -> Vec<Envelope> {
        let is_time = self.beat == 0 || self.rounds <= 1;
        let origins = 0..if is_time && self.scheme.climbs() { self.state.routes.len() } else { 0 };
        origins.map(|origin| self.envelope(origin, Body::Hello(self.state.node.alone(origin)))).collect()
    }

    /// Does what is due. This is where the planning happens, so it may take long.
    pub fn beat(&mut self, now: Duration, library: &dyn Library) -> Vec<Envelope> {
        let (now, beat) = (self.state.set_time(now), self.beat);
        if beat == 0 {
            let kept = 0.5f64.powf(self.state.tuning.round.div_duration_f64(self.state.tuning.half_life));
            self.state.statistics.age(kept, if self.rounds > 0 { self.state.tuning.round } else { Duration::ZERO });
            self.rounds += 1;
        }
        for origin in (0..self.confirmed.len()).filter(|origin| now - self.confirmed[*origin] > LIFETIME_IN_ROUNDS) {
            self.state.routes[origin] = self.state.node.alone(origin);
        }
        self.beat = (beat + 1) % self.scheme.beats().len();
        if self.beat == 0 {
            // Rounds that a long stall has swallowed are not made up for.
            self.round_start += (now - self.round_start).floor().max(1.0);
        }
        let bodies = self.scheme.beat(&self.state.context(), beat, library);
        let mut envelopes: Vec<_> = bodies.into_iter().filter_map(|(origin, body)| self.send(origin, body)).collect();
        for (peer, body) in self.scheme.calls(&self.state.context(), beat, library) {
            let is_own = peer == self.state.node.id;
            envelopes.extend(if is_own {
                self.send(0, body)
            } else {
                Some(Envelope { peer: Some(peer), ..self.envelope(0, body) })
            });
        }
        envelopes
    }

    /// A message has come from below. `None` if it is not for this planner; else whether it goes on up.
    pub fn relay(&mut self, origin: usize, message: &mut Message, now: Duration) -> Option<bool> {
        let now = self.state.set_time(now);
        if !message.is_for(self.policy) {
            return None;
        }
        let own = self.state.routes.get(origin)?;
        let goes_on = match &mut message.body {
            Body::Hello(route)
                if route.hops.len() >= MAX_HOPS || route.hops.iter().any(|hop| hop.id == own.hops[0].id) =>
            {
                false
            }
            Body::Hello(route) => {
                route.hops.push(own.hops[0]);
                (route.tree, route.phase) = (own.tree, (now - self.round_start).rem_euclid(1.0));
                true
            }
            body => self.scheme.relay(&self.state.context(), origin, body),
        };
        Some(goes_on && own.hops.len() > 1)
    }

    /// Takes back one of the planner's own messages with its answers. May return another to send at once.
    pub fn on_answer(&mut self, Envelope { origin, message, .. }: Envelope, now: Duration) -> Option<Envelope> {
        let now = self.state.set_time(now);
        match message.body {
            Body::Hello(route)
                if (2..=MAX_HOPS).contains(&route.hops.len()) && route.hops[0].id == self.state.node.id =>
            {
                let drift = (now - route.phase - self.round_start + 0.5).rem_euclid(1.0) - 0.5;
                if origin == 0 && drift.abs() > MAX_DRIFT {
                    self.round_start += drift;
                }
                (self.state.routes[origin], self.confirmed[origin]) = (route, now);
                None
            }
            body => self.scheme.on_answer(&self.state.context(), origin, body).and_then(|next| self.send(origin, next)),
        }
    }

    /// The orders for the policy that have come up since the last call.
    pub fn take_orders(&mut self) -> Vec<Order> {
        let mut orders = self.scheme.take_orders();
        if let Some(new) = self.scheme.take_plan(&self.state.context()) {
            let lacking = |these: &Plan, those: &Plan| {
                let known: HashSet<_> = those.segments.iter().map(|Planned(key, _)| *key).collect();
                these.segments.iter().map(|Planned(key, _)| *key).filter(|key| !known.contains(key)).collect::<Vec<_>>()
            };
            orders.extend(lacking(&self.plan, &new).into_iter().map(Order::Release));
            orders.extend(lacking(&new, &self.plan).into_iter().map(Order::Keep));
            self.plan = Arc::new(new);
        }
        orders
    }

    /// The plan as of the last [`Self::take_orders`].
    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    /// The rounds that have begun.
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// For each origin, how many planners it knows of above itself.
    pub fn planners_above(&self) -> Vec<usize> {
        self.state.routes.iter().map(|route| route.hops.len() - 1).collect()
    }

    /// At the root of a central policy: the placement for the reports at hand, solved as well as it can be.
    pub fn solve_offline(&self) -> Option<Offline> {
        self.scheme.solve_offline(&self.state.context())
    }

    /// What this node's agents have learnt, if its policy learns.
    pub fn learnt(&self) -> Option<Model> {
        self.scheme.learnt(&self.state.context())
    }

    /// A node hears its own message first. One with nobody above it has its answer at once.
    fn send(&mut self, origin: usize, mut body: Body) -> Option<Envelope> {
        let at = self.state.context();
        while !self.scheme.relay(&at, origin, &mut body) || at.is_root(origin) {
            body = self.scheme.on_answer(&at, origin, body)?;
        }
        Some(self.envelope(origin, body))
    }

    fn envelope(&self, origin: usize, body: Body) -> Envelope {
        Envelope { origin, peer: None, message: Message::new(self.policy, body) }
    }
}

impl State {
    fn set_time(&mut self, now: Duration) -> f64 {
        self.now = now.div_duration_f64(self.tuning.round);
        self.now
    }

    fn context(&self) -> PlanningContext<'_> {
        PlanningContext {
            node: &self.node,
            tuning: &self.tuning,
            now: self.now,
            routes: &self.routes,
            statistics: &self.statistics,
        }
    }
}
