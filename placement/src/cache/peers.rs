//! Which peers a cache asks for a segment before it goes upstream.
//!
//! A direct plan names the holders, so several are tried in turn and none passes the request on. Any other plan names
//! only the next step, so one peer is asked, and that peer may ask a further one.

use std::time::Duration;

use crate::planning::{MAX_PEER_STEPS, MAX_PEER_TRIES, NodeId, Plan, SegmentKey};

/// What a request from a peer carries: who sent it, and how many more peers it may pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerHop {
    steps_left: u8,
    from: NodeId,
}

/// One cache's search for one segment among its peers.
#[derive(Debug)]
#[non_exhaustive]
pub struct PeerSearch {
    candidates: std::vec::IntoIter<NodeId>,
    tries_left: u8,
    /// The steps that the request has left, this cache's own included.
    steps: u8,
    onward: PeerHop,
}

impl PeerHop {
    /// The request header that carries it.
    pub const HEADER: &str = "riffle-peer";

    /// The value of [`Self::HEADER`]: the steps left and the sender's id.
    pub fn to_header(self) -> String {
        format!("{} {}", self.steps_left, self.from.0)
    }

    /// Reads the value of [`Self::HEADER`].
    pub fn from_header(value: &str) -> Option<Self> {
        let (steps, from) = value.split_once(' ')?;
        Some(Self { steps_left: steps.parse::<u8>().ok()?.min(MAX_PEER_STEPS), from: NodeId(from.parse().ok()?) })
    }
}

impl PeerSearch {
    /// Begins a search at `node`. `arrived` is what the request carried, if a peer sent it; that peer is not asked back.
    ///
    /// `None` if the request has no steps left, or the plan names nobody to ask.
    pub fn new(node: NodeId, plan: &Plan, segment: SegmentKey, arrived: Option<PeerHop>) -> Option<Self> {
        let steps = arrived.map_or(MAX_PEER_STEPS, |hop| hop.steps_left);
        let steps_left = steps.checked_sub(1)?;
        let sender = arrived.map(|hop| hop.from);
        let candidates: Vec<_> = plan.peers_for(segment).filter(|peer| Some(*peer) != sender).collect();
        if candidates.is_empty() {
            return None;
        }
        let (tries_left, steps_left) = if plan.is_direct { (MAX_PEER_TRIES, 0) } else { (1, steps_left) };
        Some(Self { candidates: candidates.into_iter(), tries_left, steps, onward: PeerHop { steps_left, from: node } })
    }

    /// The next peer to ask, as `reach` finds it. A peer for which `reach` returns `None` costs no try.
    pub fn next_peer<P>(&mut self, reach: impl FnMut(NodeId) -> Option<P>) -> Option<P> {
        self.tries_left = self.tries_left.checked_sub(1)?;
        self.candidates.find_map(reach)
    }

    /// What each request to a peer is to carry.
    pub fn onward(&self) -> PeerHop {
        self.onward
    }

    /// How long to wait for a peer, given the configured `timeout`. Each step waits a little less than the one before,
    /// so that only the slow peer itself is blamed.
    pub fn timeout(&self, timeout: Duration) -> Duration {
        timeout * u32::from(self.steps + MAX_PEER_STEPS) / u32::from(2 * MAX_PEER_STEPS)
    }
}
