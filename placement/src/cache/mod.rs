//! What a cache decides around its policy. The proxy and the simulator both drive this code.
//!
//! [`CacheCore`] counts requests, admits, evicts and expires objects, moves copies down and keeps the journal for a
//! controller. [`PeerSearch`] chooses the peers to ask on a miss. Neither does I/O, reads a clock or seeds a generator.

mod core;
mod journal;
mod peers;
#[cfg(test)]
mod tests;

pub use self::core::{CacheCore, Candidate, HandDown};
pub use self::journal::Journal;
pub use self::peers::{PeerHop, PeerSearch};
