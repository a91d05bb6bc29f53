//! One agent. Its state and action are its own together with those of the agents above it (section 5.3.2).

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use super::max_sum;
use crate::planning::key::{Class, NodeId};
use crate::planning::model::Saved;
use crate::planning::payloads::predictive::{AgentReply, Directive};
use crate::planning::q_table::{Joint, Table};
use crate::planning::scheme::PlanningContext;

/// ζ is 5%, so a partition is so many units.
const UNITS: u8 = 20;
/// A class's share of the requests is known to this many steps.
const REQUEST_STEPS: f64 = 3.0;
const MAX_ASKERS: usize = 4096;
const MAX_EPISODES: usize = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Phase {
    #[default]
    Observe,
    Meet,
    Sweep,
    Act,
    Learn,
}

/// An action is 0 to do nothing, or else moves a unit from one class to another.
#[derive(Default)]
pub(super) struct Agent {
    pub(super) directive: Option<Directive>,
    classes: Vec<Class>,
    initial: Vec<u8>,
    partition: Vec<u8>,
    table: Table,
    phase: Phase,
    own: AgentReply,
    /// As a variable: the last `r` of each function that depends on it.
    offers: BTreeMap<NodeId, Vec<f64>>,
    /// As a function: the words of the agents on its path, from its own.
    path: Vec<AgentReply>,
    /// The state and action of the step under way, and then its reward.
    last: Option<(Joint, Joint)>,
    reward: f64,
    episodes: Vec<f64>,
}

impl Agent {
    pub(super) fn new(saved: Option<&Saved>) -> Self {
        let Some(Saved { classes, initial, table, .. }) = saved.cloned() else { return Self::default() };
        Self { classes, partition: initial.clone(), initial, table, ..Self::default() }
    }

    pub(super) fn saved(&self, node: NodeId, origin: usize) -> Option<Saved> {
        let (classes, initial, table, episodes) =
            (self.classes()?, self.initial.clone(), self.table.clone(), self.episodes.clone());
        Some(Saved { node, origin, classes, initial, table, episodes })
    }

    pub(super) fn classes(&self) -> Option<Vec<Class>> {
        (!self.classes.is_empty()).then(|| self.classes.clone())
    }

    pub(super) fn shares(&self) -> impl Iterator<Item = (Class, f64)> {
        self.classes.iter().copied().zip(self.partition.iter().map(|units| f64::from(*units) / f64::from(UNITS)))
    }

    /// A step is over. If it was an episode's last, the first partition comes back.
    pub(super) fn observe(&mut self, at: &PlanningContext<'_>, origin: usize, reward: f64) {
        self.reward = reward;
        self.episodes.last_mut().into_iter().for_each(|sum| *sum += reward);
        let step = self.directive.as_ref().map(|directive| directive.step);
        let next = if at.is_root(origin) { step } else { step.map(|step| (step + 1) % at.tuning.steps) };
        if next == Some(0) {
            self.partition.clone_from(&self.initial);
            self.episodes.extend((self.episodes.len() < MAX_EPISODES).then_some(0.0));
        }
        let requests = |class: &Class| at.statistics.classes.get(&(origin, *class)).map_or(0.0, |rung| rung.count);
        let all = self.classes.iter().map(requests).sum::<f64>().max(1e-9);
        let pattern = self.classes.iter().map(|class| (REQUEST_STEPS * requests(class) / all).round() as u8);
        // Without the step, a partition that can only be reached late in an episode would seem worth less for that.
        let step = if at.is_root(origin) { (next.unwrap_or(0) as u16).to_le_bytes().to_vec() } else { Vec::new() };
        self.own = AgentReply {
            state: self.partition.iter().copied().chain(pattern).chain(step).collect(),
            ..AgentReply::default()
        };
        (self.offers, self.path) = Default::default();
    }

    /// Returns what it offers to the agents on its path.
    pub(super) fn begin(&mut self, phase: Phase) -> Vec<Vec<f64>> {
        self.phase = phase;
        let beliefs: Vec<_> = self.path.iter().map(|word| word.beliefs.as_slice()).collect();
        let known = Some(self.table.known(&self.state())).filter(|known| phase == Phase::Sweep && !known.is_empty());
        known
            .map(|known| {
                max_sum::offers(known.iter().map(|entry| (&*entry.action, entry.value)), &beliefs, self.actions())
            })
            .unwrap_or_default()
    }

    pub(super) fn answer(&mut self, asker: NodeId, offer: Option<Vec<f64>>) -> AgentReply {
        if let Some(offer) = offer.filter(|offer| offer.len() == self.actions() && self.offers.len() < MAX_ASKERS) {
            self.offers.insert(asker, offer);
        }
        let others = self.offers.iter().filter(|(other, _)| **other != asker).map(|(_, offer)| offer);
        AgentReply { beliefs: max_sum::belief(others), ..self.own.clone() }
    }

    pub(super) fn hear(
        &mut self,
        at: &PlanningContext<'_>,
        origin: usize,
        directive: Directive,
        words: Vec<AgentReply>,
    ) {
        if self.classes != directive.classes {
            let initial = popular_partition(at, origin, &directive.classes);
            *self = Self { classes: directive.classes.clone(), partition: initial.clone(), initial, ..Self::default() };
        }
        let is_first_step = directive.step == 0;
        (self.directive, self.path) = (Some(directive), words);
        if self.phase != Phase::Learn || at.tuning.explore == 0.0 {
            return;
        }
        let (state, [best, taken]) = (
            self.state(),
            [|word: &AgentReply| word.best, |word: &AgentReply| word.taken]
                .map(|of| self.path.iter().map(of).collect::<Joint>()),
        );
        let future = if is_first_step { 0.0 } else { self.table.value(&state, &best) };
        if let Some((state, action)) = self.last.replace((state, taken)) {
            self.table.update(state, action, self.reward, future);
        }
    }

    pub(super) fn act(&mut self, rng: &mut ChaCha8Rng) {
        let Some(Directive { explore, .. }) = &self.directive else { return };
        if self.path.is_empty() {
            return;
        }
        let (count, belief) = (self.classes.len(), max_sum::belief(self.offers.values()));
        let is_possible = |action: &u8| *action == 0 || self.partition[giver_and_taker(*action, count).0] > 0;
        // Of equals, `max_by` takes the last, which is doing nothing.
        let worth = |action: &u8| belief.get(usize::from(*action)).copied().unwrap_or(0.0);
        let best = (0..self.actions() as u8)
            .rev()
            .filter(is_possible)
            .max_by(|a, b| worth(a).total_cmp(&worth(b)))
            .unwrap_or(0);
        let between = |&(a, b): &(usize, usize)| {
            let choices: Vec<_> = (0..self.actions() as u8)
                .filter(is_possible)
                .filter(|action| *action == 0 || [(a, b), (b, a)].contains(&giver_and_taker(*action, count)))
                .collect();
            choices[rng.random_range(0..choices.len())]
        };
        (self.own.best, self.own.taken) = (best, explore.as_ref().map_or(best, between));
        if self.own.taken > 0 {
            let (giver, taker) = giver_and_taker(self.own.taken, count);
            (self.partition[giver], self.partition[taker]) =
                (self.partition[giver] - 1, self.partition[taker].saturating_add(1));
        }
    }

    fn state(&self) -> Joint {
        self.path.iter().flat_map(|word| &word.state).copied().collect()
    }

    fn actions(&self) -> usize {
        1 + self.classes.len() * self.classes.len().saturating_sub(1)
    }
}

fn giver_and_taker(action: u8, classes: usize) -> (usize, usize) {
    let (giver, other) = ((usize::from(action) - 1) / (classes - 1), (usize::from(action) - 1) % (classes - 1));
    (giver, other + usize::from(other >= giver))
}

/// The units that each class would have if the node kept what it is asked for most.
fn popular_partition(at: &PlanningContext<'_>, origin: usize, classes: &[Class]) -> Vec<u8> {
    let mut ranked: Vec<_> = at.statistics.segments.iter().filter(|(_, wanted)| wanted.origin == origin).collect();
    ranked.sort_unstable_by(|a, b| b.1.count.total_cmp(&a.1.count).then(a.0.cmp(b.0)));
    let (mut bytes, mut room) = (vec![1.0; classes.len()], at.node.capacity.0 / at.routes.len() as u64);
    for (key, wanted) in ranked {
        if let (Ok(class), Some(left)) = (classes.binary_search(&key.class()), room.checked_sub(wanted.size)) {
            (bytes[class], room) = (bytes[class] + wanted.size as f64, left);
        }
    }
    // By Sainte-Laguë's method, which gives out every unit.
    let mut units = vec![0; classes.len()];
    for _ in 0..UNITS {
        let claim = |class: &usize| bytes[*class] / (2.0 * f64::from(units[*class]) + 1.0);
        let strongest = (0..classes.len()).max_by(|a, b| claim(a).total_cmp(&claim(b))).expect("there is a class");
        units[strongest] += 1;
    }
    units
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_bitrates_have_twelve_moves() {
        let moves: std::collections::BTreeSet<_> = (1..=12).map(|action| giver_and_taker(action, 4)).collect();
        assert!(moves.len() == 12 && moves.iter().all(|(giver, taker)| giver != taker && *giver.max(taker) < 4));
    }
}
