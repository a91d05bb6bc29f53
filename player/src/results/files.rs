//! Writing a folder of results. `docs/formats.md` describes the files.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use riffle_net::file::FileError;

use super::{Folder, Metric, RunInfo, Viewing};
use crate::event::{Ending, Event, Record, SegmentEvent, ViewingId};

pub(super) const SUMMARY: &str = "summary.json";
pub(super) const EVENTS: &str = "events.jsonl";
const SEGMENTS: &str = "segments.csv";
const VIEWINGS: &str = "viewings.csv";
const SUMMARY_INTERVAL: Duration = Duration::from_secs(2);

const SEGMENT_COLUMNS: &str = "run,player,viewing,time_s,kind,number,level,bitrate_kbps,duration_s,bytes,first_byte_s,\
                               download_s,buffer_s,latency_s,cache,served_by,url";
const VIEWING_COLUMNS: &str = "run,player,viewing,url,abr,trace,outcome,cause,start_s,played_s,segments";

/// The files of a folder, but for its report. The folder is locked until this is dropped.
pub struct Files {
    folder: PathBuf,
    events: Lines,
    segments: Lines,
    viewings: Lines,
    summarized: Option<Instant>,
    _lock: File,
}

/// A file that is given whole lines only, so a killed run seldom leaves half of one.
struct Lines {
    path: PathBuf,
    file: BufWriter<File>,
}

impl Files {
    /// Earlier results in the folder are replaced, unless another run or shard needs them.
    pub fn create(folder: &Path, runs: &[RunInfo]) -> Result<Self, FileError> {
        let lock = fs::create_dir_all(folder)
            .and_then(|()| File::open(folder))
            .map_err(|error| FileError::new(folder, error))?;
        // Not every network file system has locks, and their lack is no reason to refuse.
        let in_use = matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock));
        let is_sibling = |old: &RunInfo| {
            let part = |run: &RunInfo| run.shard.map(|shard| shard.remainder());
            runs.iter().any(|new| new.workload == old.workload && part(new).zip(part(old)).is_some_and(|(a, b)| a != b))
        };
        if in_use || Folder::open(folder).is_ok_and(|old| old.runs().iter().any(is_sibling)) {
            return Err(FileError::new(
                folder,
                "another run or shard has its results here; give each a folder of its own",
            ));
        }
        // An old report would be taken for this run's if this one is killed.
        let _ = fs::remove_file(folder.join(Folder::REPORT));
        let mut files = Self {
            folder: folder.to_owned(),
            events: Lines::create(folder.join(EVENTS))?,
            segments: Lines::create(folder.join(SEGMENTS))?,
            viewings: Lines::create(folder.join(VIEWINGS))?,
            summarized: None,
            _lock: lock,
        };
        files.segments.write_row(SEGMENT_COLUMNS.split(','))?;
        files.viewings.write_row(VIEWING_COLUMNS.split(',').chain(own_metrics().map(Metric::name)))?;
        Ok(files)
    }

    /// Adds to `events.jsonl`, and to `segments.csv` if the event is a segment.
    pub fn write_event(&mut self, record: &Record) -> Result<(), FileError> {
        let mut line = serde_json::to_vec(record).expect("every key is a string");
        line.push(b'\n');
        self.events.write(&line)?;
        let Event::Segment(segment) = &record.event else { return Ok(()) };
        let SegmentEvent {
            kind,
            number,
            level,
            bitrate_kbps,
            duration_s,
            bytes,
            first_byte_s,
            download_s,
            buffer_s,
            ..
        } = **segment;
        let leading = [record.time_s.to_string(), kind.as_str().to_owned(), number.to_string(), level.to_string()];
        let numbers =
            [bitrate_kbps, duration_s, bytes as f64, first_byte_s, download_s, buffer_s].map(Some).into_iter();
        let texts = [&*segment.cache, &segment.served_by, &segment.url].map(cell_of_text);
        self.segments
            .write_row(ids(record.id).chain(leading).chain(numbers.chain([segment.latency_s]).map(cell)).chain(texts))
    }

    /// Adds to `viewings.csv`.
    pub fn write_viewing(&mut self, viewing: &Viewing) -> Result<(), FileError> {
        let cause = if let Ending::Failed { cause, .. } = &viewing.ending { cause } else { "" };
        let texts = [&viewing.url, &viewing.abr, &viewing.trace, viewing.ending.name(), cause].map(cell_of_text);
        let numbers = [viewing.start_s, viewing.played_s, viewing.segments as f64].map(Some).into_iter();
        let numbers = numbers.chain(own_metrics().map(|metric| viewing.figures[metric]));
        self.viewings.write_row(ids(viewing.id).chain(texts).chain(numbers.map(cell)))
    }

    /// Appends the events and viewings of another folder of `runs` runs, numbering each run as `renumber` says.
    pub fn copy_from(
        &mut self,
        folder: &Folder,
        runs: u32,
        renumber: impl Fn(u32) -> Option<u32>,
    ) -> Result<(), FileError> {
        folder.read_events_of(runs as usize, |mut record| {
            let Some(run) = renumber(record.id.run) else { return Ok(()) };
            record.id.run = run;
            self.write_event(&record)
        })?;
        let path = folder.path().join(VIEWINGS);
        let unreadable = |error| FileError::new(&path, error);
        for row in csv::ReaderBuilder::new().flexible(true).from_path(&path).map_err(unreadable)?.records() {
            let row = row.map_err(unreadable)?;
            if let Some(run) = row.get(0).and_then(|run| renumber(run.parse().ok()?)) {
                self.viewings.write_row([run.to_string().as_str()].into_iter().chain(row.iter().skip(1)))?;
            }
        }
        Ok(())
    }

    pub(super) fn summary_is_due(&self) -> bool {
        self.summarized.is_none_or(|last| last.elapsed() >= SUMMARY_INTERVAL)
    }

    /// Writes out what is pending, and replaces `summary.json` if its text is given.
    pub fn flush(&mut self, summary: Option<&str>) -> Result<(), FileError> {
        for lines in [&mut self.events, &mut self.segments, &mut self.viewings] {
            lines.file.flush().map_err(|error| FileError::new(&lines.path, error))?;
        }
        let Some(summary) = summary else { return Ok(()) };
        self.summarized = Some(Instant::now());
        // A reader never sees half a document.
        let (partial, path) = (self.folder.join(".summary.partial"), self.folder.join(SUMMARY));
        fs::write(&partial, summary)
            .and_then(|()| fs::rename(partial, &path))
            .map_err(|error| FileError::new(&path, error))
    }
}

impl Lines {
    fn create(path: PathBuf) -> Result<Self, FileError> {
        let file = File::create(&path).map_err(|error| FileError::new(&path, error))?;
        Ok(Self { path, file: BufWriter::with_capacity(64 * 1024, file) })
    }

    fn write_row(&mut self, cells: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<(), FileError> {
        let mut line = Vec::new();
        let written = csv::WriterBuilder::new().buffer_capacity(512).from_writer(&mut line).write_record(cells);
        written.expect("writing to memory cannot fail");
        self.write(&line)
    }

    fn write(&mut self, line: &[u8]) -> Result<(), FileError> {
        self.file.write_all(line).map_err(|error| FileError::new(&self.path, error))
    }
}

fn own_metrics() -> impl Iterator<Item = Metric> {
    Metric::all()
        .filter(|metric| !matches!(metric, Metric::Fairness | Metric::OriginLoad | Metric::OriginTrafficPercent))
}

fn ids(id: ViewingId) -> impl Iterator<Item = String> {
    [id.run, id.player, id.viewing].into_iter().map(|number| number.to_string())
}

fn cell(number: Option<f64>) -> String {
    number.map(|number| number.to_string()).unwrap_or_default()
}

/// Text for a CSV file. A spreadsheet would run text that starts like a formula, and servers choose some of this text.
pub fn cell_of_text(value: &str) -> String {
    let guard = if value.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{guard}{}", riffle_dash::text::printable(value))
}
