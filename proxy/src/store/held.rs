//! A whole body in memory, which may move to other pages while it is stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use bytes::Bytes;
use parking_lot::RwLock;

use super::arena::Mapped;

/// Moving a body into huge pages costs what some five hits then save.
const HITS_FOR_PROMOTION: u32 = 16;

/// A whole body, in the arena or on the heap. Its clones follow it when it moves.
#[derive(Clone)]
pub(crate) struct Held(Home);

#[derive(Clone)]
enum Home {
    Heap(Bytes),
    Arena(Arc<Movable>),
}

/// A body in the arena. Those who are reading it when it moves keep the old pages.
pub(super) struct Movable {
    place: RwLock<Mapped>,
    /// The hits that it has had in small pages.
    hits: AtomicU32,
    /// Whether it is in huge pages, or waiting for them.
    is_promoted: AtomicBool,
}

impl Held {
    pub(super) fn on_heap(bytes: Bytes) -> Self {
        Self(Home::Heap(bytes))
    }

    pub(super) fn in_arena(place: Mapped) -> Self {
        let body = Movable { place: RwLock::new(place), hits: AtomicU32::new(0), is_promoted: AtomicBool::new(false) };
        Self(Home::Arena(Arc::new(body)))
    }

    /// The bytes, which a socket may send in place.
    pub(super) fn lend(&self) -> Bytes {
        match &self.0 {
            Home::Heap(bytes) => bytes.clone(),
            Home::Arena(body) => body.place.read().lend(),
        }
    }

    /// The bytes, for anything but a socket.
    pub(crate) fn read(&self) -> Bytes {
        match &self.0 {
            Home::Heap(bytes) => bytes.clone(),
            Home::Arena(body) => body.read(),
        }
    }

    /// Counts a hit, and returns the body if it has thereby earned huge pages. One that does not get them, or loses
    /// them, needs twice the hits each time, which bounds the work of moving it to and fro.
    pub(super) fn count_hit(&self) -> Option<&Arc<Movable>> {
        let Home::Arena(body) = &self.0 else { return None };
        if body.is_promoted.load(Ordering::Relaxed) {
            return None;
        }
        let hits = body.hits.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        let has_earned = hits >= HITS_FOR_PROMOTION && hits.is_power_of_two();
        (has_earned && !body.is_promoted.swap(true, Ordering::Relaxed)).then_some(body)
    }
}

impl Movable {
    pub(super) fn read(&self) -> Bytes {
        self.place.read().read()
    }

    /// `place` has the same bytes.
    pub(super) fn move_to(&self, place: Mapped) {
        // Giving the old pages back takes too long to do under the lock.
        let _old = std::mem::replace(&mut *self.place.write(), place);
    }

    /// Marks the body as being in small pages, so that its hits count again.
    pub(super) fn demote(&self) {
        self.is_promoted.store(false, Ordering::Relaxed);
    }
}
