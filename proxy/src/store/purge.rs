//! Recent purges. A fetch that began before one must not bring the old bytes back after it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cache::Key;

/// A fetch that outlasts more wide purges than this is not stored.
const REMEMBERED: usize = 256;
/// Purges of one resource are as common as `POST`s, so only the last for each hash is kept. A collision costs a fetch.
const BUCKETS: usize = 16_384;

type Covers = Arc<dyn Fn(&Key) -> bool + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Purge {
    /// Every variant and slice of one resource.
    Resource(Key),
    Matching(Covers),
}

/// The number of purges before some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct Mark(u64);

#[derive(Default)]
pub(super) struct PurgeLog {
    recent: Mutex<Recent>,
    hasher: RandomState,
}

/// Each purge is kept with the mark just after it.
#[derive(Default)]
struct Recent {
    now: Mark,
    of_resources: Vec<Mark>,
    wide: VecDeque<(Mark, Covers)>,
    last_forgotten: Mark,
}

impl PurgeLog {
    pub(super) fn mark(&self) -> Mark {
        self.recent.lock().now
    }

    pub(super) fn record(&self, purge: Purge) {
        let recent = &mut *self.recent.lock();
        recent.now.0 += 1;
        match purge {
            Purge::Resource(key) => {
                recent.of_resources.resize(BUCKETS, Mark::default());
                recent.of_resources[self.bucket(&key)] = recent.now;
            }
            Purge::Matching(covers) => recent.wide.push_front((recent.now, covers)),
        }
        if let Some((forgotten, _)) = recent.wide.remove(REMEMBERED) {
            recent.last_forgotten = forgotten;
        }
    }

    pub(super) fn covers_since(&self, mark: Mark, key: &Key) -> bool {
        let recent = self.recent.lock();
        recent.last_forgotten > mark
            || recent.of_resources.get(self.bucket(key)).is_some_and(|purged| *purged > mark)
            || recent.wide.iter().take_while(|(purged, _)| *purged > mark).any(|(_, covers)| covers(key))
    }

    fn bucket(&self, key: &Key) -> usize {
        self.hasher.hash_one(key) as usize % BUCKETS
    }
}
