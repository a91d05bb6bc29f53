//! Recent purges. A fetch that began before one must not bring the old bytes back after it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cache::Key;

/// A fetch that outlasts more purges than this is not stored.
const REMEMBERED: usize = 1024;

#[derive(Clone)]
pub(crate) enum Purge {
    /// Every variant and slice of one resource.
    Resource(Key),
    Matching(Arc<dyn Fn(&Key) -> bool + Send + Sync>),
}

/// The number of purges before some moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mark(usize);

#[derive(Default)]
pub(super) struct PurgeLog(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    total: usize,
    newest_first: VecDeque<Purge>,
}

impl PurgeLog {
    pub(super) fn mark(&self) -> Mark {
        Mark(self.0.lock().total)
    }

    pub(super) fn record(&self, purge: Purge) {
        let mut recent = self.0.lock();
        recent.total += 1;
        recent.newest_first.push_front(purge);
        recent.newest_first.truncate(REMEMBERED);
    }

    pub(super) fn covers_since(&self, mark: Mark, key: &Key) -> bool {
        let recent = self.0.lock();
        let since = recent.total - mark.0;
        since > REMEMBERED
            || recent.newest_first.iter().take(since).any(|purge| match purge {
                Purge::Resource(purged) => purged == key,
                Purge::Matching(covers) => covers(key),
            })
    }
}
