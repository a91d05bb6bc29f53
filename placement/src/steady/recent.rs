//! A table that forgets.

use std::hash::Hash;

use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;

/// A map of at most `MOST` entries, which drops the least recently used.
pub(crate) struct Recent<K, V, const MOST: usize>(pub(crate) LinkedHashMap<K, V, RandomState>);

impl<K: Eq + Hash, V, const MOST: usize> Recent<K, V, MOST> {
    pub(crate) fn entry(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.0.len() >= MOST && !self.0.contains_key(&key) {
            self.0.pop_front();
        }
        // This also moves it to the back.
        self.0.entry(key).or_insert_with(new)
    }

    /// Finds a value without using it. Nothing is hashed if it is the one that was used last.
    pub(crate) fn latest_or_get(&self, key: &K) -> Option<&V> {
        match self.0.back() {
            Some((latest, value)) if latest == key => Some(value),
            _ => self.0.get(key),
        }
    }
}

impl<K, V, const MOST: usize> Default for Recent<K, V, MOST> {
    fn default() -> Self {
        Self(LinkedHashMap::default())
    }
}
