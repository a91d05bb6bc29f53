//! PredictiveRipple (chapter 5 of W. Li's dissertation): an agent for each node and origin learns how to divide its room
//! among the bitrates, for the most reward over an episode.
//!
//! A round is one step. In its first beats the agents observe, learn the states of those above them, agree on the best
//! joint action by max-sum, act, and update Q. The root says when an episode begins and whether to explore.

mod agent;
mod max_sum;

use std::collections::BTreeMap;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use self::agent::{Agent, Phase};
use super::key::{Class, NodeId};
use super::limits::MAX_CLASSES;
use super::message::Body;
use super::model::Model;
use super::payloads::predictive::{Coordination, Directive};
use super::plan::{Order, Plan};
use super::reward::Ladder;
use super::ripples::RippleSharing;
use super::scheme::{PlanningContext, Scheme};
use super::statistics::Request;
use super::summary::Library;

/// What happens at each beat, and when.
const PHASES: [Phase; 7] =
    [Phase::Observe, Phase::Meet, Phase::Sweep, Phase::Sweep, Phase::Sweep, Phase::Act, Phase::Learn];
const BEATS: [f64; 7] = [0.0, 0.015, 0.03, 0.045, 0.06, 0.075, 0.09];

#[derive(Default)]
pub(crate) struct Predictive {
    ripples: RippleSharing,
    /// One agent for each origin.
    agents: Vec<Agent>,
    /// The hits in this step, by origin, edge and class.
    hits: BTreeMap<(usize, Option<NodeId>, Class), f64>,
    rng: Option<ChaCha8Rng>,
    orders: Vec<Order>,
    quotas: BTreeMap<(usize, Class), u64>,
    changed: bool,
}

impl Scheme for Predictive {
    fn beats(&self) -> &'static [f64] {
        &BEATS
    }

    fn counts_passed_requests(&self) -> bool {
        true
    }

    fn on_request(&mut self, request: &Request) {
        let key = (request.origin, request.edge, Class::of(request.segment.bitrate));
        if request.hit && self.hits.len() < 65_536 {
            *self.hits.entry(key).or_default() += 1.0;
        }
    }

    fn beat(&mut self, at: &PlanningContext<'_>, beat: usize, library: &dyn Library) -> Vec<(usize, Body)> {
        if self.agents.is_empty() {
            self.agents = (0..at.routes.len())
                .map(|origin| Agent::new(at.tuning.model.as_ref().and_then(|model| model.of(at.node.id, origin))))
                .collect();
        }
        let rng = self.rng.get_or_insert_with(|| ChaCha8Rng::seed_from_u64(at.node.seed));
        match PHASES[beat] {
            Phase::Observe => {
                self.observe(at);
                return self.ripples.beat(at, 0, library);
            }
            Phase::Act => {
                self.agents.iter_mut().for_each(|agent| agent.act(rng));
                self.set_quotas(at);
                return Vec::new();
            }
            _ => {}
        }
        let ask = |(origin, agent): (usize, &mut Agent)| {
            let offers = agent.begin(PHASES[beat]);
            (origin, Body::Coordination(Coordination { from: at.node.id, offers, words: Vec::new(), directive: None }))
        };
        self.agents.iter_mut().enumerate().map(ask).collect()
    }

    fn relay(&mut self, at: &PlanningContext<'_>, origin: usize, body: &mut Body) -> bool {
        let Body::Coordination(message) = body else { return self.ripples.relay(at, origin, body) };
        let Some(agent) = self.agents.get_mut(origin) else { return false };
        let offer = message.offers.get_mut(message.words.len()).map(std::mem::take);
        message.words.push(agent.answer(message.from, offer));
        message.directive = if at.is_root(origin) { agent.directive.clone() } else { None };
        true
    }

    fn on_answer(&mut self, at: &PlanningContext<'_>, origin: usize, body: Body) -> Option<Body> {
        if let (Body::Coordination(Coordination { words, directive: Some(directive), .. }), Some(agent)) =
            (body, self.agents.get_mut(origin))
            && (1..=MAX_CLASSES).contains(&directive.classes.len())
        {
            agent.hear(at, origin, directive, words);
        }
        None
    }

    fn take_orders(&mut self) -> Vec<Order> {
        self.ripples.take_orders();
        std::mem::take(&mut self.orders)
    }

    fn take_plan(&mut self, _: &PlanningContext<'_>) -> Option<Plan> {
        let mut plan = std::mem::take(&mut self.changed).then(Plan::default)?;
        plan.quotas = self.quotas.iter().map(|((_, class), bytes)| (class.typical(), *bytes)).collect();
        Some(plan)
    }

    fn learnt(&self, at: &PlanningContext<'_>) -> Option<Model> {
        Some(Model::new(
            self.agents.iter().enumerate().filter_map(|(origin, agent)| agent.saved(at.node.id, origin)).collect(),
        ))
    }
}

impl Predictive {
    /// Ends a step with its reward. A root also decides what the next is to be.
    fn observe(&mut self, at: &PlanningContext<'_>) {
        let (ladder, mut rewards) = (Ladder::of(at.statistics), vec![0.0; self.agents.len()]);
        for ((origin, edge, class), hits) in std::mem::take(&mut self.hits) {
            // Until the edge has said otherwise, a hit comes in time.
            let ripple = self.ripples.own.get(&(edge.unwrap_or(at.node.id), origin)).copied().unwrap_or(Some(class));
            rewards
                .get_mut(origin)
                .into_iter()
                .for_each(|reward| *reward += hits * ladder.reward(ripple, class, at.tuning.eta));
        }
        let rng = self.rng.as_mut().expect("it is made at the first beat");
        for (origin, (agent, reward)) in self.agents.iter_mut().zip(rewards).enumerate() {
            let step = agent.directive.as_ref().map_or(0, |last| (last.step + 1) % at.tuning.steps);
            let classes = agent
                .classes()
                .or_else(|| (at.now >= f64::from(at.tuning.first_rounds)).then(|| busiest_classes(at, origin)));
            if let Some(classes) = classes.filter(|classes| at.is_root(origin) && !classes.is_empty()) {
                let pair = rand::seq::index::sample(rng, classes.len(), classes.len().min(2)).into_vec();
                let explore = (pair.len() == 2 && rng.random_bool(at.tuning.explore)).then(|| (pair[0], pair[1]));
                agent.directive = Some(Directive { classes, step, explore });
            }
            agent.observe(at, origin, reward);
        }
    }

    /// Each origin has an equal part of the room.
    fn set_quotas(&mut self, at: &PlanningContext<'_>) {
        let room = at.node.capacity.0 as f64 / self.agents.len() as f64;
        for (origin, (class, share)) in
            self.agents.iter().enumerate().flat_map(|(origin, agent)| agent.shares().map(move |share| (origin, share)))
        {
            let bytes = (room * share) as u64;
            if self.quotas.insert((origin, class), bytes) != Some(bytes) {
                self.orders.push(Order::Quota { origin, class, bytes });
                self.changed = true;
            }
        }
    }
}

fn busiest_classes(at: &PlanningContext<'_>, origin: usize) -> Vec<Class> {
    let mut own: Vec<_> = at.statistics.classes.iter().filter(|((own, _), _)| *own == origin).collect();
    own.sort_by(|a, b| b.1.count.total_cmp(&a.1.count));
    let mut classes: Vec<_> = own.into_iter().take(MAX_CLASSES).map(|((_, class), _)| *class).collect();
    classes.sort_unstable();
    classes
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::planning::Tuning;
    use crate::planning::tests::{Network, request};

    /// Room for the low bitrate pays best at the root, and for the high one at the edge. Tells each one's room for the
    /// low one, in units of 1 MB, after each round.
    fn live(network: &mut Network, rounds: u32) -> Vec<[u64; 2]> {
        let low_units = |network: &Network| {
            [0, 1].map(|node| network.planners[node].plan().quotas.first().map_or(0, |(_, bytes)| bytes / 1_000_000))
        };
        let round = |round: u32| {
            for (node, low) in low_units(network).into_iter().enumerate() {
                let hits = if node == 0 { [(1000, 2 * low), (2500, 0)] } else { [(1000, 0), (2500, 2 * (20 - low))] };
                for (kbps, hits, number) in hits.into_iter().flat_map(|(kbps, hits)| {
                    (0..if kbps == 1000 { 40 } else { 80 }).map(move |number| (kbps, hits, number))
                }) {
                    network.planners[node].on_request(&Request { hit: number < hits, ..request(1, number % 4, kbps) });
                }
            }
            network.run_rounds(round);
            low_units(network)
        };
        (1..=rounds).map(round).collect()
    }

    #[test]
    fn agents_learn_to_move_room_where_it_pays_and_a_model_repeats_that() {
        let tuning = Tuning { steps: 3, first_rounds: 1, ..Tuning::default() };
        let mut training = Network::pair("predictive-ripple", Tuning { explore: 0.5, ..tuning.clone() });
        live(&mut training, 4000);
        let model =
            Model::from_json(&Model::join(training.planners.iter().filter_map(|planner| planner.learnt())).to_json())
                .unwrap();
        let rooms = live(&mut Network::pair("predictive-ripple", Tuning { model: Some(Arc::new(model)), ..tuning }), 6);
        // Both start each episode with 6 units for it.
        assert_eq!(rooms, [[7, 5], [8, 4], [9, 3]].repeat(2));
    }
}
