//! Bodies in one sparse memory file, which `sendfile` can read without a copy. The store's `unsafe` is all here.
//!
//! The kernel still refers to a body's pages after `sendfile` returns, until the client has read them. Freed space is
//! therefore hole-punched, never overwritten: the old pages live on for the socket, and the next body gets new ones.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use parking_lot::Mutex;
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use rustix::process::{Resource, getrlimit};

/// Extents are powers of two and are never split, so in the worst case each size needs twice the limit in addresses.
const ADDRESSES_PER_BYTE: u64 = 32;
const MAX_ADDRESSES: u64 = 1 << 45;
pub(super) const HUGE_PAGE: u64 = 2 << 20;
/// A kernel that takes longer than this to find a huge page is short of them, and is left alone for a while.
const SLOW_HUGE_PAGE: Duration = Duration::from_millis(15);
const HUGE_PAGE_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct Arena {
    file: File,
    map: Mapping,
    space: Mutex<Space>,
    huge_pages_from: Mutex<Instant>,
}

/// The whole file, read-only, at an address that is aligned for huge pages.
struct Mapping {
    /// The addresses that were reserved, among which the file lies.
    reserved: usize,
    start: usize,
    length: usize,
}

struct Space {
    /// Nothing from here on has been handed out yet.
    frontier: u64,
    /// Offsets of free extents, by the logarithm of their size.
    free: [Vec<u64>; 64],
}

/// Writes one body from start to end. Bytes that it has handed out never change.
pub(super) struct Writer<G> {
    extent: Arc<Extent<G>>,
    length: u64,
    written: usize,
}

/// `G` is dropped once the pages are given back.
struct Extent<G> {
    arena: Arc<Arena>,
    offset: u64,
    size: u64,
    _guard: G,
}

/// The first `length` bytes of an extent, all of them written.
struct View<G> {
    extent: Arc<Extent<G>>,
    length: usize,
}

impl Arena {
    /// An arena for up to `limit` bytes of bodies, or the reason why this system cannot have one.
    pub(super) fn new(limit: u64) -> io::Result<Arc<Self>> {
        let size = limit.saturating_mul(ADDRESSES_PER_BYTE).min(MAX_ADDRESSES);
        if [Resource::Fsize, Resource::As].iter().any(|resource| getrlimit(*resource).current.is_some()) {
            return Err(io::Error::other("the process has a limit on file size or address space"));
        }
        let file = system::memory_file()?;
        file.set_len(size)?;
        // Punching part of a huge page zeroes it in place, under the socket's feet.
        file.write_all_at(&[1], 0)?;
        if file.metadata()?.blocks() * 512 > rustix::param::page_size() as u64 {
            return Err(io::Error::other("shared memory uses huge pages"));
        }
        system::punch(&file, 0, size)?;
        let map = Mapping::new(&file, usize::try_from(size).map_err(io::Error::other)?)?;
        let space = Space { frontier: 0, free: std::array::from_fn(|_| Vec::new()) };
        Ok(Arc::new(Self { file, map, space: Mutex::new(space), huge_pages_from: Mutex::new(Instant::now()) }))
    }

    /// Room for `length` bytes; the guard comes back if there is none.
    pub(super) fn allocate<G>(self: &Arc<Self>, length: u64, guard: G) -> Result<Writer<G>, G> {
        let size = length.max(rustix::param::page_size() as u64).next_power_of_two();
        let mut space = self.space.lock();
        let offset = match space.free[size.ilog2() as usize].pop() {
            Some(offset) => offset,
            None if space.frontier.next_multiple_of(size) + size > self.map.length as u64 => return Err(guard),
            None => {
                space.frontier = space.frontier.next_multiple_of(size) + size;
                space.frontier - size
            }
        };
        Ok(Writer {
            extent: Arc::new(Extent { arena: Arc::clone(self), offset, size, _guard: guard }),
            length,
            written: 0,
        })
    }

    /// Whether they have lately been quick to come by.
    pub(super) fn has_huge_pages(&self) -> bool {
        Instant::now() >= *self.huge_pages_from.lock()
    }

    /// Most of `sendfile`'s time goes into looking up each page, so a body's whole 2 MiB stretches get one page each.
    /// Extents are aligned to their size, so such a page is never punched in part. This is only a hint.
    fn use_huge_page(&self, offset: u64) {
        if !self.has_huge_pages() {
            return;
        }
        let start = Instant::now();
        // The kernel collapses only a stretch that has a page already. Nobody can see this byte yet.
        let address = self.map.at(offset);
        let collapsed = self.file.write_all_at(&[0], offset).is_ok() && system::collapse(address, HUGE_PAGE as usize);
        if !collapsed || start.elapsed() > SLOW_HUGE_PAGE {
            *self.huge_pages_from.lock() = start + HUGE_PAGE_PAUSE;
        }
    }

    /// Where `bytes` stand in the file, if they are part of it.
    pub(crate) fn offset_of(&self, bytes: &[u8]) -> Option<u64> {
        let offset = bytes.as_ptr().addr().checked_sub(self.map.start)?;
        (offset < self.map.length && !bytes.is_empty()).then_some(offset as u64)
    }

    pub(crate) fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl<G: Send + Sync + 'static> Writer<G> {
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (from, to) = (self.written as u64, (self.written + bytes.len()) as u64);
        if to > self.length {
            return Err(io::Error::other("a body overran its extent"));
        }
        for start in (from.next_multiple_of(HUGE_PAGE)..to)
            .step_by(HUGE_PAGE as usize)
            .filter(|start| start + HUGE_PAGE <= self.length)
        {
            self.extent.arena.use_huge_page(self.extent.offset + start);
        }
        self.extent.arena.file.write_all_at(bytes, self.extent.offset + self.written as u64)?;
        self.written += bytes.len();
        Ok(())
    }

    /// Everything appended so far.
    pub(super) fn written(&self) -> Bytes {
        Bytes::from_owner(View { extent: Arc::clone(&self.extent), length: self.written })
    }
}

impl<G> AsRef<[u8]> for View<G> {
    fn as_ref(&self) -> &[u8] {
        let Extent { arena, offset, .. } = &*self.extent;
        // SAFETY: the extent lies inside the mapping, which `arena` keeps alive. Nothing changes these bytes while the
        // view exists: the file is private to this process, the extent's only writer appends beyond them, and the
        // extent is not punched or reused until its last view is gone.
        unsafe { std::slice::from_raw_parts(arena.map.at(*offset), self.length) }
    }
}

impl<G> Drop for Extent<G> {
    fn drop(&mut self) {
        // An extent that could not be punched is never used again.
        if system::punch(&self.arena.file, self.offset, self.size).is_ok() {
            self.arena.space.lock().free[self.size.ilog2() as usize].push(self.offset);
        }
    }
}

impl Mapping {
    fn new(file: &File, length: usize) -> io::Result<Self> {
        let padded = length + HUGE_PAGE as usize;
        // SAFETY: a new mapping at an address of the kernel's choice touches nothing that exists.
        let reserved = unsafe { mmap_anonymous(std::ptr::null_mut(), padded, ProtFlags::empty(), MapFlags::PRIVATE)? };
        let reserved = reserved.expose_provenance();
        let mapping = Self { reserved, start: reserved.next_multiple_of(HUGE_PAGE as usize), length };
        // SAFETY: this replaces only a part of the addresses that were just reserved, to which nothing refers.
        unsafe {
            mmap(mapping.at(0).cast_mut().cast(), length, ProtFlags::READ, MapFlags::SHARED | MapFlags::FIXED, file, 0)?
        };
        Ok(mapping)
    }

    fn at(&self, offset: u64) -> *const u8 {
        std::ptr::with_exposed_provenance(self.start + offset as usize)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: these are the addresses that `new` reserved, and every view keeps the arena, and so this, alive.
        let _ =
            unsafe { munmap(std::ptr::with_exposed_provenance_mut(self.reserved), self.length + HUGE_PAGE as usize) };
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};

    use super::{File, io};

    pub(super) fn memory_file() -> io::Result<File> {
        Ok(memfd_create("riffle-bodies", MemfdFlags::CLOEXEC)?.into())
    }

    pub(super) fn collapse(address: *const u8, length: usize) -> bool {
        /// Linux 6.1 and later; not every C library has the name.
        const MADV_COLLAPSE: libc::c_int = 25;
        // SAFETY: this advice changes no byte and unmaps nothing, and the kernel checks the range.
        unsafe { libc::madvise(address.cast_mut().cast(), length, MADV_COLLAPSE) == 0 }
    }

    pub(super) fn punch(file: &File, offset: u64, length: u64) -> io::Result<()> {
        Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length)?)
    }
}

/// Elsewhere there is no arena, and bodies stay on the heap.
#[cfg(not(target_os = "linux"))]
mod system {
    use super::{File, io};

    pub(super) fn memory_file() -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) fn collapse(_: *const u8, _: usize) -> bool {
        false
    }

    pub(super) fn punch(_: &File, _: u64, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn bytes_in_a_socket_survive_the_reuse_of_their_extent() {
        let Ok(arena) = Arena::new(1 << 20) else { return eprintln!("skipped: this system allows no arena") };
        let store = |byte| {
            let mut writer = arena.allocate(20_000, ()).unwrap();
            writer.append(&[byte; 20_000]).unwrap();
            writer.written()
        };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (server, _) = listener.accept().unwrap();

        let old = store(1);
        let offset = arena.offset_of(&old).unwrap();
        assert_eq!(rustix::fs::sendfile(&server, arena.file(), Some(&mut offset.clone()), old.len()).unwrap(), 20_000);
        drop(old);
        assert_eq!(arena.file.metadata().unwrap().blocks(), 0, "freed pages leave the file");
        let new = store(2);
        assert_eq!(arena.offset_of(&new), Some(offset));

        let mut received = [0; 20_000];
        client.read_exact(&mut received).unwrap();
        assert!(received == [1; 20_000] && *new == [2; 20_000]);
    }
}
