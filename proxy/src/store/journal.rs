//! The segments that have come and gone since a controller last heard.

use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::Change;

use super::entry::Entry;
use crate::model::Role;

/// Past this it is given up, and the controller hears everything anew.
const MAX_CHANGES: usize = 1 << 20;

/// `None` while none is kept.
#[derive(Default)]
pub(super) struct Journal(pub(super) Option<Vec<(Change, SegmentKey)>>);

impl Journal {
    pub(super) fn note(&mut self, change: Change, entry: &Entry) {
        self.0.take_if(|changes| changes.len() >= MAX_CHANGES);
        if let Some(changes) = &mut self.0 {
            changes.extend(segment_of(entry).map(|segment| (change, segment)));
        }
    }
}

pub(super) fn segment_of(entry: &Entry) -> Option<SegmentKey> {
    let Role::Segment { identity, .. } = &entry.head.role else { return None };
    SegmentKey::of(identity).filter(|_| entry.head.status.is_success())
}
