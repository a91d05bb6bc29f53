//! The ripple bitrates that an edge sends up its path.

use serde::{Deserialize, Serialize};

use crate::planning::key::{Class, NodeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ripples {
    pub(in crate::planning) edge: NodeId,
    pub(in crate::planning) classes: Vec<(NodeId, Option<Class>)>,
}
