//! Packing often-hit bodies side by side into blocks of huge pages, as none under 2 MiB can have one to itself.
//!
//! A huge page can only be given back whole, so a block lives until its last body has gone, and the gaps that the others
//! leave are slack. When there is too much slack, the bodies of the emptiest blocks move back to small pages.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use riffle_dash::ByteSize;

use super::arena::{Arena, HUGE_PAGE, Mapped, Writer};
use super::held::Movable;
use super::memory::{Charge, Memory};

const BLOCK: u64 = 2 * HUGE_PAGE;
/// Slack may take this part of the memory for bodies, and one more block.
const SLACK_PART: u64 = 32;

/// Blocks are charged whole to the memory for bodies, so its limit holds however late they are emptied.
pub(super) struct Packer {
    memory: Arc<Memory>,
    arena: Arc<Arena>,
    usage: Arc<Usage>,
    max_slack: u64,
    open: Option<(Writer<Lease>, Block)>,
    closed: Vec<Block>,
}

/// The bytes of all blocks, and the part of them that is no body's.
#[derive(Default)]
pub(super) struct Usage {
    blocks: AtomicU64,
    slack: AtomicU64,
}

#[derive(Default)]
struct Block {
    bodies: Vec<Weak<Movable>>,
    /// The bytes that have been packed into it, and those of them that are still stored or being read.
    packed: u64,
    live: Arc<AtomicU64>,
}

/// Counts a block until its pages are given back.
struct Lease {
    usage: Arc<Usage>,
    _charge: Charge,
}

/// One body's part of a block.
struct Tenant {
    bytes: Bytes,
    live: Arc<AtomicU64>,
    usage: Arc<Usage>,
}

/// The memory that packing needs beside so many bytes of bodies. A small store packs nothing.
pub(super) fn allowance(bodies: ByteSize) -> u64 {
    let slack = bodies.0 / SLACK_PART;
    if slack < BLOCK { 0 } else { slack + BLOCK }
}

impl Packer {
    /// `None` if the store is too small to pack anything.
    pub(super) fn new(memory: &Arc<Memory>, bodies: ByteSize, usage: &Arc<Usage>) -> Option<Self> {
        Some(Self {
            memory: Arc::clone(memory),
            arena: Arc::clone(memory.arena()?),
            usage: Arc::clone(usage),
            max_slack: allowance(bodies).checked_sub(BLOCK)?,
            open: None,
            closed: Vec::new(),
        })
    }

    /// Moves a body of under 2 MiB into a block, and tells whether there was room.
    pub(super) fn pack(&mut self, body: &Arc<Movable>) -> bool {
        let bytes = body.read();
        let size = bytes.len() as u64;
        if self.open.as_ref().is_none_or(|(_, block)| block.packed + size > BLOCK) {
            self.closed.extend(self.open.take().map(|(_, block)| block));
            self.open = self.allocate().map(|writer| (writer, Block::default()));
        }
        let Some((writer, block)) = &mut self.open else { return false };
        if writer.append(&bytes).is_err() {
            return false;
        }
        let bytes = writer.mapped().lend().slice(block.packed as usize..);
        block.packed += size;
        block.bodies.push(Arc::downgrade(body));
        block.live.fetch_add(size, Ordering::Relaxed);
        self.usage.slack.fetch_sub(size, Ordering::Relaxed);
        let tenant = Tenant { bytes, live: Arc::clone(&block.live), usage: Arc::clone(&self.usage) };
        body.move_to(Mapped::already_lent(Bytes::from_owner(tenant)));
        true
    }

    /// Empties the blocks with the largest gaps until the slack is within its limit. A block that has lost no body stays,
    /// as its bodies would only be packed again in the same way.
    pub(super) fn compact(&mut self) {
        self.closed.retain(|block| block.live() > 0);
        let mut slack: u64 = self.closed.iter().map(|block| BLOCK - block.live()).sum();
        if slack <= self.max_slack {
            return;
        }
        self.closed.sort_by_cached_key(|block| block.packed - block.live());
        while slack > self.max_slack
            && let Some(mut block) = self.closed.pop_if(|block| block.live() < block.packed)
        {
            slack = slack.saturating_sub(BLOCK - block.live());
            block.bodies.retain(|body| body.upgrade().is_some_and(|body| !self.unpack(&body)));
            if !block.bodies.is_empty() {
                return self.closed.push(block);
            }
        }
    }

    fn allocate(&self) -> Option<Writer<Lease>> {
        if self.usage.slack.load(Ordering::Relaxed) > self.max_slack {
            return None;
        }
        let lease = Lease { _charge: self.memory.charge(BLOCK)?, usage: Arc::clone(&self.usage) };
        self.usage.blocks.fetch_add(BLOCK, Ordering::Relaxed);
        self.usage.slack.fetch_add(BLOCK, Ordering::Relaxed);
        self.arena.allocate_huge(BLOCK, lease)
    }

    /// Moves a body to small pages of its own, and tells whether there was room. That frees memory in the end, so it may
    /// draw on the overdraft.
    fn unpack(&self, body: &Movable) -> bool {
        let bytes = body.read();
        let size = bytes.len() as u64;
        let Some(charge) = self.memory.insist(Memory::footprint(size) as usize) else { return false };
        let Ok(mut writer) = self.arena.allocate(size, charge) else { return false };
        if writer.append(&bytes).is_err() {
            return false;
        }
        body.move_to(writer.mapped());
        body.demote();
        true
    }
}

impl Usage {
    pub(super) fn blocks(&self) -> u64 {
        self.blocks.load(Ordering::Relaxed)
    }
}

impl Block {
    fn live(&self) -> u64 {
        self.live.load(Ordering::Relaxed)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.usage.blocks.fetch_sub(BLOCK, Ordering::Relaxed);
        self.usage.slack.fetch_sub(BLOCK, Ordering::Relaxed);
    }
}

impl AsRef<[u8]> for Tenant {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.live.fetch_sub(self.bytes.len() as u64, Ordering::Relaxed);
        self.usage.slack.fetch_add(self.bytes.len() as u64, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::store::Held;

    const BODIES: ByteSize = ByteSize::mib(128);

    struct Rig {
        memory: Arc<Memory>,
        usage: Arc<Usage>,
        packer: Packer,
    }

    impl Rig {
        /// `None` on a system without an arena or huge pages.
        fn new() -> Option<Self> {
            let (memory, usage) = (Arc::new(Memory::new(BODIES.0 + allowance(BODIES))), Arc::default());
            memory.arena()?.allocate_huge(BLOCK, ())?;
            Some(Self { packer: Packer::new(&memory, BODIES, &usage)?, memory, usage })
        }

        /// Stores a body and hits it until it has earned huge pages. Tells whether it got them.
        fn put(&mut self, byte: u8, size: usize) -> (Held, bool) {
            let mut buffer = self.memory.allocate(size as u64).unwrap();
            buffer.append(&vec![byte; size]).unwrap();
            let held = buffer.finish();
            let is_packed = self.packer.pack((0..16).find_map(|_| held.count_hit()).unwrap());
            (held, is_packed)
        }
    }

    #[test]
    fn packed_bodies_give_their_own_pages_back_and_survivors_free_their_block() {
        let Some(mut rig) = Rig::new() else { return eprintln!("skipped: this system has no huge pages") };
        let (mut bodies, packed): (Vec<_>, Vec<_>) = (0..33).map(|byte| rig.put(byte, 512 << 10)).unzip();
        assert!(!packed.contains(&false));
        assert_eq!((rig.memory.used(), rig.usage.blocks()), (5 * BLOCK, 5 * BLOCK));

        // One body is left of each of four blocks, and the first is being read.
        bodies.retain(|body| body.read()[0].is_multiple_of(8));
        let being_read = bodies[0].lend();
        rig.packer.compact();
        assert!(being_read == vec![0; 512 << 10]);
        drop(being_read);
        assert_eq!((rig.memory.used(), rig.usage.blocks()), (2 * BLOCK + 3 * (512 << 10), 2 * BLOCK));
        assert!(bodies.iter().zip((0..).step_by(8)).all(|(body, byte)| body.lend() == vec![byte; 512 << 10]));
        let hit_again = bodies.iter().filter(|body| (0..16).any(|_| body.count_hit().is_some()));
        assert_eq!(hit_again.count(), 3, "those that were moved out can earn their way back");
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 8, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn bodies_stay_true_and_slack_stays_bounded(
            steps in prop::collection::vec((32_768..2_000_000usize, any::<Option<prop::sample::Index>>()), 60),
        ) {
            let Some(mut rig) = Rig::new() else { return Ok(()) };
            let mut bodies = Vec::new();
            for (byte, (size, victim)) in (0..).zip(steps) {
                bodies.push((rig.put(byte, size).0, byte, size));
                if let Some(victim) = victim {
                    bodies.swap_remove(victim.index(bodies.len()));
                }
                rig.packer.compact();
                let stored: u64 = bodies.iter().map(|(_, _, size)| Memory::footprint(*size as u64)).sum();
                prop_assert!(rig.memory.used() <= stored + allowance(BODIES));
            }
            prop_assert!(bodies.iter().all(|(body, byte, size)| body.lend() == vec![*byte; *size]));
            drop((bodies, rig.packer));
            prop_assert_eq!((rig.memory.used(), rig.usage.blocks()), (0, 0));
        }
    }
}
