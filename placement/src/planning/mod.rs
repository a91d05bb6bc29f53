//! Planners: policies that work in rounds, from statistics and their neighbours' messages.
//!
//! Each node has a [`Planner`], which tells its [`Policy`](crate::Policy) what to keep by [`Order`]s. All talk starts
//! below. A [`Message`] climbs the route to one origin; each planner that it meets writes its answer into it and says
//! whether it goes on; and it comes back to the node that sent it. Whatever a node has heard expires unless it is said
//! again, so a neighbour can die or restart at any time. A message for a peer goes there alone, and comes back alike.
//!
//! A driver, at [`Planner::next_beat`], sends what [`Planner::greet`] returns, then what [`Planner::beat`] returns, and
//! then hands [`Planner::take_orders`] to the policy.

mod central;
mod cooperation;
mod key;
mod limits;
mod message;
mod model;
mod node;
mod offline;
mod payloads;
mod plan;
mod planner;
mod predictive;
mod q_table;
mod reward;
mod ripple_finder;
mod ripples;
mod scheme;
mod statistics;
mod streamcache;
mod summary;
#[cfg(test)]
mod tests;
mod tuning;

pub(crate) use self::central::{Central, Objective};
pub(crate) use self::cooperation::Cooperation;
pub use self::key::{Class, NodeId, SegmentKey};
pub use self::limits::{MAX_PEER_STEPS, MAX_PEER_TRIES, MAX_PEERS};
pub use self::message::{Envelope, Message};
pub use self::model::Model;
pub use self::node::Node;
pub use self::offline::Offline;
pub use self::plan::{Order, Plan, Planned};
pub use self::planner::Planner;
pub(crate) use self::predictive::Predictive;
pub(crate) use self::ripple_finder::RippleFinder;
pub(crate) use self::ripples::RippleSharing;
pub(crate) use self::scheme::Scheme;
pub use self::statistics::{Fill, Request};
pub(crate) use self::streamcache::StreamCache;
pub use self::summary::Library;
pub use self::tuning::Tuning;
