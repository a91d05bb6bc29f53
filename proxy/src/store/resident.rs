//! The files whose bodies are in memory too.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use riffle_dash::ByteSize;
use riffle_placement::{Admission, Lru, ObjectId, Policy};

use super::disk_file::DiskFile;
use super::held::Held;
use super::memory::Memory;

/// A body that waits to be written is not listed yet, so it cannot be dropped. Bodies are freed outside the lock.
pub(super) struct Resident(Mutex<List>);

struct List {
    /// By serial.
    files: HashMap<ObjectId, Arc<DiskFile>>,
    recency: Lru,
    capacity: u64,
}

impl Resident {
    pub(super) fn new(capacity: ByteSize) -> Self {
        Self(Mutex::new(List { files: HashMap::new(), recency: Lru::new(capacity), capacity: capacity.0 }))
    }

    /// A use goes unnoted rather than wait for another thread's.
    pub(super) fn body(&self, file: &DiskFile) -> Option<Held> {
        let body = file.copy.read().clone()?;
        self.0.try_lock().map(|mut list| list.recency.touch(ObjectId(file.serial)));
        Some(body)
    }

    pub(super) fn has_room_for(&self, file: &DiskFile) -> bool {
        let list = self.0.lock();
        list.recency.used().0 + weight(file) <= list.capacity
    }

    /// From now on the file's copy may be dropped to make room.
    pub(super) fn list(&self, file: &Arc<DiskFile>) {
        let (id, mut list) = (ObjectId(file.serial), self.0.lock());
        if file.copy.read().is_none() {
            return;
        }
        list.files.insert(id, Arc::clone(file));
        let victims = match list.recency.insert(id, ByteSize(weight(file))) {
            Admission::Keep { evict } => evict,
            Admission::Decline => vec![id],
        };
        let _bodies: Vec<_> = victims.into_iter().map(|victim| list.take(victim)).collect();
        drop(list);
    }

    pub(super) fn forget(&self, file: &DiskFile) {
        let (id, mut list) = (ObjectId(file.serial), self.0.lock());
        list.recency.remove(id);
        let _bodies = (list.take(id), file.copy.write().take());
        drop(list);
    }

    /// Drops the copy that was used longest ago, if there is one.
    pub(super) fn shed_one(&self) -> bool {
        let mut list = self.0.lock();
        let body = list.recency.evict().map(|victim| list.take(victim));
        drop(list);
        body.is_some()
    }
}

impl List {
    fn take(&mut self, id: ObjectId) -> Option<Held> {
        self.files.remove(&id)?.copy.write().take()
    }
}

fn weight(file: &DiskFile) -> u64 {
    Memory::footprint(file.size) + 256
}
