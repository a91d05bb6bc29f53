//! Bodies in one sparse memory file, which `sendfile` can read without a copy.
//!
//! The kernel still refers to a body's pages after `sendfile` returns, until the client has read them. Space that has
//! been lent to it is therefore hole-punched, never overwritten: the old pages live on for the socket, and the next body
//! gets new ones. New pages cost more than a copy does, so a body is lent only from its first hit on. Until then it is
//! seen through a second mapping, which sockets copy from.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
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
/// The pause is this many times the wait, so that such waits take a small part of a thread's time.
const PAUSE_PER_WAIT: u32 = 20;
/// The pause after the kernel has had no huge page at all.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);
/// Free extents that still have their pages may hold this part of the limit.
const SPARE_PART: u64 = 64;
const MAX_SPARES: usize = 256;

pub(crate) struct Arena {
    file: File,
    for_lending: Mapping,
    for_copying: Mapping,
    max_spare_bytes: u64,
    space: Mutex<Space>,
    huge_pages_from: Mutex<Instant>,
}

/// The whole file, at an address that is aligned for huge pages.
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
    /// Free extents that were never lent and still have their pages, the oldest first.
    spares: VecDeque<Place>,
    spare_bytes: u64,
}

#[derive(Clone, Copy)]
struct Place {
    offset: u64,
    size: u64,
    /// There are no pages beyond this many bytes.
    paged: u64,
}

/// Writes one body from start to end. Bytes that it has handed out never change.
pub(super) struct Writer<G> {
    extent: Arc<Extent<G>>,
    length: u64,
    written: usize,
    /// The bytes at the start that still have the pages of an earlier body.
    reused: u64,
}

/// `G` is dropped once the pages are given back.
struct Extent<G> {
    arena: Arc<Arena>,
    place: Place,
    lent: Arc<AtomicBool>,
    _guard: G,
}

/// The first `length` bytes of an extent, all of them written.
struct View<G> {
    extent: Arc<Extent<G>>,
    length: usize,
    for_lending: bool,
}

/// A whole body in the arena.
pub(super) struct Mapped {
    bytes: Bytes,
    lent: Option<Arc<AtomicBool>>,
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
        let map = |access| Mapping::new(&file, usize::try_from(size).map_err(io::Error::other)?, access);
        let space =
            Space { frontier: 0, free: std::array::from_fn(|_| Vec::new()), spares: VecDeque::new(), spare_bytes: 0 };
        Ok(Arc::new(Self {
            for_lending: map(ProtFlags::READ)?,
            for_copying: map(ProtFlags::READ | ProtFlags::WRITE)?,
            max_spare_bytes: limit / SPARE_PART,
            file,
            space: Mutex::new(space),
            huge_pages_from: Mutex::new(Instant::now()),
        }))
    }

    /// Room for `length` bytes; the guard comes back if there is none.
    pub(super) fn allocate<G>(self: &Arc<Self>, length: u64, guard: G) -> Result<Writer<G>, G> {
        let paged = length.max(1).next_multiple_of(rustix::param::page_size() as u64);
        let Some(found) = self.space.lock().take(paged.next_power_of_two(), self.for_lending.length as u64) else {
            return Err(guard);
        };
        if found.paged > paged {
            let _ = system::punch(&self.file, found.offset + paged, found.size - paged);
        }
        let extent =
            Extent { arena: Arc::clone(self), place: Place { paged, ..found }, lent: Arc::default(), _guard: guard };
        Ok(Writer { extent: Arc::new(extent), length, written: 0, reused: found.paged })
    }

    /// Room for `length` bytes, a power of two, all in huge pages. This waits for them however long the kernel takes.
    pub(super) fn allocate_huge<G>(self: &Arc<Self>, length: u64, guard: G) -> Option<Writer<G>> {
        let writer = self.allocate(length, guard).ok()?;
        let start = writer.extent.place.offset;
        (start..start + length)
            .step_by(HUGE_PAGE as usize)
            .all(|offset| self.collapse_unwritten(offset))
            .then_some(writer)
    }

    fn keep_spare(&self, place: Place) {
        let mut space = self.space.lock();
        space.spares.push_back(place);
        space.spare_bytes += place.paged;
        let excess: Vec<_> = std::iter::from_fn(|| {
            let is_over = space.spare_bytes > self.max_spare_bytes || space.spares.len() > MAX_SPARES;
            is_over.then(|| space.take_spare(0))?
        })
        .collect();
        drop(space);
        excess.into_iter().for_each(|place| self.give_back(place));
    }

    /// An extent that could not be punched is never used again.
    fn give_back(&self, Place { offset, size, .. }: Place) {
        if system::punch(&self.file, offset, size).is_ok() {
            self.space.lock().free[size.ilog2() as usize].push(offset);
        }
    }

    /// Whether they have lately been quick to come by.
    fn has_huge_pages(&self) -> bool {
        Instant::now() >= *self.huge_pages_from.lock()
    }

    /// Most of `sendfile`'s time goes into looking up each page, so a body's whole 2 MiB stretches get one page each.
    /// Extents are aligned to their size, so such a page is never punched in part once it is lent. This is only a hint.
    fn use_huge_page(&self, offset: u64) {
        if !self.has_huge_pages() {
            return;
        }
        let start = Instant::now();
        let collapsed = self.collapse_unwritten(offset);
        let wait = start.elapsed();
        if !collapsed {
            *self.huge_pages_from.lock() = start + PAUSE_AFTER_FAILURE;
        } else if wait > SLOW_HUGE_PAGE {
            *self.huge_pages_from.lock() = start + wait * PAUSE_PER_WAIT;
        }
    }

    fn collapse_unwritten(&self, offset: u64) -> bool {
        // The kernel collapses only a stretch that has a page already. Nobody can see this byte yet.
        self.file.write_all_at(&[0], offset).is_ok()
            && system::collapse(self.for_copying.at(offset), HUGE_PAGE as usize)
    }

    /// Moves a whole body that was stored during a pause into huge pages, and tells whether all of it now is.
    pub(super) fn move_to_huge_pages(&self, body: &[u8]) -> bool {
        let Some(offset) = self.offset_of(body) else { return false };
        let collapse = |page| system::collapse(self.for_copying.at(offset + page * HUGE_PAGE), HUGE_PAGE as usize);
        (0..body.len() as u64 / HUGE_PAGE).all(collapse)
    }

    /// Where `bytes` stand in the file, if they are a part of it that has been lent.
    pub(crate) fn offset_of(&self, bytes: &[u8]) -> Option<u64> {
        let offset = bytes.as_ptr().addr().checked_sub(self.for_lending.start)?;
        (offset < self.for_lending.length && !bytes.is_empty()).then_some(offset as u64)
    }

    pub(crate) fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Space {
    fn take(&mut self, size: u64, end: u64) -> Option<Place> {
        if let Some(position) = self.spares.iter().rposition(|spare| spare.size == size) {
            return self.take_spare(position);
        }
        let offset = self.free[size.ilog2() as usize].pop().or_else(|| {
            let offset = Some(self.frontier.next_multiple_of(size)).filter(|offset| offset + size <= end)?;
            self.frontier = offset + size;
            Some(offset)
        })?;
        Some(Place { offset, size, paged: 0 })
    }

    fn take_spare(&mut self, position: usize) -> Option<Place> {
        self.spares.remove(position).inspect(|spare| self.spare_bytes -= spare.paged)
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
            self.extent.arena.use_huge_page(self.extent.place.offset + start);
        }
        let Extent { arena, place, .. } = &*self.extent;
        // A write to the file looks up each page, and a write to memory would have new ones zeroed first.
        if to <= self.reused {
            let target = arena.for_copying.at(place.offset + from).cast_mut();
            // SAFETY: the range lies inside the extent, whose only writer this is, and beyond every view of it. Its pages
            // were never lent, so no socket refers to them.
            unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) };
        } else {
            arena.file.write_all_at(bytes, place.offset + from)?;
        }
        self.written += bytes.len();
        Ok(())
    }

    /// Everything appended so far. A socket copies it.
    pub(super) fn written(&self) -> Bytes {
        self.view(false)
    }

    pub(super) fn mapped(&self) -> Mapped {
        Mapped { bytes: self.view(true), lent: Some(Arc::clone(&self.extent.lent)) }
    }

    fn view(&self, for_lending: bool) -> Bytes {
        Bytes::from_owner(View { extent: Arc::clone(&self.extent), length: self.written, for_lending })
    }
}

impl Mapped {
    /// A part of an extent that has been lent.
    pub(super) fn already_lent(bytes: Bytes) -> Self {
        Self { bytes, lent: None }
    }

    /// The bytes, which a socket may send in place.
    pub(super) fn lend(&self) -> Bytes {
        if let Some(lent) = &self.lent
            && !lent.load(Ordering::Acquire)
        {
            lent.store(true, Ordering::Release);
        }
        self.bytes.clone()
    }

    /// The bytes, for anything but a socket.
    pub(super) fn read(&self) -> Bytes {
        self.bytes.clone()
    }
}

impl<G> AsRef<[u8]> for View<G> {
    fn as_ref(&self) -> &[u8] {
        let Extent { arena, place, .. } = &*self.extent;
        let map = if self.for_lending { &arena.for_lending } else { &arena.for_copying };
        // SAFETY: the extent lies inside the mapping, which `arena` keeps alive. Nothing changes these bytes while the
        // view exists: the file is private to this process, the extent's only writer appends beyond them, and the
        // extent is not punched or reused until its last view is gone.
        unsafe { std::slice::from_raw_parts(map.at(place.offset), self.length) }
    }
}

impl<G> Drop for Extent<G> {
    fn drop(&mut self) {
        if self.lent.load(Ordering::Acquire) || self.place.paged > self.arena.max_spare_bytes {
            self.arena.give_back(self.place)
        } else {
            self.arena.keep_spare(self.place)
        }
    }
}

impl Mapping {
    fn new(file: &File, length: usize, access: ProtFlags) -> io::Result<Self> {
        let padded = length + HUGE_PAGE as usize;
        // SAFETY: a new mapping at an address of the kernel's choice touches nothing that exists.
        let reserved = unsafe { mmap_anonymous(std::ptr::null_mut(), padded, ProtFlags::empty(), MapFlags::PRIVATE)? };
        let reserved = reserved.expose_provenance();
        let mapping = Self { reserved, start: reserved.next_multiple_of(HUGE_PAGE as usize), length };
        // SAFETY: this replaces only a part of the addresses that were just reserved, to which nothing refers.
        unsafe { mmap(mapping.at(0).cast_mut().cast(), length, access, MapFlags::SHARED | MapFlags::FIXED, file, 0)? };
        system::leave_out_of_dumps(&mapping)?;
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

    use rustix::mm::{Advice, madvise};

    use super::{File, HUGE_PAGE, Mapping, io};

    /// A core dump reads all of a mapping, which would give every hole of the sparse file a page.
    pub(super) fn leave_out_of_dumps(mapping: &Mapping) -> io::Result<()> {
        let reserved = std::ptr::with_exposed_provenance_mut(mapping.reserved);
        // SAFETY: these addresses are the mapping's own, and this advice changes no byte and unmaps nothing.
        Ok(unsafe { madvise(reserved, mapping.length + HUGE_PAGE as usize, Advice::LinuxDontDump) }?)
    }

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
    use super::{File, Mapping, io};

    pub(super) fn leave_out_of_dumps(_: &Mapping) -> io::Result<()> {
        Ok(())
    }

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
        let Ok(arena) = Arena::new(16 << 20) else { return eprintln!("skipped: this system allows no arena") };
        let store = |byte| {
            let mut writer = arena.allocate(20_000, ()).unwrap();
            writer.append(&[byte; 20_000]).unwrap();
            writer.mapped().lend()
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

    #[test]
    fn what_was_never_lent_is_never_sent_in_place_and_leaves_few_pages() {
        let Ok(arena) = Arena::new(16 << 20) else { return eprintln!("skipped: this system allows no arena") };
        let store = |length: usize| {
            let mut writer = arena.allocate(length as u64, ()).unwrap();
            writer.append(&vec![length as u8; length]).unwrap();
            writer.written()
        };
        let pages = || arena.file.metadata().unwrap().blocks() * 512;
        let old = store(128 << 10);
        let address = old.as_ptr();
        assert_eq!(arena.offset_of(&old), None);
        drop(old);
        assert_eq!(pages(), 128 << 10);
        let new = store((64 << 10) + 1);
        assert!(new.as_ptr() == address && new.iter().all(|byte| *byte == 1) && pages() < 128 << 10);
        drop((new, [(); 8].map(|()| store(128 << 10))));
        assert_eq!(pages(), arena.max_spare_bytes);
    }
}
