//! What an edge and the caches on its path exchange under `ripple-finder`.

use serde::{Deserialize, Serialize};

use crate::planning::key::{NodeId, SegmentKey};

/// A path's cache candidate tables.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Candidates {
    pub(in crate::planning) edge: NodeId,
    /// The edge's own number for the origin.
    pub(in crate::planning) path: usize,
    pub(in crate::planning) tables: Vec<Table>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Table {
    pub(in crate::planning) node: NodeId,
    /// The segments nominated for this node. It takes them out, and sets `granted` to the bytes that it gives them.
    pub(in crate::planning) candidates: Vec<Candidate>,
    pub(in crate::planning) granted: Option<u64>,
}

/// A segment, its size and its utility.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Candidate(pub(crate) SegmentKey, pub(crate) u64, pub(crate) f64);
