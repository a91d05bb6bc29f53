//! What planners say to each other.

use serde::{Deserialize, Serialize};

use super::key::NodeId;
use super::node::Route;
use super::payloads::{central, cooperation, predictive, ripple_finder, ripples, streamcache};

const VERSION: u32 = 1;

/// A question on its way up, which gathers its answers as it goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    version: u32,
    /// Planners of different policies have nothing to say to each other.
    policy: String,
    pub(super) body: Body,
}

/// A message with its destination.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Envelope {
    /// The index, among the node's origins, of the one towards which the message climbs.
    pub origin: usize,
    /// The peer that gets the message, if it does not climb.
    pub peer: Option<NodeId>,
    /// The message, which each planner on the way may change.
    pub message: Message,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Body {
    Hello(Route),
    Candidates(ripple_finder::Candidates),
    Ripples(ripples::Ripples),
    Tables(streamcache::Tables),
    Report(Box<central::Report>),
    Coordination(predictive::Coordination),
    Call(Box<cooperation::Call>),
}

impl Message {
    pub(super) fn new(policy: &str, body: Body) -> Self {
        Self { version: VERSION, policy: policy.to_owned(), body }
    }

    pub(super) fn is_for(&self, policy: &str) -> bool {
        self.version == VERSION && self.policy == policy
    }
}
