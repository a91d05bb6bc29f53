//! Folding events into a summary, in memory that does not grow with the length of a run.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::Duration;

use super::files::Files;
use super::meter::Meter;
use super::metric::rounded;
use super::summary::SCHEMA;
use super::{Failure, Figures, Metric, ResultsError, Row, RunInfo, Summary, Viewing};
use crate::event::{Ending, Event, Record, ViewingId};

/// Further causes are counted together.
const MAX_CAUSES: usize = 50;

/// Takes the events of one or more runs.
pub struct Recorder {
    runs: Vec<RunInfo>,
    open: HashMap<ViewingId, Meter>,
    tallies: BTreeMap<(u32, String), Tally>,
    failures: BTreeMap<String, Failure>,
    kept: Option<Vec<Viewing>>,
    files: Option<Files>,
    tallied: Tallied,
    latest_s: f64,
}

/// How far a run has got.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Tallied {
    /// Viewings under way.
    pub watching: u64,
    /// Those of them that are stalled.
    pub stalled: u64,
    /// Viewings that are over.
    pub ended: u64,
    /// Those of them that failed.
    pub failed: u64,
    /// Whether any picture began to move.
    pub played: bool,
    /// Players that have come.
    pub arrived: u64,
    /// Bytes of the segments fetched.
    pub bytes: u64,
}

#[derive(Default)]
struct Tally {
    viewings: u64,
    failed: u64,
    unstarted: u64,
    means: [Mean; Metric::COUNT],
    player_bitrates: BTreeMap<u32, Mean>,
}

/// Summed in millionths, so that the order in which viewings end, or shards are merged, cannot change a digit.
#[derive(Clone, Copy, Default)]
struct Mean {
    millionths: i128,
    count: u64,
}

impl Recorder {
    /// With `out`, the files are made at once and written as events come.
    pub fn new(runs: Vec<RunInfo>, out: Option<&Path>) -> Result<Self, ResultsError> {
        let files = out.map(|out| Files::create(out, &runs)).transpose()?;
        let (open, tallies, failures, tallied) = Default::default();
        let mut recorder = Self { runs, open, tallies, failures, kept: None, files, tallied, latest_s: 0.0 };
        recorder.checkpoint()?;
        Ok(recorder)
    }

    /// Keeps every viewing for [`Self::viewings`], which takes memory for each.
    pub fn keep_viewings(&mut self) {
        self.kept.get_or_insert_default();
    }

    /// Takes one event. Those of a viewing come in order, from its `Start` to its `End`.
    pub fn record(&mut self, record: &Record) -> Result<(), ResultsError> {
        let Record { time_s, id, event } = record;
        self.latest_s = self.latest_s.max(*time_s);
        self.files.iter_mut().try_for_each(|files| files.write_event(record))?;
        match event {
            Event::Start { url, abr, trace } => drop(self.open.insert(*id, Meter::new(*time_s, url, abr, trace))),
            Event::End(ending) => {
                if let Some(meter) = self.open.remove(id) {
                    self.count(meter.finish(*id, *time_s, ending.clone()))?;
                }
            }
            _ => self.open.get_mut(id).into_iter().for_each(|meter| meter.observe(*time_s, event)),
        }
        self.tallied.arrived += u64::from(id.viewing == 0 && matches!(event, Event::Start { .. }));
        self.tallied.played |= *event == Event::Play;
        if let Event::Segment(segment) = event {
            self.tallied.bytes = self.tallied.bytes.saturating_add(segment.bytes);
        }
        Ok(())
    }

    /// Ends the viewings that a killed run left open, at the time of its last event.
    pub fn end_open_viewings(&mut self) -> Result<(), ResultsError> {
        let mut ids: Vec<_> = self.open.keys().copied().collect();
        ids.sort_unstable();
        let time = Duration::try_from_secs_f64(self.latest_s).unwrap_or_default();
        ids.into_iter().try_for_each(|id| self.record(&Record::new(time, id, Event::End(Ending::Stopped))))?;
        self.latest_s = 0.0;
        Ok(())
    }

    /// Puts everything so far into the files, so that it survives the process.
    pub fn checkpoint(&mut self) -> Result<(), ResultsError> {
        let summary = self.files.as_ref().is_some_and(Files::summary_is_due).then(|| self.summary());
        self.files.iter_mut().try_for_each(|files| files.flush(summary.as_ref()))
    }

    /// Marks the runs as complete, and writes the last of the files.
    pub fn finish(&mut self) -> Result<Summary, ResultsError> {
        self.runs.iter_mut().for_each(|run| run.complete = true);
        let summary = self.summary();
        self.files.take().into_iter().try_for_each(|mut files| files.flush(Some(&summary)))?;
        Ok(summary)
    }

    /// The runs, for adding what is known only at their end.
    pub fn runs_mut(&mut self) -> &mut [RunInfo] {
        &mut self.runs
    }

    /// The viewings that are over, if they are kept.
    pub fn viewings(&self) -> &[Viewing] {
        self.kept.as_deref().unwrap_or_default()
    }

    /// The same, without a copy.
    pub fn into_viewings(self) -> Vec<Viewing> {
        self.kept.unwrap_or_default()
    }

    /// The counts so far.
    pub fn tallied(&self) -> Tallied {
        let stalled = self.open.values().filter(|meter| meter.is_stalled()).count() as u64;
        Tallied { watching: self.open.len() as u64, stalled, ..self.tallied }
    }

    fn summary(&self) -> Summary {
        let row = |((run, abr), tally): (&(u32, String), &Tally)| {
            let RunInfo { label, policy, engine, .. } = self.runs.get(*run as usize)?.clone();
            let mut figures = Figures::default();
            Metric::all().for_each(|metric| figures[metric] = tally.means[metric as usize].value());
            // Players of a replay never share a link.
            figures[Metric::Fairness] = fairness([tally]).filter(|_| engine != "replay");
            let (viewings, failed_viewings) = (tally.viewings, tally.failed);
            Some(Row {
                run: *run,
                label,
                policy,
                abr: abr.clone(),
                engine,
                runs: 1,
                viewings,
                failed_viewings,
                unstarted_viewings: tally.unstarted,
                figures,
            })
        };
        let with_fairness = |(run, info): (u32, &RunInfo)| {
            let rules: Vec<_> =
                self.tallies.iter().filter(|((own, _), _)| *own == run).map(|(_, tally)| tally).collect();
            RunInfo {
                fairness: (rules.len() > 1 && info.engine != "replay").then(|| fairness(rules)).flatten(),
                ..info.clone()
            }
        };
        let mut failures: Vec<_> = self.failures.values().cloned().collect();
        failures.sort_by_key(|failure| std::cmp::Reverse(failure.viewings));
        Summary {
            schema: SCHEMA,
            results: self.tallies.iter().filter_map(row).collect(),
            failures,
            warnings: self.runs.iter().flat_map(RunInfo::all_warnings).collect(),
            runs: (0..).zip(&self.runs).map(with_fairness).collect(),
        }
    }

    fn count(&mut self, viewing: Viewing) -> Result<(), ResultsError> {
        self.files.iter_mut().try_for_each(|files| files.write_viewing(&viewing))?;
        let tally = self.tallies.entry((viewing.id.run, viewing.abr.clone())).or_default();
        tally.viewings += 1;
        tally.unstarted += u64::from(viewing.figures[Metric::Startup].is_none());
        self.tallied.ended += 1;
        Metric::all().for_each(|metric| tally.means[metric as usize].add(viewing.figures[metric]));
        tally.player_bitrates.entry(viewing.id.player).or_default().add(viewing.figures[Metric::Bitrate]);
        if let Ending::Failed { cause, url, bad_input } = &viewing.ending {
            tally.failed += 1;
            self.tallied.failed += 1;
            let listed = self.failures.len() < MAX_CAUSES || self.failures.contains_key(cause);
            let cause = if listed { cause.clone() } else { "other causes".to_owned() };
            let new = Failure { cause: cause.clone(), viewings: 0, url: url.clone(), bad_input: *bad_input };
            let failure = self.failures.entry(cause).or_insert(new);
            failure.viewings += 1;
            failure.url = url.clone().min(std::mem::take(&mut failure.url));
        }
        self.kept.iter_mut().for_each(|kept| kept.push(viewing.clone()));
        Ok(())
    }
}

/// Jain's index over the players' mean bitrates.
fn fairness<'a>(tallies: impl IntoIterator<Item = &'a Tally>) -> Option<f64> {
    let bitrates = tallies.into_iter().flat_map(|tally| tally.player_bitrates.values()).filter_map(|mean| mean.value());
    let (count, sum, squares) =
        bitrates.fold((0.0, 0.0, 0.0), |(count, sum, squares), x| (count + 1.0, sum + x, squares + x * x));
    (squares > 0.0).then(|| rounded(sum * sum / (count * squares)))
}

impl Mean {
    fn add(&mut self, value: Option<f64>) {
        if let Some(value) = value {
            (self.millionths, self.count) =
                (self.millionths.saturating_add((value * 1e6).round() as i128), self.count + 1);
        }
    }

    fn value(self) -> Option<f64> {
        (self.count > 0).then(|| rounded(self.millionths as f64 / self.count as f64 / 1e6))
    }
}
