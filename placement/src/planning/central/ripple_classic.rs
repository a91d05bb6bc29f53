//! RippleClassic (Li, Oteafy, Fayed and Hassanein, IEEE/ACM ToN 2021, section IV): the placement of most reward, where
//! a request earns γ at the first cache on its path that holds it.

use std::collections::BTreeMap;

use super::atlas::Atlas;
use super::instance::Instance;
use crate::planning::payloads::central::Facts;
use crate::planning::reward::Ladder;
use crate::solver::{Demand, Item, Problem, Profile, Sense, Solution};

/// The objective is the mean reward of a request.
pub(super) fn solve(
    atlas: Atlas,
    facts: &[&Facts],
    eta: f64,
    solve: impl Fn(&Problem) -> Solution,
) -> (Instance, Solution) {
    let uplinks =
        || facts.iter().enumerate().flat_map(|(node, facts)| facts.uplinks.iter().map(move |uplink| (node, uplink)));
    let requests = || uplinks().flat_map(|(_, uplink)| &uplink.requests).filter(|(.., count)| *count > 0.0);
    let ladder = Ladder::new(requests().map(|(key, _, count)| (key.class(), *count, count * key.bitrate.0 as f64)));
    let total: f64 = requests().map(|(.., count)| count).sum();

    let mut problem = Problem::new(atlas.capacities.clone(), atlas.parents.clone(), Sense::Maximise);
    let mut items = BTreeMap::new();
    for (edge, uplink) in uplinks() {
        let (tree, mut profiles) = (atlas.tree(uplink.tree), BTreeMap::new());
        let (path, at_origin) = (atlas.path(tree, edge), uplink.ripples.last().copied().flatten());
        for &(key, size, count) in uplink.requests.iter().filter(|(.., count)| *count > 0.0) {
            let reward = |ripple| ladder.reward(ripple, key.class(), eta);
            let profile = *profiles.entry(key.class()).or_insert_with(|| {
                let mut gains = vec![0.0; atlas.ids.len()];
                path.iter()
                    .zip(&uplink.ripples)
                    .for_each(|(node, ripple)| gains[*node] = (reward(*ripple) - reward(at_origin)).max(0.0));
                problem.add_profile(Profile { edge, gains })
            });
            problem.base += count / total * reward(at_origin);
            let item = items.entry((key, tree)).or_insert(Item { size: size.max(1), tree, demands: Vec::new() });
            item.demands.push(Demand { profile, weight: count / total });
        }
    }
    let keys = items.keys().map(|(key, _)| *key).collect();
    (problem.items, problem.by_popularity) = (items.into_values().collect(), true);
    let solution = solve(&problem);
    (Instance { atlas, keys, problem }, solution)
}
