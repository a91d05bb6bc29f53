//! What planners say to each other.

use serde::{Deserialize, Serialize};

use super::{NodeId, central, cooperation, predictive, ripple_finder, ripples, streamcache};

const VERSION: u32 = 1;

/// A question on its way up, which gathers its answers as it goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    version: u32,
    /// Planners of different policies have nothing to say to each other.
    policy: String,
    pub(super) body: Body,
}

/// A message, and the place among the node's origins of the one towards which it goes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Envelope {
    /// The origin.
    pub origin: usize,
    /// The peer for whom it is, if it does not climb.
    pub peer: Option<NodeId>,
    /// The message.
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

/// The planners from a node up to the last before an origin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Route {
    pub(super) hops: Vec<Hop>,
    /// The same at every node whose route ends with the same link.
    pub(super) tree: u64,
    /// How far the last of them is through its round, from 0 to 1.
    pub(super) phase: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hop {
    pub(super) id: NodeId,
    pub(super) capacity: u64,
}

impl Message {
    pub(super) fn new(policy: &str, body: Body) -> Self {
        Self { version: VERSION, policy: policy.to_owned(), body }
    }

    pub(super) fn is_for(&self, policy: &str) -> bool {
        self.version == VERSION && self.policy == policy
    }
}
