//! Scenarios, the engines that run them, statistics and reports.
//!
//! A [`Study`] reads a [`Source`] at each point of a sweep, and runs a *trial* for each policy, rule and seed: in `sim`,
//! or on a `testbed` of real proxies. One observer turns the events of any engine into figures, and a [`Comparison`]
//! brings the trials together.

mod folders;
mod offline;
mod region;
pub mod report;
mod scenario;
mod sim;
mod study;
mod testbed;
mod transcode;
mod trial;

pub use offline::{Delivery, NodePlan, Placement, Question};
pub use scenario::{ScenarioError, Setting, Source, synthetic_with_sizes};
pub use study::{Comparison, Options, Progress, Study, StudyError};
pub use testbed::netns::{HOST_COMMAND, host};
