//! The segments that have come and gone since a controller last heard from the cache.

use crate::planning::SegmentKey;
use crate::sabr::Change;

/// A journal with this many changes is abandoned, and the controller has to hear everything anew.
const MAX_CHANGES: usize = 1 << 20;

/// A cache's gains and losses, in order. It records nothing until it is started.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Journal {
    changes: Option<Vec<(Change, SegmentKey)>>,
}

impl Journal {
    /// Starts recording, and discards whatever was recorded before.
    pub fn start(&mut self) {
        self.changes = Some(Vec::new());
    }

    /// Takes the changes so far, and goes on recording. `None` if the journal is stopped or has overflowed.
    pub fn take(&mut self) -> Option<Vec<(Change, SegmentKey)>> {
        self.changes.as_mut().map(std::mem::take)
    }

    /// Stops recording.
    pub fn stop(&mut self) {
        self.changes = None;
    }

    pub(super) fn note(&mut self, change: Change, segment: Option<SegmentKey>) {
        self.changes.take_if(|changes| changes.len() >= MAX_CHANGES);
        if let (Some(changes), Some(segment)) = (&mut self.changes, segment) {
            changes.push((change, segment));
        }
    }
}
