//! From events to figures and files. `docs/metrics.md` defines each figure.
//!
//! Everything is a fold over [`Record`](crate::event::Record)s, so a live run, a merge of shards and the remains of a
//! killed run are all worked out by the same code.

mod files;
mod folder;
mod gate;
mod meter;
mod metric;
mod recorder;
mod spectrum;
mod summary;
mod tally;

use std::path::{Path, PathBuf};

pub use self::files::{Files, cell_of_text};
pub use self::folder::Folder;
pub use self::gate::Gate;
pub use self::meter::{Meter, Viewing};
pub use self::metric::{Figures, Metric, percentile, rounded};
pub use self::recorder::{Recorder, Tallied};
pub use self::spectrum::Spectrum;
pub use self::summary::{Failure, Machine, Row, RunInfo, Summary};
pub use self::tally::{Failures, Tally};

/// A file of results that cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct ResultsError {
    path: PathBuf,
    cause: String,
}

impl ResultsError {
    /// Blames `path`.
    pub fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: riffle_dash::text::printable(&cause.to_string()) }
    }
}
