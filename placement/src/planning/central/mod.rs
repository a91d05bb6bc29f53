//! Central planners. Every node reports to the root of its first origin, which solves one model for all of them and
//! answers each with its part.

mod atlas;
mod dacplace;
mod instance;
mod ripple_classic;

use std::collections::BTreeMap;

use self::atlas::Atlas;
use self::instance::Instance;
use super::key::NodeId;
use super::limits::MAX_ENTRIES;
use super::message::Body;
use super::offline::Offline;
use super::payloads::central::{Facts, Report, Uplink};
use super::plan::Plan;
use super::reward::ripple_bitrates;
use super::scheme::{Heard, PlanningContext, Scheme};
use super::summary::{Library, Summary};
use crate::solver::{Effort, Problem, Solution, Solver};

/// A new placement must be better than the one in force by this share of the objective, or the planning has settled.
const SETTLED: f64 = 0.005;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Objective {
    /// The most reward, as in RippleClassic.
    Reward,
    /// The least delay from caches on the path, as in DASCache.
    OnPathDelay,
    /// The least delay from any cache, as in DaCPlace.
    OffPathDelay,
}

pub(crate) struct Central {
    objective: Objective,
    edition: (NodeId, u64),
    received: Option<Plan>,
    /// What each node has reported, if this node is the root.
    facts: Heard<NodeId, Facts>,
    plans: BTreeMap<NodeId, Plan>,
    /// The edition of `plans`: the round in which they were made, which a restart is unlikely to repeat at once.
    made: u64,
}

impl Central {
    pub(crate) fn new(objective: Objective) -> Self {
        Self {
            objective,
            edition: (NodeId(0), 0),
            received: None,
            facts: Heard::default(),
            plans: BTreeMap::new(),
            made: 0,
        }
    }

    fn facts(&self, at: &PlanningContext<'_>, library: &dyn Library) -> Facts {
        let uplink = |origin: usize| {
            let route = &at.routes[origin];
            let rate = at.node.uplinks[origin].map(|rate| rate.0 as f64).or(at.statistics.fastest(origin));
            let mut uplink =
                Uplink { tree: route.tree, parent: route.hops.get(1).map(|hop| hop.id), rate, ..Uplink::default() };
            if self.objective == Objective::Reward {
                let own = at.statistics.segments.iter().filter(|(_, wanted)| wanted.origin == origin);
                uplink.requests = own.map(|(key, wanted)| (*key, wanted.size, wanted.count)).collect();
                uplink.requests.sort_unstable_by(|a, b| b.2.total_cmp(&a.2).then(a.0.cmp(&b.0)));
                uplink.requests.truncate(MAX_ENTRIES / at.routes.len());
                uplink.ripples = ripple_bitrates(at.statistics, origin, &route.hops);
            } else {
                uplink.summary = Summary::of(at.statistics, origin, library);
            }
            uplink
        };
        Facts {
            capacity: at.node.capacity.0,
            window: at.statistics.window,
            uplinks: (0..at.routes.len()).map(uplink).collect(),
        }
    }

    fn solve(&self, at: &PlanningContext<'_>, effort: Effort) -> Option<(Instance, Solution)> {
        let (atlas, facts) = Atlas::new(&self.facts);
        let solve = |problem: &Problem, like: Option<&Solution>| {
            at.tuning.solver.solve(problem, effort, like, at.tuning.time_limit)
        };
        let (instance, solution) = match self.objective {
            Objective::Reward => ripple_classic::solve(atlas, &facts, at.tuning.eta, |problem| solve(problem, None)),
            objective => {
                let is_quick = at.tuning.solver == Solver::Embedded && effort == Effort::Round;
                let finish = |problem: &Problem, last| if is_quick { last } else { solve(problem, Some(&last)) };
                dacplace::solve(atlas, &facts, objective == Objective::OffPathDelay, finish)
            }
        };
        (!instance.keys.is_empty()).then_some((instance, solution))
    }

    fn plan_anew(&mut self, at: &PlanningContext<'_>) {
        let Some((instance, mut solution)) = self.solve(at, Effort::Round) else { return };
        let in_force = instance.holders_in(&self.plans);
        let is_settled = self.plans.keys().eq(&instance.atlas.ids)
            && instance.problem.improvement(instance.problem.objective(&in_force), solution.objective) <= SETTLED;
        if is_settled {
            solution.holders = in_force;
        }
        // New demand for what stays in place still has to be led there.
        let plans = instance.plans(&solution);
        if !is_settled || plans.values().zip(self.plans.values()).any(|(new, old)| !new.redirects_as(old)) {
            (self.plans, self.made) = (plans, at.node.seed.wrapping_add(at.now as u64 + 1));
        }
    }
}

impl Scheme for Central {
    fn beat(&mut self, at: &PlanningContext<'_>, beat: usize, library: &dyn Library) -> Vec<(usize, Body)> {
        self.facts.expire(at.now);
        if beat == 1 && at.is_root(0) && !at.tuning.observe_only {
            self.plan_anew(at);
        }
        let facts = (beat == 0).then(|| self.facts(at, library));
        vec![(0, Body::Report(Box::new(Report { node: at.node.id, facts, edition: self.edition, plan: None })))]
    }

    fn relay(&mut self, at: &PlanningContext<'_>, origin: usize, body: &mut Body) -> bool {
        let Body::Report(report) = body else { return false };
        if at.is_root(origin) {
            report.facts.take().and_then(|facts| self.facts.note(report.node, facts, at.now));
            let edition = (at.node.id, self.made);
            report.plan = if report.edition == edition { None } else { self.plans.get(&report.node).cloned() };
            report.edition = edition;
        }
        true
    }

    fn on_answer(&mut self, _: &PlanningContext<'_>, _: usize, body: Body) -> Option<Body> {
        if let Body::Report(report) = body
            && report.plan.is_some()
        {
            (self.edition, self.received) = (report.edition, report.plan);
        }
        None
    }

    fn take_plan(&mut self, _: &PlanningContext<'_>) -> Option<Plan> {
        self.received.take()
    }

    fn solve_offline(&self, at: &PlanningContext<'_>) -> Option<Offline> {
        if !at.is_root(0) {
            return None;
        }
        let (instance, solution) = self.solve(at, Effort::Thorough)?;
        Some(Offline { plans: instance.plans(&solution), problem: instance.problem, solution })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planning::tests::Network;

    #[test]
    fn every_node_gets_its_part_of_the_roots_plan_and_it_settles() {
        for (policy, seed) in ["ripple-classic", "dascache", "dacplace"]
            .into_iter()
            .flat_map(|policy| (0..12).map(move |seed| (policy, seed)))
        {
            let mut network = Network::random(policy, seed);
            network.run_rounds(3);
            network.assert_plans_fit();
            let plans = |network: &Network| {
                network.planners.iter().map(|planner| Plan::clone(planner.plan())).collect::<Vec<_>>()
            };
            let (before, has_demand) = (plans(&network), network.planners[0].solve_offline().is_some());
            assert!(before.iter().all(|plan| plan.solver.is_some() == has_demand), "{policy} {seed}");
            network.run_rounds(5);
            // As the requests age, the others see a lighter load.
            assert!(policy != "ripple-classic" || plans(&network) == before, "{seed}");
        }
    }
}
