//! Least recently used: admits everything that fits, and evicts what has gone longest without a request.

use hashlink::LinkedHashMap;
use riffle_dash::{ByteSize, SegmentIdentity};

use crate::policy::{Admission, Context, Object, ObjectId, Policy};

/// The `lru` policy. Its own methods need no [`Context`], so it can also bound a cache's side tables.
#[derive(Debug)]
pub struct Lru {
    capacity: u64,
    used: u64,
    /// Sizes, the least recent first.
    held: LinkedHashMap<ObjectId, u64>,
}

impl Lru {
    /// An empty LRU of this capacity.
    pub fn new(capacity: ByteSize) -> Self {
        Self { capacity: capacity.0, used: 0, held: LinkedHashMap::new() }
    }

    /// Makes an object the most recent, and tells whether it is held.
    pub fn touch(&mut self, id: ObjectId) -> bool {
        self.held.to_back(&id).is_some()
    }

    /// Adds an object, unless it is larger than the capacity.
    pub fn insert(&mut self, id: ObjectId, size: ByteSize) -> Admission {
        if size.0 > self.capacity {
            return Admission::Decline;
        }
        self.used = self.used + size.0 - self.held.insert(id, size.0).unwrap_or(0);
        Admission::Keep { evict: std::iter::from_fn(|| (self.used > self.capacity).then(|| self.evict())?).collect() }
    }
}

impl Policy for Lru {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        self.touch(id);
    }

    fn offer(&mut self, object: &Object, _: &mut Context<'_>) -> Admission {
        self.insert(object.id, object.size)
    }

    fn evict(&mut self) -> Option<ObjectId> {
        let (id, size) = self.held.pop_front()?;
        self.used -= size;
        Some(id)
    }

    fn remove(&mut self, id: ObjectId) {
        self.used -= self.held.remove(&id).unwrap_or(0);
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.used)
    }
}
