//! What nodes and the root of a central planner exchange.

use serde::{Deserialize, Serialize};

use crate::planning::key::{Class, NodeId, SegmentKey};
use crate::planning::plan::Plan;
use crate::planning::summary::Summary;

/// A node's facts on the way up, and its plan on the way back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(in crate::planning) node: NodeId,
    /// The node's demand and links, sent once a round.
    pub(in crate::planning) facts: Option<Facts>,
    /// The edition of the plan that the node has; in the answer, that of `plan`.
    pub(in crate::planning) edition: (NodeId, u64),
    pub(in crate::planning) plan: Option<Plan>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub(in crate::planning) capacity: u64,
    /// The seconds that its counts stand for.
    pub(in crate::planning) window: f64,
    pub(in crate::planning) uplinks: Vec<Uplink>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Uplink {
    pub(in crate::planning) tree: u64,
    pub(in crate::planning) parent: Option<NodeId>,
    /// The link's rate in bit/s, if it is known.
    pub(in crate::planning) rate: Option<f64>,
    /// For RippleClassic: each segment with its size and requests, and the ripple bitrates up to the origin.
    pub(in crate::planning) requests: Vec<(SegmentKey, u64, f64)>,
    pub(in crate::planning) ripples: Vec<Option<Class>>,
    /// For DASCache and DaCPlace: the demand for this origin's titles.
    pub(in crate::planning) summary: Summary,
}
