//! Entries by their key. Requests only read it, so they never wait for each other; the index alone writes.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use parking_lot::RwLock;
use riffle_dash::ByteRange;

use super::entry::Entry;
use crate::model::Key;

/// A write holds up the readers of one shard, and a table that grows moves only that shard's keys.
const SHARDS: usize = 256;

/// A resource's entries are sorted by slice, the newest variant of each first.
type Shard = RwLock<HashMap<Key, Vec<Arc<Entry>>, RandomState>>;

pub(super) struct Directory {
    shards: Box<[CachePadded<Shard>]>,
    spread: RandomState,
}

impl Directory {
    pub(super) fn new() -> Self {
        Self { shards: (0..SHARDS).map(|_| CachePadded::default()).collect(), spread: RandomState::default() }
    }

    /// Shows all of a resource's entries.
    pub(super) fn resource<T>(&self, key: &Key, look: impl FnOnce(&[Arc<Entry>]) -> T) -> T {
        look(self.shard(key).read().get(key).map_or(&[], Vec::as_slice))
    }

    /// Shows the entries for one slice of a resource, or for the whole of it.
    pub(super) fn variants<T>(&self, key: &Key, slice: Option<ByteRange>, look: impl FnOnce(&[Arc<Entry>]) -> T) -> T {
        self.resource(key, |entries| {
            let rest = &entries[entries.partition_point(|entry| entry.head.range() < slice)..];
            look(&rest[..rest.partition_point(|entry| entry.head.range() == slice)])
        })
    }

    pub(super) fn entries(&self) -> Vec<Arc<Entry>> {
        let mut all = Vec::new();
        self.shards.iter().for_each(|shard| all.extend(shard.read().values().flatten().cloned()));
        all
    }

    pub(super) fn insert(&self, entry: Arc<Entry>) {
        let mut shard = self.shard(&entry.key).write();
        let entries = shard.entry(entry.key.clone()).or_insert_with(|| Vec::with_capacity(1));
        entries.insert(entries.partition_point(|other| other.head.range() < entry.head.range()), entry);
    }

    /// Tells whether `old` was still there.
    pub(super) fn replace(&self, old: &Arc<Entry>, new: &Arc<Entry>) -> bool {
        let mut shard = self.shard(&old.key).write();
        let place = shard.get_mut(&old.key).and_then(|all| all.iter_mut().find(|held| Arc::ptr_eq(held, old)));
        place.map(|place| *place = Arc::clone(new)).is_some()
    }

    pub(super) fn remove(&self, entry: &Arc<Entry>) {
        let mut shard = self.shard(&entry.key).write();
        let Some(entries) = shard.get_mut(&entry.key) else { return };
        entries.retain(|other| !Arc::ptr_eq(other, entry));
        if entries.is_empty() {
            shard.remove(&entry.key);
        }
    }

    fn shard(&self, key: &Key) -> &Shard {
        &self.shards[self.spread.hash_one(key) as usize % SHARDS]
    }
}
