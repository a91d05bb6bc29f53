//! Folding events into a summary, in memory that does not grow with the length of a run.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::Duration;

use riffle_net::file::FileError;

use super::{Failures, Files, Meter, Metric, Row, RunInfo, Summary, Tally, Viewing};
use crate::event::{Ending, Event, Record, ViewingId};

/// Folds the events of one or more runs into a summary, and writes their files.
pub struct Recorder {
    runs: Vec<RunInfo>,
    open: HashMap<ViewingId, Meter>,
    tallies: BTreeMap<(u32, String), Tally>,
    failures: Failures,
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
    /// Viewings under way that are stalled.
    pub stalled: u64,
    /// Viewings that are over.
    pub ended: u64,
    /// Viewings that have failed.
    pub failed: u64,
    /// Whether any picture began to move.
    pub played: bool,
    /// Players that have arrived.
    pub arrived: u64,
    /// Bytes of the segments fetched.
    pub bytes: u64,
}

impl Recorder {
    /// With `out`, the files are made at once and written as events come.
    pub fn new(runs: Vec<RunInfo>, out: Option<&Path>) -> Result<Self, FileError> {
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
    pub fn record(&mut self, record: &Record) -> Result<(), FileError> {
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
    pub fn end_open_viewings(&mut self) -> Result<(), FileError> {
        let mut ids: Vec<_> = self.open.keys().copied().collect();
        ids.sort_unstable();
        let time = Duration::try_from_secs_f64(self.latest_s).unwrap_or_default();
        ids.into_iter().try_for_each(|id| self.record(&Record::new(time, id, Event::End(Ending::Stopped))))?;
        self.latest_s = 0.0;
        Ok(())
    }

    /// Puts everything so far into the files, so that it survives the process.
    pub(crate) fn checkpoint(&mut self) -> Result<(), FileError> {
        let summary = self.files.as_ref().is_some_and(Files::summary_is_due).then(|| self.summary().to_json());
        self.files.iter_mut().try_for_each(|files| files.flush(summary.as_deref()))
    }

    /// Marks the runs as complete, and writes the last of the files.
    pub fn finish(&mut self) -> Result<Summary, FileError> {
        self.runs.iter_mut().for_each(|run| run.complete = true);
        let summary = self.summary();
        self.files.take().into_iter().try_for_each(|mut files| files.flush(Some(&summary.to_json())))?;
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

    /// As [`Self::viewings`], by value.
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
            let RunInfo { label, engine, .. } = self.runs.get(*run as usize)?.clone();
            let mut row = Row { run: *run, label, ..tally.row(abr, &engine) };
            // Players of a replay never share a link.
            row.figures[Metric::Fairness].take_if(|_| engine == "replay");
            Some(row)
        };
        let with_fairness = |(run, info): (u32, &RunInfo)| {
            let rules: Vec<_> =
                self.tallies.iter().filter(|((own, _), _)| *own == run).map(|(_, tally)| tally).collect();
            RunInfo {
                fairness: (rules.len() > 1 && info.engine != "replay").then(|| Tally::fairness(rules)).flatten(),
                ..info.clone()
            }
        };
        let runs = (0..).zip(&self.runs).map(with_fairness).collect();
        Summary::new(self.tallies.iter().filter_map(row).collect(), self.failures.list(), runs)
    }

    fn count(&mut self, viewing: Viewing) -> Result<(), FileError> {
        self.files.iter_mut().try_for_each(|files| files.write_viewing(&viewing))?;
        self.tallies.entry((viewing.id.run, viewing.abr.clone())).or_default().add(&viewing);
        self.failures.count(&viewing.ending);
        self.tallied.ended += 1;
        self.tallied.failed += u64::from(matches!(viewing.ending, Ending::Failed { .. }));
        self.kept.iter_mut().for_each(|kept| kept.push(viewing.clone()));
        Ok(())
    }
}
