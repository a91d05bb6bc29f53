//! TinyLFU (Einziger, Friedman and Manes, ACM ToS 2017), as moka implements it: LRU eviction behind an admission test
//! on a small, ageing frequency sketch. Moka holds only the ids and sizes.

use std::sync::Arc;

use foldhash::quality::FixedState;
use moka::sync::Cache;
use parking_lot::Mutex;
use riffle_dash::{ByteSize, SegmentIdentity};

use crate::policy::{Admission, Context, Object, ObjectId, Policy};

pub(crate) struct TinyLfu {
    /// Fixed hashing makes the sketch, and so every decision, repeatable.
    sizes: Cache<ObjectId, u32, FixedState>,
    evicted: Arc<Mutex<Vec<ObjectId>>>,
}

impl TinyLfu {
    pub(crate) fn new(capacity: ByteSize) -> Self {
        let evicted = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&evicted);
        let sizes = Cache::builder()
            .max_capacity(capacity.0)
            .weigher(|_, size| *size)
            .eviction_listener(move |id: Arc<ObjectId>, _, cause| {
                if cause.was_evicted() {
                    sink.lock().push(*id);
                }
            })
            .build_with_hasher(FixedState::default());
        Self { sizes, evicted }
    }
}

impl Policy for TinyLfu {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        self.sizes.get(&id);
    }

    fn offer(&mut self, object: &Object, _: &mut Context<'_>) -> Admission {
        let Ok(size) = u32::try_from(object.size.0) else { return Admission::Decline };
        self.sizes.insert(object.id, size);
        // Moka decides lazily; the caller needs the answer now.
        self.sizes.run_pending_tasks();
        let evict = std::mem::take(&mut *self.evicted.lock());
        if evict == [object.id] { Admission::Decline } else { Admission::Keep { evict } }
    }

    /// Moka does not show its order, so any object goes.
    fn evict(&mut self) -> Option<ObjectId> {
        let victim = *self.sizes.iter().next()?.0;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ObjectId) {
        if self.sizes.remove(&id).is_some() {
            self.sizes.run_pending_tasks();
        }
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.sizes.weighted_size())
    }
}
