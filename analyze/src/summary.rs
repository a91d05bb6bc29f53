//! The figures of an analysis, as `summary.json` has them.

use serde::Serialize;

use crate::log::{BadLine, Log, MAX_SHOWN};

/// All that an analysis found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The version of this layout.
    pub schema: u32,
    /// A row for each capacity of each policy, in the order in which they were given.
    pub results: Vec<Row>,
    /// A cache that never evicts. Its capacity is the size of all the distinct objects.
    pub unlimited: Row,
    /// The requests as a whole.
    pub traffic: Traffic,
    /// How much of them was understood as video.
    pub recognised: Recognition,
    /// The logs, in the order in which they were given.
    pub logs: Vec<Log>,
    /// What may make the figures misleading.
    pub warnings: Vec<String>,
}

/// One policy at one capacity.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// The policy's name.
    pub policy: &'static str,
    /// The size of the cache.
    pub capacity_bytes: u64,
    /// The share of all requests that the cache answers by itself.
    pub hit_percent: f64,
    /// The bytes that the origin sends, against those that the clients were sent.
    pub origin_byte_percent: f64,
    /// The number of requests that are counted.
    pub requests: u64,
    /// The number of those that hit.
    pub hits: u64,
    /// The bytes that the origin sends for them.
    pub origin_bytes: u64,
}

/// The requests of all the logs.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Their number.
    pub requests: u64,
    /// The bytes that clients were sent.
    pub bytes: u64,
    /// The time from the first to the last.
    pub seconds: f64,
    /// The number of distinct objects that a cache could hold.
    pub objects: u64,
    /// The number of hosts that are told apart.
    pub hosts: usize,
    /// The requests that reach the origin under any policy, as errors do, and methods other than GET.
    pub uncacheable_requests: u64,
    /// The requests that stand after a later one in their log.
    pub out_of_order: u64,
    /// The lines that could not be read, and are not among the requests.
    pub bad_lines: u64,
    /// The share of hits in the cache that wrote the logs, if they say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logged_hit_percent: Option<f64>,
    /// The share of the bytes that were not in those hits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logged_origin_byte_percent: Option<f64>,
}

/// What was understood of the URLs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Recognition {
    /// The share of the requests that are for a manifest or a segment.
    pub request_percent: f64,
    /// The share of the bytes that are.
    pub byte_percent: f64,
    /// The number of titles.
    pub titles: usize,
    /// How many of them are live.
    pub live_titles: usize,
    /// How many of them a given manifest describes.
    pub titles_from_manifests: usize,
    /// The number of representations over all titles.
    pub rungs: usize,
    /// How many of those have a bitrate that is worked out from their sizes.
    pub estimated_bitrates: usize,
    /// The number of clients that asked for segments, if the logs name clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub viewers: Option<u64>,
    /// The number of pairs of a viewer and a title.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub viewings: Option<u64>,
}

/// Some requests, and the bytes that were sent for them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Share {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
}

impl Summary {
    /// The summary as one JSON document.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a summary has only numbers and text") + "\n"
    }

    /// The policies' names, in the order in which they were given.
    pub fn policies(&self) -> Vec<&'static str> {
        self.results.chunk_by(|a, b| a.policy == b.policy).map(|rows| rows[0].policy).collect()
    }

    /// The rows of one policy, from the smallest capacity to the largest.
    pub fn curve(&self, policy: &str) -> Vec<&Row> {
        let mut rows: Vec<_> = self.results.iter().filter(|row| row.policy == policy).collect();
        rows.sort_by_key(|row| row.capacity_bytes);
        rows
    }

    /// The first few bad lines of all the logs, each with its file.
    pub fn first_bad_lines(&self) -> impl Iterator<Item = (&str, &BadLine)> {
        self.logs.iter().flat_map(|log| log.first_bad_lines.iter().map(|bad| (&*log.file, bad))).take(2 * MAX_SHOWN)
    }
}

impl Share {
    pub(crate) fn add(&mut self, bytes: u64) {
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(bytes);
    }

    /// The percentage of the requests, and that of the bytes.
    pub(crate) fn percent_of(self, all: Self) -> (f64, f64) {
        let percent = |part: u64, whole: u64| 100.0 * part as f64 / whole.max(1) as f64;
        (percent(self.requests, all.requests), percent(self.bytes, all.bytes))
    }
}
