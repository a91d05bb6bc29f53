//! The central planners' placements, for the demand that a simulated run under LFU shows.

use std::sync::Arc;

use riffle_placement::planning::{NodeId, Offline, Planned};
use tokio_util::sync::CancellationToken;

use super::placement::{NodePlan, Placement, timed};
use crate::scenario::{Scenario, Strategy};
use crate::sim;
use crate::trial::Trial;

pub(super) const POLICIES: [&str; 3] = ["ripple-classic", "dascache", "dacplace"];

/// A placement for each root planner that has heard of any demand.
pub(super) fn solve(scenario: &Arc<Scenario>, strategy: Strategy) -> Vec<Placement> {
    let trial = Trial::new(Arc::clone(scenario), strategy, 0, scenario.run.seed);
    let planners = sim::planners_at_the_end(&trial, &CancellationToken::new(), drop).unwrap_or_default();
    let at_root = |(root, planner): (usize, Option<riffle_placement::planning::Planner>)| {
        let (offline, seconds) = timed(|| planner?.solve_offline());
        Some(placement(&trial, root, offline?, seconds))
    };
    planners.into_iter().enumerate().filter_map(at_root).collect()
}

fn placement(trial: &Trial, root: usize, Offline { problem, solution, plans, .. }: Offline, seconds: f64) -> Placement {
    let Scenario { network, catalogue, .. } = &*trial.scenario;
    let path = |Planned(key, _): &Planned| {
        catalogue.piece_of(*key).map(|piece| trial.path_of(piece.title, &catalogue.resource(piece).url))
    };
    let node = |node: &crate::scenario::Node| {
        let plan = plans.get(&NodeId::of(&node.name))?;
        Some(NodePlan {
            name: Arc::clone(&node.name),
            capacity_bytes: node.capacity.0,
            bitrates: plan.by_bitrate().into_iter().map(|(bitrate, bytes)| (bitrate.kbps(), bytes)).collect(),
            segments: plan.segments.iter().filter_map(path).collect(),
            ..NodePlan::default()
        })
    };
    Placement {
        policy: trial.strategy.name(),
        objective: solution.objective,
        bound: solution.bound,
        seconds,
        solver: solution.method.to_owned(),
        root: Some(Arc::clone(&network.nodes[root].name)),
        candidates: problem.items(),
        nodes: network.nodes.iter().filter_map(node).collect(),
        problem: Some(problem),
        f: None,
        delivery: None,
    }
}
