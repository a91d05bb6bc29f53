//! Reading a folder of results back.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use riffle_dash::ByteSize;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::files::{EVENTS, SUMMARY};
use super::summary::SCHEMA;
use super::{ResultsError, RunInfo};
use crate::event::Record;

const MAX_SUMMARY: ByteSize = ByteSize::mib(512);
const MAX_LINE: u64 = 1 << 20;

/// What `--out` wrote.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    runs: Vec<RunInfo>,
}

impl Folder {
    /// The name of the page that the lab draws into such a folder.
    pub const REPORT: &str = "report.html";

    /// Whether `path` is such a folder.
    pub fn is_at(path: &Path) -> bool {
        path.join(SUMMARY).is_file()
    }

    /// Reads what was run.
    pub fn open(path: &Path) -> Result<Self, ResultsError> {
        #[derive(Deserialize)]
        struct Version {
            schema: u32,
        }
        #[derive(Deserialize)]
        struct Stored {
            runs: Vec<RunInfo>,
        }
        if !Self::is_at(path) {
            return Err(ResultsError::new(path, format_args!("this is not a folder of results: it has no {SUMMARY}")));
        }
        let folder = Self { path: path.to_owned(), runs: Vec::new() };
        match folder.read_summary::<Version>()?.schema {
            SCHEMA => Ok(Self { runs: folder.read_summary::<Stored>()?.runs, ..folder }),
            other => Err(ResultsError::new(
                &path.join(SUMMARY),
                format_args!("it has schema {other}, and this release reads schema {SCHEMA}"),
            )),
        }
    }

    /// Reads the fields of `summary.json` that `T` names.
    pub fn read_summary<T: DeserializeOwned>(&self) -> Result<T, ResultsError> {
        let file = self.path.join(SUMMARY);
        let text =
            riffle_net::file::read_text(&file, MAX_SUMMARY).map_err(|error| ResultsError::new(&self.path, error))?;
        serde_json::from_str(&text).map_err(|error| ResultsError::new(&file, error))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The runs that it holds.
    pub fn runs(&self) -> &[RunInfo] {
        &self.runs
    }

    /// Gives each event to `take`. The last line of a killed run may be cut short, and is then left out.
    pub fn read_events(&self, take: impl FnMut(Record) -> Result<(), ResultsError>) -> Result<(), ResultsError> {
        self.read_events_of(self.runs.len(), take)
    }

    pub(super) fn read_events_of(
        &self,
        runs: usize,
        mut take: impl FnMut(Record) -> Result<(), ResultsError>,
    ) -> Result<(), ResultsError> {
        let path = self.path.join(EVENTS);
        let unreadable = |error| ResultsError::new(&path, error);
        let (mut file, mut line) = (BufReader::new(File::open(&path).map_err(unreadable)?), Vec::new());
        let killed = self.runs.iter().any(|run| !run.complete);
        for number in 1u64.. {
            line.clear();
            if file.by_ref().take(MAX_LINE).read_until(b'\n', &mut line).map_err(unreadable)? == 0 {
                break;
            }
            let cause = match serde_json::from_slice::<Record>(line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line)) {
                Ok(record) if record.id.run as usize >= runs => {
                    format!("{SUMMARY} has no run {}", record.id.run)
                }
                Ok(record) => {
                    take(record)?;
                    continue;
                }
                Err(error) if line.trim_ascii().is_empty() || killed && error.is_eof() && !line.ends_with(b"\n") => {
                    continue;
                }
                Err(error) => error.to_string().replace(" at line 1 column", " at column"),
            };
            return Err(ResultsError::new(&path, format_args!("line {number}: {cause}")));
        }
        Ok(())
    }
}
