//! Solving a scenario's placement once, and not round by round.

mod central;
mod layered;
mod placement;
mod question;
mod tables;

use std::sync::Arc;

use riffle_placement::layered::Method;

pub use self::placement::{Delivery, NodePlan, Placement};
pub use self::question::Question;
use crate::scenario::{Scenario, ScenarioError, Setting, Source};

const LAYERED: [&str; 3] = ["ic", "femtocaching", "lcc"];

impl Placement {
    /// Solves a placement for each policy, and under a central planner one for each root.
    pub fn solve(source: &Source, question: &Question) -> Result<Vec<Self>, ScenarioError> {
        let read = |policies: &str| {
            let own = [
                Setting::of_flag("--policy", "run.policies", &format!("[{policies}]")),
                Setting::of_flag("riffle plan", "run.engine", "sim"),
            ];
            match &Setting::points(&[&question.settings[..], &own].concat())?[..] {
                [settings] => Scenario::read(source, settings),
                _ => Err(ScenarioError::new("--set takes one value here; riffle lab sweeps")),
            }
        };
        let is_for_layers =
            question.sizes.is_some() || question.demand.is_some() || question.aged > 0.0 || !question.failed.is_empty();
        let names = match &question.policies[..] {
            [] if is_for_layers || read("lru")?.catalogue.is_layered() => LAYERED.join(","),
            [] => central::POLICIES.join(","),
            given => given.join(","),
        };
        let mut scenario = read(&names)?;
        scenario.planning.tuning.observe_only = true;
        scenario.changes.clear();
        scenario
            .run
            .strategies
            .retain(|strategy| names.to_lowercase().split(',').any(|name| name.trim() == strategy.name()));
        let allowed: Vec<_> = central::POLICIES.into_iter().filter(|_| !is_for_layers).chain(LAYERED).collect();
        if let Some(other) = scenario.run.strategies.iter().find(|strategy| !allowed.contains(&strategy.name())) {
            return Err(ScenarioError::new(format_args!(
                "--policy: {} has no model to solve here; choose from {}",
                other.name(),
                allowed.join(", ")
            )));
        }
        let (scenario, mut placements, mut problem) = (Arc::new(scenario), Vec::new(), None);
        for &strategy in &scenario.run.strategies {
            match (Method::of(strategy.name()), &problem) {
                (None, _) => placements.extend(central::solve(&scenario, strategy)),
                (Some(method), None) => placements
                    .push(problem.insert(layered::Problem::new(&scenario, question)?).solve(strategy.name(), method)),
                (Some(method), Some(problem)) => placements.push(problem.solve(strategy.name(), method)),
            }
        }
        if placements.is_empty() {
            return Err(ScenarioError::new(format_args!(
                "{}: nothing was asked for in time; lengthen run.duration or shorten plan.round",
                source.name
            )));
        }
        Ok(placements)
    }

    /// A central planner's exact model, in the LP format.
    pub fn to_lp(&self) -> Option<String> {
        self.problem.as_ref().map(|problem| problem.to_lp())
    }
}
