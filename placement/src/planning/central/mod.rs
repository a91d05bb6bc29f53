//! Central planners. Every node reports to the root of its first origin, which solves one model for all of them and
//! answers each with its part.

mod dacplace;
mod map;
mod ripple_classic;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::map::Atlas;
use super::message::Body;
use super::reward::ripple_bitrates;
use super::scheme::{Heard, Situation};
use super::summary::Summary;
use super::{Class, Library, MAX_ENTRIES, NodeId, Plan, Planned, Scheme, SegmentKey};
use crate::solver::{Effort, Problem, Solution, Solver};

/// A new placement must be better than the one in force by this share of the objective, or the planning has settled.
const SETTLED: f64 = 0.005;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Objective {
    /// RippleClassic's.
    Reward,
    /// DASCache's.
    OnPathDelay,
    /// DaCPlace's.
    OffPathDelay,
}

/// A node's facts on the way up, and its plan on the way back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    node: NodeId,
    /// Once a round.
    facts: Option<Facts>,
    /// The edition of the plan that the node has; in the answer, that of `plan`.
    edition: (NodeId, u64),
    plan: Option<Plan>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Facts {
    capacity: u64,
    /// The seconds that its counts stand for.
    window: f64,
    uplinks: Vec<Uplink>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Uplink {
    tree: u64,
    parent: Option<NodeId>,
    /// In bit/s.
    rate: Option<f64>,
    /// For RippleClassic: each segment with its size and requests, and the ripple bitrates up to the origin.
    requests: Vec<(SegmentKey, u64, f64)>,
    ripples: Vec<Option<Class>>,
    /// For the others.
    summary: Summary,
}

/// A model, and what its items and nodes stand for.
struct Instance {
    atlas: Atlas,
    keys: Vec<SegmentKey>,
    problem: Problem,
}

/// A placement for a whole network.
#[non_exhaustive]
pub struct Offline {
    /// The model that was solved last.
    pub problem: Problem,
    /// Its solution.
    pub solution: Solution,
    /// Each node's part.
    pub plans: BTreeMap<NodeId, Plan>,
}

pub(crate) struct Central {
    objective: Objective,
    edition: (NodeId, u64),
    received: Option<Plan>,
    /// As a root.
    facts: Heard<NodeId, Facts>,
    plans: BTreeMap<NodeId, Plan>,
    /// Of `plans`: the round in which they were made, which a restart is unlikely to repeat at once.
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

    fn facts(&self, at: &Situation<'_>, library: &dyn Library) -> Facts {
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

    fn solve(&self, at: &Situation<'_>, effort: Effort) -> Option<(Instance, Solution)> {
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

    fn plan_anew(&mut self, at: &Situation<'_>) {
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
    fn beat(&mut self, at: &Situation<'_>, beat: usize, library: &dyn Library) -> Vec<(usize, Body)> {
        self.facts.expire(at.now);
        if beat == 1 && at.is_root(0) && !at.tuning.observe_only {
            self.plan_anew(at);
        }
        let facts = (beat == 0).then(|| self.facts(at, library));
        vec![(0, Body::Report(Box::new(Report { node: at.node.id, facts, edition: self.edition, plan: None })))]
    }

    fn relay(&mut self, at: &Situation<'_>, origin: usize, body: &mut Body) -> bool {
        let Body::Report(report) = body else { return false };
        if at.is_root(origin) {
            report.facts.take().and_then(|facts| self.facts.note(report.node, facts, at.now));
            let edition = (at.node.id, self.made);
            report.plan = self.plans.get(&report.node).filter(|_| report.edition != edition).cloned();
            report.edition = edition;
        }
        true
    }

    fn on_answer(&mut self, _: &Situation<'_>, _: usize, body: Body) -> Option<Body> {
        if let Body::Report(report) = body
            && report.plan.is_some()
        {
            (self.edition, self.received) = (report.edition, report.plan);
        }
        None
    }

    fn take_plan(&mut self, _: &Situation<'_>) -> Option<Plan> {
        self.received.take()
    }

    fn solve_offline(&self, at: &Situation<'_>) -> Option<Offline> {
        let (instance, solution) = self.solve(at, Effort::Thorough).filter(|_| at.is_root(0))?;
        Some(Offline { plans: instance.plans(&solution), problem: instance.problem, solution })
    }
}

impl Instance {
    fn plans(&self, solution: &Solution) -> BTreeMap<NodeId, Plan> {
        let mut plans = vec![Plan::keeping(Vec::new()); self.atlas.ids.len()];
        let mut order: Vec<_> = (0..self.keys.len()).filter(|item| !solution.holders[*item].is_empty()).collect();
        for &number in &order {
            let (item, key, holders) = (&self.problem.items[number], self.keys[number], &solution.holders[number]);
            // A request turns down the tree where its server's branch joins its own.
            for (edge, server) in item.demands.iter().filter_map(|demand| self.problem.service(demand, holders)) {
                let own_way: Vec<_> = self.problem.climb(item.tree, edge).collect();
                for below in self.problem.climb(item.tree, server).take_while(|node| !own_way.contains(node)) {
                    let above = self.problem.trees[item.tree][below]
                        .filter(|above| plans[*above].peers_for(key).next().is_none());
                    above.into_iter().for_each(|above| plans[above].redirect(key, key.number, self.atlas.ids[below]));
                }
            }
        }
        let requests = |item: &usize| self.problem.items[*item].demands.iter().map(|demand| demand.weight).sum::<f64>();
        order.sort_by(|a, b| requests(b).total_cmp(&requests(a)));
        for (number, holder) in
            order.into_iter().flat_map(|number| solution.holders[number].iter().map(move |holder| (number, *holder)))
        {
            plans[holder].segments.push(Planned(self.keys[number], self.problem.items[number].size));
        }
        for plan in &mut plans {
            plan.segments.truncate(MAX_ENTRIES);
            plan.solver = Some(solution.method.to_owned());
        }
        self.atlas.ids.iter().copied().zip(plans).collect()
    }

    /// Where `plans` put each of this instance's items.
    fn holders_in(&self, plans: &BTreeMap<NodeId, Plan>) -> Vec<Vec<usize>> {
        let mut holders = foldhash::HashMap::<_, Vec<_>>::default();
        for (node, plan) in self.atlas.ids.iter().enumerate().filter_map(|(node, id)| Some((node, plans.get(id)?))) {
            plan.segments.iter().for_each(|Planned(key, _)| holders.entry(*key).or_default().push(node));
        }
        self.keys.iter().map(|key| holders.get(key).cloned().unwrap_or_default()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planning::testing::Network;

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
