//! What an engine is given for one run: the viewers with their visits, and the policy of each cache.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use riffle_net::trace::Trace;
use riffle_placement::planning::Model;
use riffle_player::abr::RuleSpec;

use super::preloaded::Preloaded;
use crate::scenario::{Assignment, Assist, Change, Purpose, Rules, Scenario, Strategy, Visit};

pub(crate) struct Trial {
    pub(crate) scenario: Arc<Scenario>,
    /// Its place among all the trials of a study, which is `run` in the files.
    pub(crate) number: u32,
    pub(crate) strategy: Strategy,
    pub(crate) seed: u64,
    /// Whether its events are kept.
    pub(crate) logged: bool,
    /// The policy and settings of each node.
    pub(crate) assignments: Vec<Assignment>,
    pub(crate) viewers: Vec<Viewer>,
    /// What the caches start with, if not empty.
    pub(crate) preloaded: Option<Arc<Preloaded>>,
    rules: usize,
}

pub(crate) struct Viewer {
    pub(crate) visits: Vec<Visit>,
    pub(crate) last_mile: Arc<Trace>,
    /// Where in the trace the run begins.
    pub(crate) offset: Duration,
    /// A number from 0 to 1 that picks the viewer's ABR rule from the mix.
    rule_point: f64,
}

/// A moment at which an engine has to do something.
#[derive(Clone, Copy)]
pub(crate) enum Milestone {
    /// The measured time begins.
    Start,
    Change(Change),
    /// The measured time ends. From here the run is over once the measured viewings are.
    End,
    Deadline,
}

impl Trial {
    /// `rules` is a place in the scenario's list. Rules and traces are dealt out, not drawn, so their shares are exact.
    pub(crate) fn new(scenario: Arc<Scenario>, strategy: Strategy, rules: usize, seed: u64) -> Self {
        let (count, traces) = (scenario.network.homes.len(), &scenario.access.traces);
        let deck = |cards: usize, rng: &mut ChaCha8Rng| {
            let mut deck: Vec<_> = (0..cards).collect();
            deck.shuffle(rng);
            deck
        };
        let mut rng = Purpose::Access.rng(seed, 0, 0);
        let (ranks, cards) = (deck(count, &mut Purpose::Rules.rng(seed, 0, 0)), deck(traces.len(), &mut rng));
        let viewer = |(number, visits): (usize, Vec<Visit>)| {
            let last_mile = Arc::clone(&traces[cards[number % cards.len()]]);
            let offset = last_mile.period().mul_f64(rng.random());
            Viewer { visits, last_mile, offset, rule_point: (ranks[number] as f64 + 0.5) / count as f64 }
        };
        let viewers =
            scenario.demand.visits(&scenario.catalogue, count, seed).into_iter().enumerate().map(viewer).collect();
        let mut assignments = scenario.caches.assign(strategy, &scenario.network);
        assignments.iter_mut().for_each(|assignment| assignment.settings.tuning = scenario.planning.tuning.clone());
        Self { scenario, number: 0, strategy, seed, logged: false, assignments, viewers, preloaded: None, rules }
    }

    /// The same viewers under another strategy.
    pub(crate) fn under(&self, strategy: Strategy) -> Self {
        Self::new(Arc::clone(&self.scenario), strategy, self.rules, self.seed)
    }

    pub(crate) fn set_model(&mut self, model: &Arc<Model>) {
        self.assignments.iter_mut().for_each(|assignment| assignment.settings.tuning.model = Some(Arc::clone(model)));
    }

    pub(crate) fn model(&self) -> Option<&Arc<Model>> {
        self.assignments[0].settings.tuning.model.as_ref()
    }

    /// The trial's milestones, earliest first.
    pub(crate) fn milestones(&self) -> Vec<(Duration, Milestone)> {
        let Scenario { run, changes, .. } = &*self.scenario;
        let mut all = vec![
            (run.window.start, Milestone::Start),
            (run.window.end, Milestone::End),
            (self.scenario.deadline(), Milestone::Deadline),
        ];
        all.extend(changes.iter().map(|(time, change)| (*time, Milestone::Change(*change))));
        all.sort_by_key(|(time, _)| *time);
        all
    }

    /// The `[assist]` settings, if the trial's policy has a controller.
    pub(crate) fn assist(&self) -> Option<&Assist> {
        self.scenario.assist.as_ref().filter(|_| self.strategy.is_assisted())
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.scenario.run.rules[self.rules]
    }

    pub(crate) fn rule_of(&self, viewer: usize) -> &RuleSpec {
        self.rules().mix.at(self.viewers[viewer].rule_point)
    }

    /// The generator for everything that happens in one viewing.
    pub(crate) fn rng_of(&self, viewer: usize, viewing: usize) -> ChaCha8Rng {
        Purpose::Viewing.rng(self.seed, viewer, viewing)
    }

    /// The path at which routers serve something of a title. It starts with the name of the title's origin.
    pub(crate) fn path_of(&self, title: u32, at_origin: &str) -> String {
        let network = &self.scenario.network;
        format!("/{}/{at_origin}", network.nodes[network.origin_of(title)].name)
    }

    pub(crate) fn manifest_of(&self, title: u32) -> String {
        self.path_of(title, &self.scenario.catalogue.manifest(title))
    }
}
