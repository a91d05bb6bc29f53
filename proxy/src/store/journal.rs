//! The segments that have come and gone since a controller last heard.

use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::Change;

use super::{Entry, Store};
use crate::rules::Role;

/// Past this it is given up, and the controller hears everything anew.
const MAX_CHANGES: usize = 1 << 20;

/// `None` while none is kept.
#[derive(Default)]
pub(super) struct Journal(Option<Vec<(Change, SegmentKey)>>);

impl Journal {
    pub(super) fn note(&mut self, change: Change, entry: &Entry) {
        self.0.take_if(|changes| changes.len() >= MAX_CHANGES);
        if let Some(changes) = &mut self.0 {
            changes.extend(segment_of(entry).map(|segment| (change, segment)));
        }
    }
}

impl Store {
    /// Returns all that is held. What changes meanwhile is in the journal too, and is right when it is told after this.
    pub(crate) fn start_journal(&self) -> Vec<(Change, SegmentKey)> {
        self.index.lock().journal.0 = Some(Vec::new());
        self.entries().iter().filter_map(|entry| Some((Change::Gained, segment_of(entry)?))).collect()
    }

    /// `None` if it has been given up.
    pub(crate) fn take_journal(&self) -> Option<Vec<(Change, SegmentKey)>> {
        self.index.lock().journal.0.as_mut().map(std::mem::take)
    }

    pub(crate) fn stop_journal(&self) {
        self.index.lock().journal.0 = None;
    }
}

fn segment_of(entry: &Entry) -> Option<SegmentKey> {
    let Role::Segment { identity, .. } = &entry.head.role else { return None };
    SegmentKey::of(identity).filter(|_| entry.head.status.is_success())
}
