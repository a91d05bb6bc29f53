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

pub use self::files::{Files, cell_of_text};
pub use self::folder::{Folder, read_lines};
pub use self::gate::Gate;
pub use self::meter::{Meter, Viewing};
pub use self::metric::{Figures, Metric, percentile, rounded};
pub use self::recorder::{Recorder, Tallied};
pub use self::spectrum::Spectrum;
pub use self::summary::{Failure, Machine, Row, RunInfo, Summary, time_at_levels};
pub use self::tally::{Failures, Tally};
