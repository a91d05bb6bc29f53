//! The answer of `riffle plan`: what each router would hold, and how good that is.

use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

/// What one policy would place where.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Placement {
    /// The policy's name.
    pub policy: &'static str,
    /// The mean reward of a request for `ripple-classic`, the mean delay in ns/bit for `dascache` and `dacplace`, and
    /// the mean delivery delay in seconds for the others.
    pub objective: f64,
    /// A bound on the objective: no placement does better.
    pub bound: f64,
    /// The CPU time that solving the model took.
    pub seconds: f64,
    /// The solver, and the constraints that it kept.
    pub solver: String,
    /// The router that would plan, for a central planner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root: Option<Arc<str>>,
    /// The number of segments or layers that the policy chose among.
    pub candidates: usize,
    /// The F of `lcc`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub f: Option<f64>,
    /// For a layered problem, how all the region's viewers are served.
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
    /// The mean delay under `ic`, with no cooperation.
    pub alone_delay_s: f64,
    /// The mean delay with no caches.
    pub uncached_delay_s: f64,
    /// The percentage of the bytes that come from caches.
    pub hit_percent: f64,
}

/// One router's part of a [`Placement`].
#[derive(Default, Serialize)]
#[non_exhaustive]
pub struct NodePlan {
    /// The router's name in the scenario.
    pub name: Arc<str>,
    /// The capacity of the router's cache.
    pub capacity_bytes: u64,
    /// Each bitrate in kbit/s, with its bytes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bitrates: Vec<(f64, u64)>,
    /// The paths of its segments at the origins.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<String>,
    /// For a layered problem, how this router's viewers are served.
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
