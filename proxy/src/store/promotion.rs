//! Giving huge pages to large bodies that are often hit, but that arrived while such pages were slow to come by.
//!
//! The kernel may take many milliseconds over one, so a thread of its own waits for that.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::arena::{Arena, Held};
use super::entry::{Body, Entry};

/// A body that finds the queue full is offered again after further hits.
const MAX_WAITING: usize = 256;
/// The kernel cannot move pages that a socket is sending, so a second try comes this much later.
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// A body that has had this many hits is not offered again: the kernel may have no huge pages at all.
const MAX_HITS: u32 = 256;

/// Its thread starts with the first body, and ends when this is dropped.
#[derive(Default)]
pub(super) struct Promoter(OnceLock<Option<SyncSender<Weak<Entry>>>>);

impl Promoter {
    pub(super) fn offer(&self, arena: &Arc<Arena>, entry: &Arc<Entry>) {
        let queue = self.0.get_or_init(|| {
            let (queue, entries) = sync_channel(MAX_WAITING);
            let arena = Arc::clone(arena);
            let thread =
                std::thread::Builder::new().name("riffle-pages".to_owned()).spawn(move || work(&arena, &entries));
            thread.is_ok().then_some(queue)
        });
        entry.heat.is_promoted.store(true, Ordering::Relaxed);
        if queue.as_ref().is_some_and(|queue| queue.try_send(Arc::downgrade(entry)).is_err()) {
            entry.heat.is_promoted.store(false, Ordering::Relaxed);
        }
    }
}

fn work(arena: &Arena, entries: &Receiver<Weak<Entry>>) {
    for entry in entries {
        // An entry is held only while it is worked on, so that waiting in line keeps no evicted body in memory.
        let is_done = || {
            entry.upgrade().and_then(|entry| in_memory(&entry)).is_none_or(|body| arena.move_to_huge_pages(body.read()))
        };
        if is_done() {
            continue;
        }
        std::thread::sleep(RETRY_DELAY);
        if !is_done()
            && let Some(entry) = entry.upgrade()
            && entry.heat.hits.load(Ordering::Relaxed) < MAX_HITS
        {
            entry.heat.is_promoted.store(false, Ordering::Relaxed);
        }
    }
}

fn in_memory(entry: &Entry) -> Option<Held> {
    match &entry.body {
        Body::Memory(held) => Some(held.clone()),
        Body::Disk(file) => file.copy.read().clone(),
    }
}
