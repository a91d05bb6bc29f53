//! Recent purges. A fetch that began before one must not bring the old bytes back after it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::model::Key;

/// A fetch that outlasts more purges than these is not stored. Those of one resource are as common as `POST`s.
const REMEMBERED_WIDE: usize = 256;
const REMEMBERED_RESOURCES: usize = 65_536;

type Covers = Arc<dyn Fn(&Key) -> bool + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Purge {
    /// Every variant and slice of one resource.
    Resource(Key),
    Matching(Covers),
}

/// The number of purges before some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PurgeGeneration(u64);

#[derive(Default)]
pub(super) struct PurgeLog {
    recent: Mutex<Recent>,
    hasher: RandomState,
}

/// Each purge is kept with the generation just after it.
#[derive(Default)]
struct Recent {
    now: PurgeGeneration,
    /// By a hash of the key, the oldest first.
    of_resources: LinkedHashMap<u64, PurgeGeneration>,
    wide: VecDeque<(PurgeGeneration, Covers)>,
    last_forgotten: PurgeGeneration,
}

impl PurgeLog {
    pub(super) fn generation(&self) -> PurgeGeneration {
        self.recent.lock().now
    }

    pub(super) fn record(&self, purge: Purge) {
        let recent = &mut *self.recent.lock();
        recent.now.0 += 1;
        let forgotten = match purge {
            Purge::Resource(key) => {
                recent.of_resources.insert(self.hasher.hash_one(key), recent.now);
                let full = recent.of_resources.len() > REMEMBERED_RESOURCES;
                full.then(|| recent.of_resources.pop_front()).flatten().map(|(_, generation)| generation)
            }
            Purge::Matching(covers) => {
                recent.wide.push_front((recent.now, covers));
                recent.wide.remove(REMEMBERED_WIDE).map(|(generation, _)| generation)
            }
        };
        recent.last_forgotten = recent.last_forgotten.max(forgotten.unwrap_or_default());
    }

    pub(super) fn covers_since(&self, generation: PurgeGeneration, key: &Key) -> bool {
        let recent = self.recent.lock();
        recent.last_forgotten > generation
            || recent.of_resources.get(&self.hasher.hash_one(key)).is_some_and(|purged| *purged > generation)
            || recent.wide.iter().take_while(|(purged, _)| *purged > generation).any(|(_, covers)| covers(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_voids_only_its_own_resource_until_it_is_forgotten() {
        let (log, key) = (PurgeLog::default(), |number: usize| Key::new("origin", &format!("/{number}"), None, &[]));
        let before = log.generation();
        (1..=REMEMBERED_RESOURCES).for_each(|number| log.record(Purge::Resource(key(number))));
        assert_eq!([0, 1].map(|number| log.covers_since(before, &key(number))), [false, true]);
        let later = log.generation();
        log.record(Purge::Resource(key(usize::MAX)));
        assert_eq!([before, later].map(|generation| log.covers_since(generation, &key(1))), [true, false]);
    }
}
