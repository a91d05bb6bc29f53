//! What a cache and SABR's controller tell each other (Bhat, Rizk, Zink and Steinmetz, ACM TOMM 2018).
//!
//! A cache keeps what its clients miss, and sends a [`Report`] of its gains and losses at each interval. The [`Orders`]
//! that come back have it copy segments from other caches, or drop them, as its [`Replication`] demands. Here a title's id
//! is [`TitleId::of`] its manifest's path, by which players know it too.

use std::collections::BTreeMap;
use std::sync::Arc;

use riffle_dash::TitleId;
use serde::{Deserialize, Serialize};

use crate::planning::SegmentKey;

/// The version of the format of [`Report`] and [`Orders`].
pub const VERSION: u32 = 1;
/// The most copies that a cache makes at once.
pub const MAX_COPIES: usize = 32;
/// Where a controller takes reports.
pub const REPORT_PATH: &str = "/v1/reports";

/// Where a segment is to be once a client has missed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Replication {
    /// At the client's own cache: algorithm 2.
    Local,
    /// At every cache: algorithm 3.
    FullReplication,
    /// At the client's own cache, unless another has it: algorithm 4.
    NoReplication,
    /// At every cache that is for its quality, and at no other: algorithm 5.
    ByQuality,
}

/// What has become of a segment at a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    /// A client missed it, and it is held now.
    Missed,
    /// It is held, for another reason.
    Gained,
    /// It is no longer held.
    Lost,
}

/// What a cache tells its controller at each interval.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// [`VERSION`].
    pub version: u32,
    /// The cache's name.
    pub cache: String,
    /// The replication that the cache's policy asks for; with `None` the controller only maps what it holds.
    pub spread: Option<Replication>,
    /// One more than the last report's number, or 0 to say that all earlier reports are void.
    pub sequence: u64,
    /// The total bytes that the cache has sent to clients and to other caches.
    pub sent_bytes: u64,
    /// The total bytes that the cache has fetched.
    pub received_bytes: u64,
    /// How many copies the cache is still making.
    pub copying: usize,
    /// The segments gained and lost since the last report, in order.
    pub changes: Vec<(Change, SegmentKey)>,
    /// The manifest's path for each title that has had a miss.
    pub titles: BTreeMap<TitleId, Arc<str>>,
}

/// The controller's answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Orders {
    /// Whether the report was out of sequence and not taken, so that the cache has to start over.
    pub resync: bool,
    /// The wall time until the next report.
    pub interval_ms: u64,
    /// The segments to copy or to drop.
    pub errands: Vec<ReplicationCommand>,
    /// The paths of manifests that the cache should learn, as their players may be steered to it.
    pub titles: Vec<Arc<str>>,
    /// Each cache's name and URL.
    pub pathways: Vec<(Arc<str>, Arc<str>)>,
    /// A forecast for each group of clients that may use this cache, the nearest group first.
    pub outlooks: Vec<BandwidthForecast>,
}

/// A segment to copy or to drop.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicationCommand {
    /// The segment to copy or to drop.
    pub segment: SegmentKey,
    /// The path of the segment's manifest.
    pub title: Arc<str>,
    /// The index in [`Orders::pathways`] of the cache to copy from; `None` to drop the segment.
    pub from: Option<usize>,
}

/// The forecast from a cache to a group of clients.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BandwidthForecast {
    /// The group's addresses.
    pub networks: Arc<[String]>,
    /// The bandwidth that will be free for a hit, in kbit/s.
    pub kbps: u64,
    /// The bandwidth that will be free for a miss, in kbit/s.
    pub miss_kbps: u64,
}

impl Report {
    /// A report with no changes.
    pub fn new(cache: &str, spread: Option<Replication>, sequence: u64) -> Self {
        Self { version: VERSION, cache: cache.to_owned(), spread, sequence, ..Self::default() }
    }
}

/// The former name of [`ReplicationCommand`].
#[deprecated(note = "renamed to `ReplicationCommand`")]
pub type Errand = ReplicationCommand;

/// The former name of [`BandwidthForecast`].
#[deprecated(note = "renamed to `BandwidthForecast`")]
pub type Outlook = BandwidthForecast;

/// The former name of [`Replication`].
#[deprecated(note = "renamed to `Replication`")]
pub use Replication as Spread;
