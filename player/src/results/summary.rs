//! The document that `--json` prints and `summary.json` holds.

use serde::{Deserialize, Serialize};

use super::{Figures, Metric};
use crate::swarm::Shard;

pub(super) const SCHEMA: u32 = 1;
/// Beyond this, timers are late enough to change what an ABR rule measures.
const MAX_LAG_MS: u64 = 50;
const MAX_CPU_SHARE: f64 = 0.9;

/// The results of one run, or of several side by side.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The version of this document and of the files beside it.
    pub schema: u32,
    /// A row for each run and ABR rule.
    pub results: Vec<Row>,
    /// Why viewings failed, the most common cause first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<Failure>,
    /// Reasons to doubt the figures.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// A description of each run.
    pub runs: Vec<RunInfo>,
}

/// The means over the viewings of one run and rule.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Row {
    /// The index of the row's run in [`Summary::runs`].
    #[serde(skip)]
    pub run: u32,
    /// The run's name, where several are compared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// The caches' policy, where it is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    /// The ABR rule.
    pub abr: String,
    /// `sockets`, `sim`, `netns` or `replay`.
    pub engine: String,
    /// The number of runs averaged.
    pub runs: u32,
    /// The number of viewings, failed ones included.
    pub viewings: u64,
    /// The number of viewings that failed.
    pub failed_viewings: u64,
    /// The number of viewings that ended, failed or not, before their first picture.
    pub unstarted_viewings: u64,
    /// Each metric's mean over the viewings.
    #[serde(flatten)]
    pub figures: Figures,
    /// Half the width of each mean's 95% confidence interval, where there are several runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ci95: Option<Figures>,
    /// For each level of the ladder from 0, its share of the time played or stalled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub level_percent: Vec<f64>,
}

/// Viewings that failed in the same way.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    /// The reason that these viewings share.
    pub cause: String,
    /// The number of viewings that failed for this reason.
    pub viewings: u64,
    /// The URL of one of the requests that failed.
    pub url: String,
    /// Whether the manifest is at fault.
    pub bad_input: bool,
}

/// The description of one run.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunInfo {
    /// The run's name, where several are compared.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// `sockets`, `sim`, `netns` or `replay`.
    pub engine: String,
    /// The seed of the run's random draws.
    pub seed: u64,
    /// The players of the whole workload.
    pub players: u32,
    /// A hash of the workload, by which its shards know each other.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub workload: String,
    /// The part of the workload, if not all of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<Shard>,
    /// Whether the run reached its end. It stays false if the run was killed.
    pub complete: bool,
    /// Whether it was put together from a killed run, or from too few shards.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
    /// The shards that it lacks, counted from 0.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing_shards: Vec<u32>,
    /// With several rules, Jain's index over the players of all of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fairness: Option<f64>,
    /// How the machine coped; of shards, the one that coped worst.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<Machine>,
    /// Reasons to doubt its figures.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// How the players' process coped.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Machine {
    /// How late the process's timers were, in ms at the 99th percentile.
    pub lag_p99_ms: u64,
    /// Seconds of CPU time for each second of the run.
    pub cores_used: f64,
    /// The number of worker threads.
    pub threads: usize,
}

impl Machine {
    /// Whether the players may have measured the machine, and not the network.
    pub fn is_overloaded(&self) -> bool {
        self.lag_p99_ms > MAX_LAG_MS || self.cores_used > MAX_CPU_SHARE * self.threads as f64
    }
}

impl Summary {
    /// A summary, whose warnings are gathered from its runs.
    pub fn new(results: Vec<Row>, failures: Vec<Failure>, runs: Vec<RunInfo>) -> Self {
        Self {
            schema: SCHEMA,
            results,
            failures,
            warnings: runs.iter().flat_map(RunInfo::all_warnings).collect(),
            runs,
        }
    }
    /// The document, with a line end.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key is a string") + "\n"
    }
}

impl Row {
    /// A figure with its interval, for people.
    pub fn shown(&self, metric: Metric, signed: bool) -> String {
        let Some(value) = self.figures[metric] else { return "-".to_owned() };
        let interval = self.ci95.and_then(|ci95| ci95[metric]).map(|half| format!(" ±{}", metric.format(half)));
        format!(
            "{}{}{}",
            if signed && value >= 0.0 { "+" } else { "" },
            metric.format(value),
            interval.unwrap_or_default()
        )
    }
    /// The row's name: whatever sets it apart from the other rows of `summary`.
    pub fn name(&self, summary: &Summary) -> String {
        let mixed = summary.results.iter().any(|other| other.abr != self.abr);
        match self.label.as_ref().or(self.policy.as_ref()) {
            Some(run) if mixed => format!("{run}, {}", self.abr),
            Some(run) => run.clone(),
            None => self.abr.clone(),
        }
    }
}

/// For each level, its title and each row's share of the time.
pub fn time_at_levels<'a>(rows: impl Iterator<Item = &'a Row> + Clone) -> Vec<(String, Vec<String>)> {
    let count = rows.clone().map(|row| row.level_percent.len()).max().unwrap_or(0);
    let line =
        |level: usize| rows.clone().map(|row| format!("{:.1}", row.level_percent.get(level).unwrap_or(&0.0))).collect();
    (0..count).map(|level| (format!("Time at level {level} (%)"), line(level))).collect()
}

impl RunInfo {
    /// A run that has yet to start.
    pub fn new(engine: &str, seed: u64, players: u32) -> Self {
        Self {
            label: None,
            engine: engine.to_owned(),
            seed,
            players,
            workload: String::new(),
            shard: None,
            complete: false,
            partial: false,
            missing_shards: Vec::new(),
            fairness: None,
            machine: None,
            warnings: Vec::new(),
        }
    }

    fn all_warnings(&self) -> impl Iterator<Item = String> {
        let machine = self.machine.filter(Machine::is_overloaded).map(|Machine { lag_p99_ms, cores_used, threads }| {
            format!(
                "the machine, not the network, may have shaped this result: scheduling lag was {lag_p99_ms} ms (99th \
                 percentile) and {cores_used:.2} of {threads} cores were busy; use fewer players, lower rates or --shard"
            )
        });
        let prefix = self.label.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        self.warnings.iter().cloned().chain(machine).map(move |warning| format!("{prefix}{warning}"))
    }
}
