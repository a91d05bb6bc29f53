//! Least frequently used, counting requests for objects that are not held too.
//!
//! An object gets in only by being asked for strictly more often than each one that it pushes out. Without that, a
//! viewer who walks through a title larger than the cache would evict each segment just before the next one needs it.
//! Counts halve at intervals, so that yesterday's hits make way.

use std::collections::{BTreeMap, HashMap};

use riffle_dash::{ByteSize, SegmentIdentity};

use crate::counts::{Count, History};
use crate::{Admission, Context, Object, ObjectId, Policy};

/// Counts halve after this many requests for each object held.
const EPOCH_REQUESTS_PER_OBJECT: usize = 32;
/// Counts are kept for this many absent objects for each object held, up to [`MAX_HISTORY`].
const HISTORY_PER_OBJECT: usize = 16;
const MAX_HISTORY: usize = 250_000;
/// A cache with fewer objects keeps statistics as if it had this many.
const MIN_OBJECTS: usize = 512;

pub(crate) struct Lfu {
    capacity: u64,
    used: u64,
    held: HashMap<ObjectId, Held, foldhash::fast::RandomState>,
    /// Held objects by count, then by their last request: the next victim first.
    order: BTreeMap<(u64, u64), ObjectId>,
    history: History,
    clock: u64,
    epoch: u64,
    requests_in_epoch: usize,
}

#[derive(Clone, Copy)]
struct Held {
    size: u64,
    count: Count,
    last_request: u64,
}

impl Lfu {
    pub(crate) fn new(capacity: ByteSize) -> Self {
        Self {
            capacity: capacity.0,
            used: 0,
            held: HashMap::default(),
            order: BTreeMap::new(),
            history: History::default(),
            clock: 0,
            epoch: 0,
            requests_in_epoch: 0,
        }
    }

    pub(crate) fn holds(&self, id: ObjectId) -> bool {
        self.held.contains_key(&id)
    }

    fn hold(&mut self, id: ObjectId, size: u64, count: Count) {
        self.clock += 1;
        self.held.insert(id, Held { size, count, last_request: self.clock });
        self.order.insert((count.rank(), self.clock), id);
        self.used += size;
    }

    fn release(&mut self, id: ObjectId) -> Option<Held> {
        let held = self.held.remove(&id)?;
        self.order.remove(&(held.count.rank(), held.last_request));
        self.used -= held.size;
        Some(held)
    }

    fn remember(&mut self, id: ObjectId, count: Count) {
        self.history.set(id, count, (self.scale() * HISTORY_PER_OBJECT).min(MAX_HISTORY));
    }

    fn scale(&self) -> usize {
        self.held.len().max(MIN_OBJECTS)
    }
}

impl Policy for Lfu {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        if self.requests_in_epoch >= self.scale() * EPOCH_REQUESTS_PER_OBJECT {
            (self.epoch, self.requests_in_epoch) = (self.epoch + 1, 0);
        }
        self.requests_in_epoch += 1;
        match self.release(id) {
            Some(held) => self.hold(id, held.size, held.count.plus_one(self.epoch)),
            None => self.remember(id, self.history.get(id).plus_one(self.epoch)),
        }
    }

    fn offer(&mut self, object: &Object, _: &mut Context<'_>) -> Admission {
        if object.size.0 > self.capacity {
            return Admission::Decline;
        }
        let count = self.history.get(object.id);
        let mut free = self.capacity - self.used;
        let mut evict = Vec::new();
        let mut weaker = self.order.range(..(count.rank(), 0)).map(|(_, id)| *id);
        while free < object.size.0 {
            let Some(victim) = weaker.next() else { return Admission::Decline };
            free += self.held[&victim].size;
            evict.push(victim);
        }
        self.history.forget(object.id);
        evict.iter().for_each(|victim| self.remove(*victim));
        self.hold(object.id, object.size.0, count);
        Admission::Keep { evict }
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.order.values().next().copied().inspect(|victim| self.remove(*victim))
    }

    fn remove(&mut self, id: ObjectId) {
        if let Some(held) = self.release(id) {
            self.remember(id, held.count);
        }
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.used)
    }
}
