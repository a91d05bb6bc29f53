//! Solving a scenario's placement once, for the demand that a simulated run under LFU shows.

use std::sync::Arc;
use std::time::Duration;

use riffle_placement::planning::{NodeId, Offline, Planned};
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::scenario::{Scenario, ScenarioError, Setting, Source};
use crate::sim;
use crate::trial::Trial;

const CENTRAL: [&str; 3] = ["ripple-classic", "dascache", "dacplace"];

/// What one policy would place where, under one root.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Placement {
    /// The policy.
    pub policy: &'static str,
    /// The mean reward of a request for `ripple-classic`, and the mean delay in ns/bit for the others.
    pub objective: f64,
    /// No placement is better than this.
    pub bound: f64,
    /// Of CPU, to build and solve the model.
    pub seconds: f64,
    /// The solver, and the constraints that it kept.
    pub solver: &'static str,
    /// The router that would plan.
    pub root: Arc<str>,
    /// The segments that it chose among.
    pub candidates: usize,
    /// What each router would hold.
    pub nodes: Vec<NodePlan>,
    #[serde(skip)]
    problem: riffle_placement::solver::Problem,
}

/// One router's part of a [`Placement`].
#[derive(Serialize)]
#[non_exhaustive]
pub struct NodePlan {
    /// Its name.
    pub name: Arc<str>,
    /// Its room.
    pub capacity_bytes: u64,
    /// Each bitrate in kbit/s, with its bytes.
    pub bitrates: Vec<(f64, u64)>,
    /// The paths of its segments at the origins.
    pub segments: Vec<String>,
}

impl Placement {
    /// For each central policy among `policies`, or for all of them if there are none.
    pub fn solve(source: &Source, policies: &[String], settings: &[Setting]) -> Result<Vec<Self>, ScenarioError> {
        let names = if policies.is_empty() { CENTRAL.join(",") } else { policies.join(",") };
        let own = [
            Setting::of_flag("--policy", "run.policies", &format!("[{names}]")),
            Setting::of_flag("riffle plan", "run.engine", "sim"),
        ];
        let [settings] = &Setting::points(&[settings, &own].concat())?[..] else {
            return Err(ScenarioError::new("--set takes one value here; riffle lab sweeps"));
        };
        let mut scenario = Scenario::read(source, settings)?;
        scenario.planning.tuning.observe_only = true;
        scenario.changes.clear();
        scenario
            .run
            .strategies
            .retain(|strategy| names.to_lowercase().split(',').any(|name| name.trim() == strategy.name()));
        if let Some(other) = scenario.run.strategies.iter().find(|strategy| !CENTRAL.contains(&strategy.name())) {
            return Err(ScenarioError::new(format_args!(
                "--policy: {} has no model to solve; choose from {}",
                other.name(),
                CENTRAL.join(", ")
            )));
        }
        let (scenario, mut placements) = (Arc::new(scenario), Vec::new());
        for strategy in &scenario.run.strategies {
            let trial = Trial::new(Arc::clone(&scenario), *strategy, 0, scenario.run.seed);
            let planners = sim::planners_at_the_end(&trial, &CancellationToken::new(), drop).unwrap_or_default();
            for (root, planner) in
                planners.iter().enumerate().filter_map(|(node, planner)| Some((node, planner.as_ref()?)))
            {
                let started = cpu_time();
                placements.extend(
                    planner.solve_offline().map(|offline| Self::new(&trial, root, offline, cpu_time() - started)),
                );
            }
        }
        match placements.is_empty() {
            true => Err(ScenarioError::new(format_args!(
                "{}: nothing was asked for in time; lengthen run.duration or shorten plan.round",
                source.name
            ))),
            false => Ok(placements),
        }
    }

    /// The exact model, in the LP format.
    pub fn to_lp(&self) -> String {
        self.problem.to_lp()
    }

    fn new(trial: &Trial, root: usize, Offline { problem, solution, plans, .. }: Offline, spent: Duration) -> Self {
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
            })
        };
        Self {
            policy: trial.strategy.name(),
            objective: solution.objective,
            bound: solution.bound,
            seconds: spent.as_secs_f64(),
            solver: solution.method,
            root: Arc::clone(&network.nodes[root].name),
            candidates: problem.items(),
            nodes: network.nodes.iter().filter_map(node).collect(),
            problem,
        }
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
