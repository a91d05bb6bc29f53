//! Training `predictive-ripple` in the simulator, before the runs that use it.

use std::sync::Arc;

use riffle_placement::planning::Model;
use tokio_util::sync::CancellationToken;

use crate::scenario::{Scenario, ScenarioError, Setting, Source, Strategy};
use crate::sim;
use crate::trial::Trial;

/// Far from the seeds of the runs, so that no run meets the demand that was trained on.
const SEED_OFFSET: u64 = 1 << 32;
const CURVE_POINTS: usize = 50;

/// A scenario that has been stretched to all the episodes.
pub(super) struct Training {
    scenario: Arc<Scenario>,
    strategy: Strategy,
}

impl Training {
    /// `None` if the scenario does not compare the policy, or has a model already.
    pub(super) fn of(
        scenario: &Scenario,
        source: &Source,
        settings: &[Setting],
    ) -> Result<Option<Self>, ScenarioError> {
        let strategy = scenario.run.strategies.iter().find(|strategy| strategy.learns());
        let Some(&strategy) = strategy.filter(|_| scenario.planning.tuning.model.is_none()) else { return Ok(None) };
        let mut scenario = Scenario::read(source, settings)?;
        scenario
            .stretch(scenario.planning.training_time())
            .map_err(|cause| ScenarioError::new(format_args!("plan.episodes: {cause}")))?;
        scenario.planning.tuning.explore = scenario.planning.explore;
        Ok(Some(Self { scenario: Arc::new(scenario), strategy }))
    }

    /// Trains a model under the scenario's ABR rules of index `rules`. `None` if it was stopped. `on_progress` is told
    /// the fraction that is done.
    pub(super) fn run(&self, rules: usize, stop: &CancellationToken, on_progress: impl FnMut(f64)) -> Option<Model> {
        let trial = Trial::new(
            Arc::clone(&self.scenario),
            self.strategy,
            rules,
            self.scenario.run.seed.wrapping_add(SEED_OFFSET),
        );
        Some(Model::join(
            sim::planners_at_the_end(&trial, stop, on_progress)?
                .iter()
                .flatten()
                .filter_map(|planner| planner.learnt()),
        ))
    }
}

/// Episodes, and the mean reward of those up to there since the point before.
pub(super) fn curve(model: &Model) -> Vec<(u32, f64)> {
    let (rewards, mut episodes) = (model.learning_curve(), 0);
    let point = |some: &[f64]| {
        episodes += some.len() as u32;
        (episodes, (some.iter().sum::<f64>() / some.len() as f64).round())
    };
    rewards.chunks(rewards.len().div_ceil(CURVE_POINTS).max(1)).map(point).collect()
}
