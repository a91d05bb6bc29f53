//! What the caches of a region exchange under `ic`, `lcc` and `femtocaching`.

use serde::{Deserialize, Serialize};

use crate::planning::key::NodeId;
use crate::planning::summary::Run;

/// A message to a peer. In the answer `from` is the peer's id, and a leader may add a placement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Call {
    pub(in crate::planning) from: NodeId,
    pub(in crate::planning) facts: Option<Facts>,
    /// The edition of the placement that the caller has, if it is calling its leader.
    pub(in crate::planning) edition: Option<(NodeId, u64)>,
    pub(in crate::planning) placement: Option<Placement>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub(in crate::planning) edition: u64,
    pub(in crate::planning) solver: String,
    pub(in crate::planning) layers: Vec<(NodeId, Vec<Run>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub(in crate::planning) capacity: u64,
    pub(in crate::planning) origin_delay: f64,
    pub(in crate::planning) peer_delays: Vec<(NodeId, f64)>,
    /// Each video's layers, with the viewings a second that go up to each.
    pub(in crate::planning) videos: Vec<Vec<(Run, f64)>>,
}
