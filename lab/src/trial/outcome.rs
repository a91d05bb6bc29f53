//! The figures of one trial: a line of `runs.jsonl`.

use std::collections::BTreeMap;

use riffle_player::results::{Failure, Figures, Machine, Row};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub(crate) run: u32,
    pub(crate) seed: u64,
    /// The means over its viewings.
    pub(crate) means: Row,
    /// The segments that players asked for, those of the warm-up too.
    pub(crate) requests: u64,
    /// What each node served and held.
    pub(crate) nodes: Vec<NodeUse>,
    /// Each hop's mean rate over the measured time.
    pub(crate) ways_kbps: Vec<f64>,
    /// For each class of bitrate, by the hops to whoever served a segment, from 1.
    pub(crate) turns: Vec<Vec<Turns>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) failures: Vec<Failure>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) machine: Option<Machine>,
    /// The solver of a central planner's last plan.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) solver: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rival: Option<RivalRun>,
}

/// What a run with nginx or Varnish at its routers has besides.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RivalRun {
    /// The program's name and version, in its own words.
    pub(crate) version: String,
    /// By node.
    pub(crate) held: BTreeMap<usize, HeldOverTime>,
    /// The text of each router's configuration by the name of its file, if the trial is logged.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) configurations: BTreeMap<String, String>,
}

/// The bytes of media in a cache over the measured time, while it was up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct HeldOverTime {
    pub(crate) mean_bytes: u64,
    pub(crate) peak_bytes: u64,
}

/// What one node served and held. Each list is indexed by bitrate class.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeUse {
    /// The viewers' segments that came through the node or from it.
    pub(crate) requests: Vec<u64>,
    /// The requests that the node answered from its cache.
    pub(crate) hits: Vec<u64>,
    /// The bytes in the node's cache at the end of the measured time.
    pub(crate) held_bytes: Vec<u64>,
    pub(crate) capacity_bytes: u64,
    /// The means over the viewings of its own viewers, where there are a few edges.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) viewers: Option<Figures>,
}

/// How often the next segment had a lower, the same, and a higher bitrate.
pub(crate) type Turns = [u64; 3];
