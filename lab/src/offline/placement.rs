//! The answer of `riffle plan`: what each router would hold, and how good that is.

use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

/// What one policy would place where.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Placement {
    /// The policy.
    pub policy: &'static str,
    /// The mean reward of a request for `ripple-classic`, the mean delay in ns/bit for `dascache` and `dacplace`, and
    /// the mean delivery delay in seconds for the others.
    pub objective: f64,
    /// No placement is better than this.
    pub bound: f64,
    /// Of CPU, to solve the model.
    pub seconds: f64,
    /// The solver, and the constraints that it kept.
    pub solver: String,
    /// The router that would plan, for a central planner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root: Option<Arc<str>>,
    /// The segments or layers that it chose among.
    pub candidates: usize,
    /// The F of `lcc`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub f: Option<f64>,
    /// Of a layered problem, over all its viewers.
    #[serde(flatten)]
    pub delivery: Option<Delivery>,
    /// What each router would hold.
    pub nodes: Vec<NodePlan>,
    #[serde(skip)]
    pub(super) problem: Option<riffle_placement::solver::Problem>,
}

/// How viewers of layered video are served.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The mean delivery delay.
    pub delay_s: f64,
    /// What it would be under `ic`, with no cooperation.
    pub alone_delay_s: f64,
    /// What it would be with no caches.
    pub uncached_delay_s: f64,
    /// The bytes that come from caches.
    pub hit_percent: f64,
}

/// One router's part of a [`Placement`].
#[derive(Default, Serialize)]
#[non_exhaustive]
pub struct NodePlan {
    /// Its name.
    pub name: Arc<str>,
    /// Its room.
    pub capacity_bytes: u64,
    /// Each bitrate in kbit/s, with its bytes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bitrates: Vec<(f64, u64)>,
    /// The paths of its segments at the origins.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<String>,
    /// Of a layered problem, over its own viewers.
    #[serde(flatten)]
    pub delivery: Option<Delivery>,
    /// The bytes of each layer, from the base up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub layer_bytes: Vec<u64>,
    /// Each video of which it holds anything, with those layers, counted from 1.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub videos: Vec<(Arc<str>, Vec<u8>)>,
}

/// The result of `work`, with the seconds of CPU that it took.
pub(super) fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let now = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let (started, result) = (now(), work());
    (result, (now() - started).as_secs_f64())
}
