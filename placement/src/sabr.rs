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

/// Of both messages.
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

/// A cache's news.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// [`VERSION`].
    pub version: u32,
    /// The cache's name.
    pub cache: String,
    /// That of its policy; with any other policy it is only mapped.
    pub spread: Option<Replication>,
    /// One more than that of the last report, or 0 to say that all earlier ones are void.
    pub sequence: u64,
    /// All that it has sent to clients and to other caches.
    pub sent_bytes: u64,
    /// All that it has fetched.
    pub received_bytes: u64,
    /// The copies that it is still making.
    pub copying: usize,
    /// In their order.
    pub changes: Vec<(Change, SegmentKey)>,
    /// The manifests' paths of the titles with a miss.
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
    /// What to do.
    pub errands: Vec<ReplicationCommand>,
    /// The paths of manifests to know, as their players may come.
    pub titles: Vec<Arc<str>>,
    /// Each cache's name and URL.
    pub pathways: Vec<(Arc<str>, Arc<str>)>,
    /// For each group that may use this cache, the nearest first.
    pub outlooks: Vec<BandwidthForecast>,
}

/// A segment to copy or to drop.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicationCommand {
    /// Which.
    pub segment: SegmentKey,
    /// Its manifest's path.
    pub title: Arc<str>,
    /// The place among the pathways of the cache to copy it from; `None` to drop it.
    pub from: Option<usize>,
}

/// The forecast from a cache to a group of clients.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BandwidthForecast {
    /// The group's addresses.
    pub networks: Arc<[String]>,
    /// The bandwidth that will be free for a hit.
    pub kbps: u64,
    /// And for a miss.
    pub miss_kbps: u64,
}

impl Report {
    /// One with no news.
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
