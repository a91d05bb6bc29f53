//! The proxy's features, a file or a folder for each. [`phases`] says where in a request's way they can act.

mod access_log;
mod cmsd;
mod controller;
mod counting;
mod hand_down;
mod manifests;
mod pacing;
mod pathways;
mod phases;
mod planner;
mod redirects;
mod subrequests;

pub(crate) use self::access_log::AccessLog;
pub(crate) use self::cmsd::Cmsd;
pub(crate) use self::controller::{Forecasts, Reporter};
pub(crate) use self::counting::Counting;
pub(crate) use self::hand_down::HandDown;
pub(crate) use self::manifests::{Learner, Manifests};
pub(crate) use self::pacing::Pacing;
pub(crate) use self::pathways::Pathways;
pub(crate) use self::phases::{Action, Fill, Filled, Filters, Findings, Peers, Sent};
pub(crate) use self::planner::{Planning, PlanningFilter, Rounds};
pub(crate) use self::redirects::Redirects;
pub(crate) use self::subrequests::{Fetcher, Subrequests};
