//! Access to the cache core's journal, for the reports to a controller.

use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::Change;

use super::index::journal_key;
use super::interface::Store;

impl Store {
    /// Starts the journal anew, and returns all that is held. What changes meanwhile is in the journal too, and is right
    /// when it is told after this.
    pub(crate) fn start_journal(&self) -> Vec<(Change, SegmentKey)> {
        self.index.lock().core.journal().start();
        self.entries().iter().filter_map(|entry| Some((Change::Gained, journal_key(&entry.head)?))).collect()
    }

    /// The changes since the last call; `None` if the journal is stopped or has overflowed.
    pub(crate) fn take_journal(&self) -> Option<Vec<(Change, SegmentKey)>> {
        self.index.lock().core.journal().take()
    }

    pub(crate) fn stop_journal(&self) {
        self.index.lock().core.journal().stop();
    }
}
