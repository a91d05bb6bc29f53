//! A study's folder of results. `docs/formats.md` describes the files.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use riffle_dash::ByteSize;
use riffle_net::file::FileError;
use riffle_player::results::{Files, Folder, Metric, RunInfo, cell_of_text, read_lines};
use serde::Deserialize;

use super::comparison::Comparison;
use super::plan::Plan;
use crate::trial::{Finished, NodeUse, Outcome};

const OUTCOMES: &str = "runs.jsonl";
const TABLE: &str = "runs.csv";
/// The folder for the configurations of nginx and Varnish.
const RIVALS: &str = "rivals";
const MAX_LINE: ByteSize = ByteSize::mib(64);

/// A folder that is being written. Each trial is added whole, so a study that is killed keeps those that had ended.
pub(super) struct Archive {
    path: PathBuf,
    pub(super) files: Files,
    outcomes: File,
}

/// A folder that has been read.
pub(super) struct Stored {
    pub(super) folder: Folder,
    pub(super) info: RunInfo,
    pub(super) plan: Plan,
    pub(super) outcomes: Vec<Outcome>,
}

impl Archive {
    pub(super) fn create(path: &Path, plan: &Plan, info: &RunInfo) -> Result<Self, FileError> {
        let mut files = Files::create(path, std::slice::from_ref(info))?;
        let outcomes =
            File::create(path.join(OUTCOMES)).map_err(|error| FileError::new(&path.join(OUTCOMES), error))?;
        remove_configurations(&path.join(RIVALS))?;
        files.flush(Some(&Comparison::new(plan.clone(), info.clone(), Vec::new()).to_json()))?;
        Ok(Self { path: path.to_owned(), files, outcomes })
    }

    pub(super) fn add(&mut self, Finished { outcome, viewings, records }: &Finished) -> Result<(), FileError> {
        records.iter().try_for_each(|record| self.files.write_event(record))?;
        viewings.iter().try_for_each(|viewing| self.files.write_viewing(viewing))?;
        self.files.flush(None)?;
        self.add_outcome(outcome)
    }

    pub(super) fn add_outcome(&mut self, outcome: &Outcome) -> Result<(), FileError> {
        for (name, text) in configurations(outcome) {
            let file = self.path.join(RIVALS).join(format!("run-{}-{name}", outcome.run));
            let written = fs::create_dir_all(self.path.join(RIVALS)).and_then(|()| fs::write(&file, text));
            written.map_err(|error| FileError::new(&file, error))?;
        }
        let line = serde_json::to_string(outcome).expect("every key is a string") + "\n";
        self.outcomes.write_all(line.as_bytes()).map_err(|error| FileError::new(&self.path.join(OUTCOMES), error))
    }

    pub(super) fn close(mut self, comparison: &Comparison) -> Result<(), FileError> {
        let table = self.path.join(TABLE);
        write_table(&table, comparison).map_err(|error| FileError::new(&table, error))?;
        self.files.flush(Some(&comparison.to_json()))
    }
}

impl Stored {
    /// `None` if the folder is not the lab's.
    pub(super) fn open(folder: Folder) -> Result<Option<Self>, FileError> {
        #[derive(Deserialize)]
        struct Document {
            scenario: Option<Plan>,
        }
        let Some(plan) = folder.read_summary::<Document>()?.scenario else { return Ok(None) };
        let info = folder.runs().first().filter(|_| plan.is_sound());
        let info =
            info.ok_or_else(|| FileError::new(folder.path(), "its summary describes no possible scenario"))?.clone();
        let outcomes = read_outcomes(&folder.path().join(OUTCOMES), &plan, info.complete)?;
        Ok(Some(Self { folder, info, plan, outcomes }))
    }
}

fn configurations(outcome: &Outcome) -> impl Iterator<Item = (&String, &String)> {
    outcome.rival.iter().flat_map(|rival| &rival.configurations)
}

fn is_configuration(name: &str) -> bool {
    let stem = name.strip_suffix(".conf").or(name.strip_suffix(".vcl"));
    stem.is_some_and(|stem| stem.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)))
}

/// Those of an earlier study would be taken for this one's.
fn remove_configurations(folder: &Path) -> Result<(), FileError> {
    let is_ours = |name: &str| name.strip_prefix("run-").is_some_and(is_configuration);
    let files = folder.read_dir().into_iter().flatten().flatten();
    files
        .filter(|old| is_ours(&old.file_name().to_string_lossy()))
        .try_for_each(|old| fs::remove_file(old.path()).map_err(|error| FileError::new(&old.path(), error)))
}

fn read_outcomes(path: &Path, plan: &Plan, complete: bool) -> Result<Vec<Outcome>, FileError> {
    let mut outcomes = Vec::new();
    let trials: Vec<_> = plan.trials().collect();
    let fits = |Outcome { run, nodes, ways_kbps, turns, .. }: &Outcome| {
        let Some(point) = trials.get(*run as usize).map(|(combination, _)| &plan.points[combination.point]) else {
            return false;
        };
        let lengths = |node: &NodeUse| [node.requests.len(), node.hits.len(), node.held_bytes.len()];
        let by_class =
            nodes.iter().flat_map(lengths).chain([turns.len()]).all(|length| length == point.classes_kbps.len());
        by_class && (nodes.len(), ways_kbps.len()) == (point.nodes.len(), 2 * point.links.len())
    };
    let check = |outcome: &Outcome| {
        let is_sound = fits(outcome) && configurations(outcome).all(|(name, _)| is_configuration(name));
        is_sound.then_some(()).ok_or_else(|| "the run is not one of this scenario's".to_owned())
    };
    read_lines(path, MAX_LINE, !complete, check, |outcome| {
        outcomes.push(outcome);
        Ok(())
    })?;
    Ok(outcomes)
}

fn write_table(path: &Path, Comparison { plan, outcomes, .. }: &Comparison) -> Result<(), csv::Error> {
    let (mut table, trials) = (csv::Writer::from_path(path)?, plan.trials().collect::<Vec<_>>());
    let mut keys: Vec<_> = plan.points.iter().flat_map(|point| &point.swept).map(|(key, _)| key.as_str()).collect();
    keys.sort_unstable();
    keys.dedup();
    let leading = ["run", "seed", "viewings", "failed_viewings", "policy", "abr", "engine"];
    table.write_record(
        leading
            .into_iter()
            .chain(keys.iter().copied())
            .chain(Metric::all().map(|metric| metric.name() as &str))
            .map(cell_of_text),
    )?;
    for Outcome { run, seed, means, .. } in outcomes {
        let swept = &plan.points[trials[*run as usize].0.point].swept;
        let values = keys.iter().map(|key| swept.iter().find(|(own, _)| own == key).map_or("", |(_, value)| value));
        let counts = [u64::from(*run), *seed, means.viewings, means.failed_viewings].map(|count| count.to_string());
        let texts = [means.policy.as_deref().unwrap_or_default(), &means.abr, &means.engine].into_iter().chain(values);
        let figures =
            Metric::all().map(|metric| means.figures[metric].map(|value| value.to_string()).unwrap_or_default());
        table.write_record(counts.into_iter().chain(texts.map(cell_of_text)).chain(figures))?;
    }
    Ok(table.flush()?)
}
