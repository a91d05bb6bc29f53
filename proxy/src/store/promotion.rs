//! Giving huge pages to bodies that are often hit, as `sendfile` spends much of its time looking up small ones.
//!
//! A body under 2 MiB is packed with others. A larger one that arrived while huge pages were slow to come by gets its
//! own. The kernel may take many milliseconds over one, so a thread of its own waits for that.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use riffle_dash::ByteSize;

use super::arena::{Arena, HUGE_PAGE};
use super::held::{Held, Movable};
use super::memory::Memory;
use super::packing::{Packer, Usage};

/// A body that finds the queue full is offered again after further hits.
const MAX_WAITING: usize = 1024;
/// The kernel cannot move pages that a socket is sending, so a second try comes this much later.
const RETRY_DELAY: Duration = Duration::from_millis(100);
const COMPACTION_INTERVAL: Duration = Duration::from_millis(200);

/// Its thread starts with the first body, and ends when this is dropped.
pub(super) struct Promoter {
    memory: Arc<Memory>,
    bodies: ByteSize,
    usage: Arc<Usage>,
    queue: OnceLock<Option<SyncSender<Weak<Movable>>>>,
}

impl Promoter {
    /// For a store that keeps so many bytes of `bodies` in `memory`.
    pub(super) fn new(memory: &Arc<Memory>, bodies: ByteSize) -> Self {
        Self { memory: Arc::clone(memory), bodies, usage: Arc::default(), queue: OnceLock::new() }
    }

    /// The bytes of the blocks that bodies are packed into.
    pub(super) fn packed_memory(&self) -> u64 {
        self.usage.blocks()
    }

    pub(super) fn on_hit(&self, body: &Held) {
        if let Some(body) = body.count_hit()
            && let Some(queue) = self.queue.get_or_init(|| self.start())
            && queue.try_send(Arc::downgrade(body)).is_err()
        {
            body.demote();
        }
    }

    fn start(&self) -> Option<SyncSender<Weak<Movable>>> {
        let (queue, bodies) = sync_channel(MAX_WAITING);
        let arena = Arc::clone(self.memory.arena()?);
        let packer = Packer::new(&self.memory, self.bodies, &self.usage);
        let thread = std::thread::Builder::new().name("riffle-pages".to_owned());
        thread.spawn(move || work(&arena, packer, &bodies)).is_ok().then_some(queue)
    }
}

fn work(arena: &Arena, mut packer: Option<Packer>, bodies: &Receiver<Weak<Movable>>) {
    let mut compacted = Instant::now();
    loop {
        match bodies.recv_timeout(COMPACTION_INTERVAL) {
            // A body is held only while it is worked on, so that waiting in line keeps no evicted one in memory.
            Ok(body) => body.upgrade().iter().for_each(|body| promote(body, arena, packer.as_mut())),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if compacted.elapsed() >= COMPACTION_INTERVAL {
            packer.iter_mut().for_each(Packer::compact);
            compacted = Instant::now();
        }
    }
}

fn promote(body: &Arc<Movable>, arena: &Arena, packer: Option<&mut Packer>) {
    let is_done = if (body.read().len() as u64) < HUGE_PAGE {
        packer.is_some_and(|packer| packer.pack(body))
    } else {
        arena.move_to_huge_pages(&body.read()) || {
            std::thread::sleep(RETRY_DELAY);
            arena.move_to_huge_pages(&body.read())
        }
    };
    if !is_done {
        body.demote();
    }
}
