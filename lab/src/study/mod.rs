//! A study: a scenario at each point of a sweep, with each policy and rule, over several seeds.

mod archive;
mod comparison;
mod detail;
mod merge;
mod parallel;
mod plan;
mod statistics;
mod training;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use riffle_net::BoxError;
use riffle_net::file::FileError;
use riffle_placement::planning::Model;
use riffle_player::results::RunInfo;
use riffle_player::swarm::Shard;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use self::archive::Archive;
pub use self::comparison::Comparison;
pub(crate) use self::detail::Detail;
pub(crate) use self::plan::Point;
use self::plan::{Combination, MAX_TRIALS, Plan};
use self::training::Training;
use crate::scenario::{Engine, Scenario, ScenarioError, Setting, Source};
use crate::sim;
use crate::testbed::netns::{self, Job};
use crate::testbed::{Budget, Installed, sockets};
use crate::trial::{Finished, Preloaded, Trial};

/// A study that has been checked, and is ready to [`run`](Self::run).
pub struct Study {
    plan: Plan,
    /// The setup of each point of the sweep.
    setups: Vec<Setup>,
    options: Options,
}

/// How to run a study. Nothing here changes a figure.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The folder for the results.
    pub out: Option<PathBuf>,
    /// Whether `events.jsonl` and `segments.csv` get every run, and not only the first of each combination.
    pub all_events: bool,
    /// The part of the runs to do.
    pub shard: Option<Shard>,
    /// How many simulations run at once, if not one for each core.
    pub threads: Option<usize>,
    /// The `riffle` binary for the `netns` engine, if it is not this program.
    pub program: Option<PathBuf>,
}

/// How far a study has got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Runs that are over, and the part of the one under way.
    pub done: f64,
    /// The number of runs in the study.
    pub total: usize,
    /// Whether these are the trainings that come before the runs.
    pub training: bool,
}

/// Why a study could not go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StudyError {
    /// The folder for the results cannot be used.
    #[error(transparent)]
    Folder(FileError),
    /// A run could not be carried out or written down.
    #[error("{0}")]
    Run(BoxError),
}

struct Setup {
    scenario: Arc<Scenario>,
    settings: Vec<Setting>,
    budget: Option<Budget>,
    rivals: Vec<Installed>,
    training: Option<Training>,
    /// The model that the training has given for each rule.
    models: Vec<Arc<Model>>,
    /// For each policy, the caches' first contents, worked out when first needed.
    preloaded: Vec<OnceLock<Option<Arc<Preloaded>>>>,
}

/// One trial of the plan: its number, its combination, and how many runs of that come before it.
type Slot = (u32, (Combination, u32));

impl Study {
    /// Reads the scenario at every point of the sweep, so that no mistake waits for its turn.
    pub fn new(source: Source, settings: &[Setting], options: Options) -> Result<Self, ScenarioError> {
        let (mut points, mut setups) = (Vec::new(), Vec::new());
        for chosen in Setting::points(settings)? {
            let scenario = Scenario::read(&source, &chosen)?;
            let refusal = |cause| ScenarioError::new(format_args!("{}: {cause}", source.name));
            let budget = Budget::of(&scenario).map_err(refusal)?;
            let rivals = Installed::for_scenario(&scenario).map_err(refusal)?;
            let values = |swept: bool| {
                let own = chosen.iter().zip(settings).filter(|(_, all)| (all.values.len() > 1) == swept);
                own.map(|(one, _)| (one.key.clone(), one.values[0].clone())).collect()
            };
            points.push(Point::of(&scenario, values(true), values(false), budget.as_ref().map(|budget| budget.speed)));
            if scenario.planning.preload {
                crate::region::check_size(&scenario)
                    .map_err(|cause| ScenarioError::new(format_args!("{}: plan.preload: {cause}", source.name)))?;
            }
            let training = Training::of(&scenario, &source, &chosen)?;
            let preloaded = vec![OnceLock::new(); scenario.run.strategies.len()];
            setups.push(Setup {
                scenario: Arc::new(scenario),
                preloaded,
                settings: chosen,
                budget,
                rivals,
                training,
                models: Vec::new(),
            });
        }
        let plan = Plan { sources: vec![source], points };
        if plan.trial_count() > MAX_TRIALS {
            return Err(ScenarioError::new(format_args!(
                "there are {} runs, over the limit of {MAX_TRIALS}",
                plan.trial_count()
            )));
        }
        Ok(Self { plan, setups, options })
    }

    /// About how long its runs with real proxies take; zero if it has none.
    pub fn wall_time(&self) -> Duration {
        self.slots()
            .iter()
            .filter_map(|(_, (combination, _))| Some(self.setups[combination.point].budget.as_ref()?.wall_time))
            .sum()
    }

    /// Runs it on the calling thread and on others of its own. After `stop` it returns what it has.
    pub fn run(
        mut self,
        stop: &CancellationToken,
        mut on_progress: impl FnMut(Progress),
    ) -> Result<Comparison, StudyError> {
        let (slots, mut info, mut outcomes) = (self.slots(), self.describe(), Vec::new());
        let archive = self.options.out.as_deref().map(|out| Archive::create(out, &self.plan, &info));
        let mut archive = archive.transpose().map_err(StudyError::Folder)?;
        self.train(stop, &mut on_progress).map_err(StudyError::Run)?;
        let mut take = |finished: Option<Finished>| {
            archive.iter_mut().zip(&finished).try_for_each(|(archive, finished)| archive.add(finished))?;
            outcomes.extend(finished.map(|finished| finished.outcome));
            Ok::<_, BoxError>(outcomes.len())
        };
        let mut show = |done: f64| on_progress(Progress { done, total: slots.len(), training: false });
        let is_simulated = |(_, (combination, _)): &Slot| self.setups[combination.point].budget.is_none();
        let threads = self.options.threads.or(std::thread::available_parallelism().ok().map(usize::from)).unwrap_or(1);
        let mut done = 0;
        for batch in slots.chunk_by(|a, b| is_simulated(a) && is_simulated(b)).take_while(|_| !stop.is_cancelled()) {
            let result = if is_simulated(&batch[0]) {
                let simulate = |slot: &Slot| (!stop.is_cancelled()).then(|| sim::run(&self.trial(*slot), stop))?;
                parallel::in_order(batch, threads, simulate, |finished| take(finished).map(|done| show(done as f64)))
            } else {
                self.run_for_real(batch[0], stop, |part| show(done as f64 + part)).and_then(&mut take).map(drop)
            };
            result.map_err(StudyError::Run)?;
            done += batch.len();
        }

        (info.complete, info.partial) = (true, outcomes.len() < slots.len());
        info.warnings.extend(
            info.partial.then(|| format!("the study was stopped after {} of {} runs", outcomes.len(), slots.len())),
        );
        info.warnings.extend(info.shard.map(riffle_player::swarm::Shard::warning));
        if self.setups.iter().any(|setup| setup.scenario.run.engine == Engine::Netns && setup.scenario.has_delays()) {
            info.warnings.push("the netns engine limits rates only, and left out the scenario's delays".to_owned());
        }
        let comparison = Comparison::new(self.plan, info, outcomes);
        archive
            .into_iter()
            .try_for_each(|archive| archive.close(&comparison))
            .map_err(|error| StudyError::Run(error.into()))?;
        Ok(comparison)
    }

    /// Trains the models of `predictive-ripple`, and saves each beside the results.
    fn train(&mut self, stop: &CancellationToken, mut on_progress: impl FnMut(Progress)) -> Result<(), BoxError> {
        let rules_to_train = |setup: &Setup| setup.training.as_ref().map_or(0, |_| setup.scenario.run.rules.len());
        let (total, mut done) = (self.setups.iter().map(rules_to_train).sum(), 0);
        for (setup, point) in self.setups.iter_mut().zip(&mut self.plan.points) {
            for (training, rules) in
                setup.training.iter().flat_map(|training| (0..point.rules.len()).map(move |rules| (training, rules)))
            {
                let show = |part| on_progress(Progress { done: f64::from(done) + part, total, training: true });
                let Some(model) = training.run(rules, stop, show) else { return Ok(()) };
                done += 1;
                let name = if total == 1 { "model.json".to_owned() } else { format!("model-{done}.json") };
                if let Some(file) = self.options.out.as_ref().map(|out| out.join(name)) {
                    std::fs::write(&file, model.to_json()).map_err(|error| FileError::new(&file, error))?;
                }
                point.learning_curves.push(training::curve(&model));
                setup.models.push(Arc::new(model));
            }
        }
        Ok(())
    }

    /// The trials that this shard runs.
    fn slots(&self) -> Vec<Slot> {
        let is_own = |(number, _): &Slot| self.options.shard.is_none_or(|shard| shard.owns(*number));
        (0..).zip(self.plan.trials()).filter(is_own).collect()
    }

    /// Shards know each other by a hash of what they were asked, whatever the file's path or the machine's speed.
    fn describe(&self) -> RunInfo {
        let (first, asked) = (&self.plan.points[0], self.plan.points.iter().map(|point| (&point.swept, &point.fixed)));
        let mut info = RunInfo::new(&first.engine, first.seed, 0);
        info.workload = format!(
            "{:016x}",
            xxh3_64(format!("{:?}", (&self.plan.sources[0].text, asked.collect::<Vec<_>>())).as_bytes())
        );
        info.shard = self.options.shard.filter(|shard| shard.count() > 1);
        info
    }

    fn trial(&self, (number, (Combination { point, rules, policy }, repeat)): Slot) -> Trial {
        let scenario = &self.setups[point].scenario;
        let mut trial = Trial::new(
            Arc::clone(scenario),
            scenario.run.strategies[policy],
            rules,
            scenario.run.seed.wrapping_add(repeat.into()),
        );
        (trial.number, trial.logged) = (number, self.options.out.is_some() && (repeat == 0 || self.options.all_events));
        trial.preloaded.clone_from(
            self.setups[point].preloaded[policy].get_or_init(|| Preloaded::of(scenario, trial.strategy).map(Arc::new)),
        );
        self.setups[point].models.get(rules).inspect(|model| trial.set_model(model));
        trial
    }

    fn run_for_real(
        &self,
        slot: Slot,
        stop: &CancellationToken,
        mut on_progress: impl FnMut(f64),
    ) -> Result<Option<Finished>, BoxError> {
        let (trial, Combination { point, rules, policy }) = (self.trial(slot), slot.1.0);
        let Setup { scenario, settings, budget, rivals, .. } = &self.setups[point];
        let &Budget { speed, wall_time } = budget.as_ref().expect("an engine with real bytes has a budget");
        let on_progress = |time: Duration| on_progress(time.div_duration_f64(wall_time * speed).min(0.99));
        if scenario.run.engine == Engine::Sockets {
            let rival = rivals.iter().find(|installed| Some(installed.rival) == trial.strategy.rival());
            return sockets::run(trial, rival, speed, stop, on_progress);
        }
        let job = Job {
            source: self.plan.sources[0].clone(),
            settings: settings.clone(),
            strategy: policy,
            rules,
            seed: trial.seed,
            speed,
            model: trial.model().cloned(),
        };
        netns::run(
            &trial,
            &job,
            &self.options.program.clone().map_or_else(std::env::current_exe, Ok)?,
            stop,
            on_progress,
        )
    }
}
