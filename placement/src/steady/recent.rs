//! A table that forgets.

use std::hash::Hash;

use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;

/// Beyond `MOST` entries, the one that was used longest ago goes.
pub(super) struct Recent<K, V, const MOST: usize>(pub(super) LinkedHashMap<K, V, RandomState>);

impl<K: Eq + Hash, V, const MOST: usize> Recent<K, V, MOST> {
    pub(super) fn entry(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.0.len() >= MOST && !self.0.contains_key(&key) {
            self.0.pop_front();
        }
        // This also moves it to the back.
        self.0.entry(key).or_insert_with(new)
    }
}

impl<K, V, const MOST: usize> Default for Recent<K, V, MOST> {
    fn default() -> Self {
        Self(LinkedHashMap::default())
    }
}
