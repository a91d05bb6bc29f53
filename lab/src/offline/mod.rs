//! Solving a scenario's placement once, and not round by round.

mod central;
mod layered;
mod preloaded;
mod tables;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use riffle_placement::layered::Method;
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

pub(crate) use self::layered::check_size;
pub(crate) use self::preloaded::{Preloaded, Shelf};
use crate::scenario::{Scenario, ScenarioError, Setting, Source};

const LAYERED: [&str; 3] = ["ic", "femtocaching", "lcc"];

/// What to solve in a scenario. All but the first two are for `ic`, `lcc` and `femtocaching` alone.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Question {
    /// If none, all that suit the catalogue.
    pub policies: Vec<String>,
    /// Keys to override.
    pub settings: Vec<Setting>,
    /// A table of each video's layer sizes, in place of the catalogue.
    pub sizes: Option<PathBuf>,
    /// A table of requests by operator, video and quality, in place of the scenario's demand.
    pub demand: Option<PathBuf>,
    /// The share of the videos, the most popular, that are withdrawn after placing. The others move up, and as many new
    /// ones come last.
    pub aged: f64,
    /// The routers whose caches fail after placing.
    pub failed: Vec<String>,
}

/// What one policy would place where.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Placement {
    /// The policy.
    pub policy: &'static str,
    /// The mean reward of a request for `ripple-classic`, the mean delay in ns/bit for `dascache` and `dacplace`, and
    /// the mean delivery delay in seconds for the others.
    pub objective: f64,
    /// No placement is better than this.
    pub bound: f64,
    /// Of CPU, to solve the model.
    pub seconds: f64,
    /// The solver, and the constraints that it kept.
    pub solver: String,
    /// The router that would plan, for a central planner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root: Option<Arc<str>>,
    /// The segments or layers that it chose among.
    pub candidates: usize,
    /// The F of `lcc`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub f: Option<f64>,
    /// Of a layered problem, over all its viewers.
    #[serde(flatten)]
    pub delivery: Option<Delivery>,
    /// What each router would hold.
    pub nodes: Vec<NodePlan>,
    #[serde(skip)]
    problem: Option<riffle_placement::solver::Problem>,
}

/// How viewers of layered video are served.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The mean delivery delay.
    pub delay_s: f64,
    /// What it would be under `ic`, with no cooperation.
    pub alone_delay_s: f64,
    /// What it would be with no caches.
    pub uncached_delay_s: f64,
    /// The bytes that come from caches.
    pub hit_percent: f64,
}

/// One router's part of a [`Placement`].
#[derive(Default, Serialize)]
#[non_exhaustive]
pub struct NodePlan {
    /// Its name.
    pub name: Arc<str>,
    /// Its room.
    pub capacity_bytes: u64,
    /// Each bitrate in kbit/s, with its bytes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bitrates: Vec<(f64, u64)>,
    /// The paths of its segments at the origins.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<String>,
    /// Of a layered problem, over its own viewers.
    #[serde(flatten)]
    pub delivery: Option<Delivery>,
    /// The bytes of each layer, from the base up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub layer_bytes: Vec<u64>,
    /// Each video of which it holds anything, with those layers, counted from 1.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub videos: Vec<(Arc<str>, Vec<u8>)>,
}

impl Placement {
    /// For each policy, and for a central one each root.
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

/// With the seconds of CPU that it took.
fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let now = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let (started, result) = (now(), work());
    (result, (now() - started).as_secs_f64())
}
