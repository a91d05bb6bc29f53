//! One central model, and the way from its solution back to each node's plan.

use std::collections::BTreeMap;

use super::atlas::Atlas;
use crate::planning::key::{NodeId, SegmentKey};
use crate::planning::limits::MAX_ENTRIES;
use crate::planning::plan::{Plan, Planned};
use crate::solver::{Problem, Solution};

/// A model, and what its items and nodes stand for.
pub(super) struct Instance {
    pub(super) atlas: Atlas,
    pub(super) keys: Vec<SegmentKey>,
    pub(super) problem: Problem,
}

impl Instance {
    pub(super) fn plans(&self, solution: &Solution) -> BTreeMap<NodeId, Plan> {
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
    pub(super) fn holders_in(&self, plans: &BTreeMap<NodeId, Plan>) -> Vec<Vec<usize>> {
        let mut holders = foldhash::HashMap::<_, Vec<_>>::default();
        for (node, plan) in self.atlas.ids.iter().enumerate().filter_map(|(node, id)| Some((node, plans.get(id)?))) {
            plan.segments.iter().for_each(|Planned(key, _)| holders.entry(*key).or_default().push(node));
        }
        self.keys.iter().map(|key| holders.get(key).cloned().unwrap_or_default()).collect()
    }
}
