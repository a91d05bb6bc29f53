//! One account for every body in memory: stored, arriving, or evicted and still being read.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::arena::{Arena, Writer};
use super::held::Held;

/// Smaller bodies are cheaper to copy into a socket, with their header, than to send in a call of their own.
const MIN_MAPPED: u64 = 32 * 1024;
/// Manifests cannot be streamed, so they may go this far over the limit.
const OVERDRAFT: u64 = 16 << 20;
/// Request bodies have an account of their own, so that clients cannot use up what responses need.
const REQUEST_BODIES: u64 = 16 << 20;

pub(crate) struct Memory {
    arena: Option<Arc<Arena>>,
    used: Arc<AtomicU64>,
    used_by_requests: Arc<AtomicU64>,
    limit: u64,
}

/// Bytes counted against the limit until this is dropped.
pub(crate) struct Charge {
    used: Arc<AtomicU64>,
    bytes: u64,
}

/// Room for one body of known size.
pub(crate) struct Buffer(Backing);

enum Backing {
    Mapped(Writer<Charge>),
    Heap(Charged),
}

struct Charged {
    bytes: Vec<u8>,
    _charge: Charge,
}

impl Memory {
    pub(super) fn new(limit: u64) -> Self {
        let arena =
            Arena::new(limit).inspect_err(|error| tracing::info!("hits will be copied, not sent in place: {error}"));
        Self { arena: arena.ok(), used: Arc::default(), used_by_requests: Arc::default(), limit }
    }

    pub(crate) fn arena(&self) -> Option<&Arc<Arena>> {
        self.arena.as_ref()
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// What a body of `size` takes.
    pub(super) fn footprint(size: u64) -> u64 {
        if size < MIN_MAPPED { size } else { size.next_multiple_of(rustix::param::page_size() as u64) }
    }

    pub(crate) fn allocate(&self, size: u64) -> Option<Buffer> {
        let mut charge = self.charge(Self::footprint(size))?;
        if let Some(arena) = self.arena.as_ref().filter(|_| size >= MIN_MAPPED) {
            match arena.allocate(size, charge) {
                Ok(writer) => return Some(Buffer(Backing::Mapped(writer))),
                Err(returned) => charge = returned,
            }
        }
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(usize::try_from(size).ok()?).ok()?;
        Some(Buffer(Backing::Heap(Charged { bytes, _charge: charge })))
    }

    /// A counted copy of one piece of a body whose size is not known.
    pub(crate) fn copy(&self, piece: &[u8]) -> Option<Bytes> {
        // The heap keeps what is freed, while the arena gives it back.
        if piece.len() as u64 >= MIN_MAPPED {
            let mut buffer = self.allocate(piece.len() as u64)?;
            buffer.append(piece).ok()?;
            return Some(match buffer.0 {
                Backing::Mapped(writer) => writer.written(),
                Backing::Heap(heap) => Bytes::from_owner(heap),
            });
        }
        let charge = self.charge((piece.len() + 4 * size_of::<Bytes>()) as u64)?;
        Some(Bytes::from_owner(Charged { bytes: piece.to_vec(), _charge: charge }))
    }

    pub(super) fn charge(&self, bytes: u64) -> Option<Charge> {
        Charge::within(&self.used, bytes, self.limit)
    }

    /// Counts bytes that must be held whole, drawing on the overdraft.
    pub(crate) fn insist(&self, bytes: usize) -> Option<Charge> {
        Charge::within(&self.used, bytes as u64, self.limit + OVERDRAFT)
    }

    /// Counts a body that is already in memory, drawing on the overdraft.
    pub(crate) fn adopt(&self, bytes: Vec<u8>) -> Option<Bytes> {
        Some(Bytes::from_owner(Charged { _charge: self.insist(bytes.capacity())?, bytes }))
    }

    /// Counts a piece of a request's body, of which one may be `largest`.
    pub(crate) fn charge_request(&self, bytes: usize, largest: u64) -> Option<Charge> {
        Charge::within(&self.used_by_requests, bytes as u64, REQUEST_BODIES.max(largest))
    }
}

impl Charge {
    fn within(account: &Arc<AtomicU64>, bytes: u64, limit: u64) -> Option<Self> {
        let add = |used: u64| used.checked_add(bytes).filter(|total| *total <= limit);
        account.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).ok()?;
        Some(Self { used: Arc::clone(account), bytes })
    }
}

impl Buffer {
    pub(crate) fn append(&mut self, piece: &[u8]) -> io::Result<()> {
        match &mut self.0 {
            Backing::Mapped(writer) => writer.append(piece),
            Backing::Heap(heap) => {
                heap.bytes.extend_from_slice(piece);
                Ok(())
            }
        }
    }

    /// Appends `piece`, and returns the same bytes in the form that is cheapest to keep and send.
    pub(crate) fn append_shared(&mut self, piece: &[u8]) -> io::Result<Bytes> {
        self.append(piece)?;
        Ok(match &self.0 {
            Backing::Mapped(writer) => {
                let written = writer.written();
                written.slice(written.len() - piece.len()..)
            }
            Backing::Heap(_) => Bytes::copy_from_slice(piece),
        })
    }

    pub(crate) fn finish(self) -> Held {
        match self.0 {
            Backing::Mapped(writer) => Held::in_arena(writer.mapped()),
            Backing::Heap(heap) => Held::on_heap(Bytes::from_owner(heap)),
        }
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
