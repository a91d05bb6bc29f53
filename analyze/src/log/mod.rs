//! Reading one log, in any format, as requests.

mod array;
mod combined;
mod fields;
mod format;
mod json;
mod lines;
mod request;
mod table;
mod time;

use std::io::Read;

use riffle_dash::text::printable;
use serde::Serialize;

pub use self::fields::Mapping;
pub use self::format::Format;
use self::format::Parser;
use self::lines::{Line, Lines, MAX_LINE};
pub(crate) use self::request::{Answer, Extent, Request};
pub(crate) use self::time::SECOND;

/// How many of a log's bad lines are kept to be shown.
pub(crate) const MAX_SHOWN: usize = 5;
/// A file that has no request in so many lines is given up, as it may be endless.
const MAX_FRUITLESS: u64 = 10_000;

/// What reading one log came to.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Log {
    /// The file's path, or `-`.
    pub file: String,
    /// The format of its first request.
    pub format: Option<Format>,
    /// The number of its lines, with blank ones and headers.
    pub lines: u64,
    /// The number of lines that describe a request.
    pub requests: u64,
    /// The number of lines that could not be read.
    pub bad_lines: u64,
    /// The first few of those.
    pub first_bad_lines: Vec<BadLine>,
}

/// A line that could not be read.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BadLine {
    /// Its number, from 1.
    pub line: u64,
    /// What is wrong with it.
    pub cause: String,
}

impl Log {
    /// Hands each request of `source` to `take`, until that returns false. Fails only if nothing can be read.
    pub(crate) fn read(
        file: String,
        source: impl Read,
        format: Option<Format>,
        mappings: &[Mapping],
        mut take: impl FnMut(&Request<'_>) -> bool,
    ) -> std::io::Result<Self> {
        let mut log = Self { file, ..Self::default() };
        let mut lines = Lines::new(source)?;
        let mut parser = Parser::new(format, mappings);
        let mut skipped = 0;
        let mut goes_on = true;
        while goes_on && (log.requests > 0 || log.bad_lines + skipped < MAX_FRUITLESS) {
            let read = match lines.next() {
                Ok(None) => break,
                Ok(Some(Line::Skipped)) => {
                    skipped += 1;
                    continue;
                }
                Ok(Some(Line::TooLong)) => {
                    Err(format!("the line is over the limit of {MAX_LINE}; a log has a line for each request"))
                }
                Ok(Some(Line::Text(text))) => parser.read(&text, |format, request| {
                    log.format.get_or_insert(format);
                    log.requests += 1;
                    goes_on = take(request);
                }),
                Err(error) if log.requests == 0 => return Err(error),
                // An archive that is still being written, or was cut short, is good up to there.
                Err(error) => {
                    goes_on = false;
                    log.first_bad_lines.truncate(MAX_SHOWN - 1);
                    Err(format!("the rest of the file cannot be read: {error}"))
                }
            };
            log.lines += 1;
            if let Err(cause) = read {
                log.note_bad_line(&cause);
            }
        }
        Ok(log)
    }

    fn note_bad_line(&mut self, cause: &str) {
        self.bad_lines += 1;
        if self.first_bad_lines.len() < MAX_SHOWN {
            self.first_bad_lines.push(BadLine { line: self.lines, cause: printable(cause) });
        }
    }
}
