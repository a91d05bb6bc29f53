//! What a cache of a given size and policy would have done with the requests in access logs.
//!
//! [`analyze`] reads the logs once (`log`, `intake`), keeping the distinct `objects` in memory and the requests in a
//! `spool` on disk. It then works out the `titles`, and `replay`s the requests through the cache core that the proxy
//! uses. The result is a [`Summary`].

mod analysis;
mod belady;
mod content;
mod error;
mod findings;
mod intake;
mod key;
mod log;
mod objects;
mod options;
mod replay;
mod spool;
mod summary;
mod titles;

pub use self::analysis::{Progress, analyze};
pub use self::error::Error;
pub use self::key::{Ignored, PathPattern};
pub use self::log::{BadLine, Format, Log, Mapping};
pub use self::options::{Capacity, ManifestSource, Options, Policy};
pub use self::summary::{Recognition, Row, Summary, Traffic};
