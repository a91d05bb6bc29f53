//! What the agents of `predictive-ripple` exchange.

use serde::{Deserialize, Serialize};

use crate::planning::key::{Class, NodeId};

/// An agent's function node asks the variable nodes on its path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Coordination {
    pub(in crate::planning) from: NodeId,
    /// The sender's max-sum message `r` to each agent on its path, itself first; empty before it has any.
    pub(in crate::planning) offers: Vec<Vec<f64>>,
    /// The reply of each agent on the path, in the same order.
    pub(in crate::planning) words: Vec<AgentReply>,
    /// What the root has decided for this step.
    pub(in crate::planning) directive: Option<Directive>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Directive {
    pub(in crate::planning) classes: Vec<Class>,
    /// The step of the episode, from 0.
    pub(in crate::planning) step: u32,
    /// The places of the two classes between which to explore; `None` to exploit.
    pub(in crate::planning) explore: Option<(usize, usize)>,
}

/// What an agent tells those below it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct AgentReply {
    pub(in crate::planning) state: Vec<u8>,
    /// This agent's max-sum message `q` to the neighbour that asked.
    pub(in crate::planning) beliefs: Vec<f64>,
    pub(in crate::planning) best: u8,
    pub(in crate::planning) taken: u8,
}
