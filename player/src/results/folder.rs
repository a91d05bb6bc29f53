//! Reading a folder of results back.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use riffle_dash::ByteSize;
use riffle_net::file::FileError;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::RunInfo;
use super::files::{EVENTS, SUMMARY};
use super::summary::SCHEMA;
use crate::event::Record;

const MAX_SUMMARY: ByteSize = ByteSize::mib(512);
const MAX_LINE: ByteSize = ByteSize::mib(1);

/// A folder of results, as `--out` writes it.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    runs: Vec<RunInfo>,
}

impl Folder {
    /// The name of the page that the lab draws into such a folder.
    pub const REPORT: &str = "report.html";

    /// Whether `path` is a folder of results.
    pub fn is_at(path: &Path) -> bool {
        path.join(SUMMARY).is_file()
    }

    /// Opens a folder of results, and reads the list of its runs.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        #[derive(Deserialize)]
        struct Version {
            schema: u32,
        }
        #[derive(Deserialize)]
        struct Stored {
            runs: Vec<RunInfo>,
        }
        if !Self::is_at(path) {
            return Err(FileError::new(path, format_args!("this is not a folder of results: it has no {SUMMARY}")));
        }
        let folder = Self { path: path.to_owned(), runs: Vec::new() };
        match folder.read_summary::<Version>()?.schema {
            SCHEMA => Ok(Self { runs: folder.read_summary::<Stored>()?.runs, ..folder }),
            other => Err(FileError::new(
                &path.join(SUMMARY),
                format_args!("it has schema {other}, and this release reads schema {SCHEMA}"),
            )),
        }
    }

    /// Reads the fields of `summary.json` that `T` names.
    pub fn read_summary<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        let file = self.path.join(SUMMARY);
        let text =
            riffle_net::file::read_text(&file, MAX_SUMMARY).map_err(|error| FileError::new(&self.path, error))?;
        serde_json::from_str(&text).map_err(|error| FileError::new(&file, error))
    }

    /// The folder's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The runs that the folder holds.
    pub fn runs(&self) -> &[RunInfo] {
        &self.runs
    }

    /// Gives each event to `take`. The last line of a killed run may be cut short, and is then left out.
    pub fn read_events(&self, take: impl FnMut(Record) -> Result<(), FileError>) -> Result<(), FileError> {
        self.read_events_of(self.runs.len(), take)
    }

    pub(super) fn read_events_of(
        &self,
        runs: usize,
        take: impl FnMut(Record) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let killed = self.runs.iter().any(|run| !run.complete);
        let check = |record: &Record| {
            if (record.id.run as usize) < runs {
                Ok(())
            } else {
                Err(format!("{SUMMARY} has no run {}", record.id.run))
            }
        };
        read_lines(&self.path.join(EVENTS), MAX_LINE, killed, check, take)
    }
}

/// Gives each line of JSON that passes `check` to `take`. If its writer was `killed`, the last line may be cut short, and
/// is then left out.
pub fn read_lines<T: DeserializeOwned>(
    path: &Path,
    longest: ByteSize,
    killed: bool,
    check: impl Fn(&T) -> Result<(), String>,
    mut take: impl FnMut(T) -> Result<(), FileError>,
) -> Result<(), FileError> {
    let unreadable = |error| FileError::new(path, error);
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        if file.by_ref().take(longest.0).read_until(b'\n', &mut line).map_err(unreadable)? == 0 {
            break;
        }
        let value = match serde_json::from_slice(line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line)) {
            Ok(value) => check(&value).map(|()| value),
            Err(error) if line.trim_ascii().is_empty() || killed && error.is_eof() && !line.ends_with(b"\n") => {
                continue;
            }
            Err(error) => Err(error.to_string().replace(" at line 1 column", " at column")),
        };
        take(value.map_err(|cause| FileError::new(path, format_args!("line {number}: {cause}")))?)?;
    }
    Ok(())
}
