//! Copies of the bodies that are asked for most, packed side by side into huge pages.
//!
//! `sendfile` spends much of its time looking up pages, and a body under 2 MiB cannot have a huge one to itself. Nor
//! can bodies share one for good: it can only be given back whole. So these are copies, and a block of them is dropped
//! as one when it is the oldest and its room is wanted. What is still hot then earns a new copy.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::arena::{Arena, HUGE_PAGE, Writer};
use super::entry::{Entry, Heat};
use super::memory::Charge;
use super::promotion::Promoter;

const BLOCK: u64 = 2 * HUGE_PAGE;
/// Making a copy costs what some five hits then save.
const HITS_FOR_A_COPY: u32 = 16;
/// Bounds the copying when more is hot than fits.
const MIN_STAY: Duration = Duration::from_secs(10);

pub(super) struct Hot {
    arena: Option<Arc<Arena>>,
    /// A block counts until its last reader is done.
    used: Arc<AtomicU64>,
    limit: u64,
    promoter: Promoter,
    /// The oldest first.
    blocks: Mutex<VecDeque<Block>>,
}

struct Block {
    writer: Writer<Charge>,
    free: u64,
    entries: Vec<Weak<Entry>>,
    opened: Instant,
}

impl Hot {
    pub(super) fn new(arena: Option<Arc<Arena>>, limit: u64) -> Self {
        Self { arena, used: Arc::default(), limit, promoter: Promoter::default(), blocks: Mutex::default() }
    }

    pub(super) fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// `body` is about to be served, and has no copy. If another thread is packing, this one does not wait.
    pub(super) fn on_hit(&self, entry: &Arc<Entry>, body: &Bytes) {
        let Some(arena) = self.arena.as_ref().filter(|arena| arena.offset_of(body).is_some()) else { return };
        let Heat { hits, is_promoted, .. } = &entry.heat;
        if is_promoted.load(Ordering::Relaxed)
            || hits.fetch_add(1, Ordering::Relaxed) % HITS_FOR_A_COPY != HITS_FOR_A_COPY - 1
        {
            return;
        }
        if body.len() as u64 >= HUGE_PAGE {
            self.promoter.offer(arena, entry);
        } else if let Some(mut blocks) = self.blocks.try_lock()
            && let Some(block) = self.block_for(body.len() as u64, arena, &mut blocks)
            && block.writer.append(body).is_ok()
        {
            let written = block.writer.held().lend();
            *entry.heat.copy.write() = Some(written.slice(written.len() - body.len()..));
            block.free -= body.len() as u64;
            block.entries.push(Arc::downgrade(entry));
        }
    }

    fn block_for<'a>(&self, size: u64, arena: &Arc<Arena>, blocks: &'a mut VecDeque<Block>) -> Option<&'a mut Block> {
        if blocks.back().is_none_or(|newest| newest.free < size) {
            if self.used() + BLOCK > self.limit {
                blocks.pop_front_if(|oldest| oldest.opened.elapsed() >= MIN_STAY);
            }
            let charge = Charge::within(&self.used, BLOCK, self.limit).filter(|_| arena.has_huge_pages())?;
            let writer = arena.allocate(BLOCK, charge).ok()?;
            blocks.push_back(Block { writer, free: BLOCK, entries: Vec::new(), opened: Instant::now() });
        }
        blocks.back_mut()
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.entries.iter().filter_map(Weak::upgrade).for_each(|entry| *entry.heat.copy.write() = None);
    }
}
