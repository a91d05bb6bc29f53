//! Bounds on what planners keep and send.

/// How many peers a node may have.
pub const MAX_PEERS: usize = 256;
/// How many peers a request may pass.
pub const MAX_PEER_STEPS: u8 = 8;
/// How many of the peers that should hold a segment are asked for it.
pub const MAX_PEER_TRIES: u8 = 3;
/// No table of a message has more segments than this.
pub(super) const MAX_ENTRIES: usize = 100_000;
/// Actions are pairs of classes, so their number grows as the square of this.
pub(super) const MAX_CLASSES: usize = 8;
