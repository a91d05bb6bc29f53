//! A planner's node, and its routes to the origins.

use riffle_dash::{Bitrate, ByteSize};
use serde::{Deserialize, Serialize};

use super::key::NodeId;

/// The node that a planner works for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// The node's name among its neighbours.
    pub id: NodeId,
    /// The most that the node's policy may hold.
    pub capacity: ByteSize,
    /// For each origin, the rate of the link towards it, if that is known.
    pub uplinks: Vec<Option<Bitrate>>,
    /// The neighbours that it may fetch from, with the rates of their links likewise.
    pub peers: Vec<(NodeId, Option<Bitrate>)>,
    /// Seeds the planner's random choices.
    pub seed: u64,
}

impl Node {
    /// Describes a node. It has at least one origin.
    pub fn new(id: NodeId, capacity: ByteSize, uplinks: Vec<Option<Bitrate>>, seed: u64) -> Self {
        Self { id, capacity, uplinks, peers: Vec::new(), seed }
    }

    pub(super) fn alone(&self, origin: usize) -> Route {
        Route {
            hops: vec![Hop { id: self.id, capacity: self.capacity.0 }],
            tree: self.id.0.wrapping_add(origin as u64),
            phase: 0.0,
        }
    }
}

/// The planners from a node up to the last before an origin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Route {
    pub(super) hops: Vec<Hop>,
    /// Identifies the tree: the same at every node whose route ends with the same link.
    pub(super) tree: u64,
    /// How far the route's last planner is through its round, from 0 to 1.
    pub(super) phase: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hop {
    pub(super) id: NodeId,
    pub(super) capacity: u64,
}
