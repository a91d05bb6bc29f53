//! What a node and its parent exchange under `streamcache`.

use serde::{Deserialize, Serialize};

use crate::planning::key::{NodeId, SegmentKey};
use crate::planning::summary::Summary;

pub(crate) type Listed = Vec<(SegmentKey, u64)>;

/// A subtree's demand and decisions. Each node on the way puts its own in place of its child's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tables {
    /// `None` until the sender has filled it in.
    pub(in crate::planning) from: Option<NodeId>,
    pub(in crate::planning) summary: Summary,
    pub(in crate::planning) decisions: Listed,
    /// The answer of the sender's parent.
    pub(in crate::planning) siblings: Option<Vec<(NodeId, Listed)>>,
}
