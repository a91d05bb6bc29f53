//! Serving a body straight from its file, when that is known to be sound and will not keep the thread waiting.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

/// What is read at a time for a client that cannot be sent the file itself.
const BLOCK: u64 = 128 * 1024;

/// A file as it was when its body was written or checked.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Checked {
    inode: u64,
    length: u64,
    changed: (i64, i64),
    body_offset: u64,
}

/// Bytes of an open file.
pub(crate) struct FileSpan {
    file: File,
    pub(crate) offset: u64,
    pub(crate) length: u64,
    /// Its count is that of the open spans.
    _seat: Arc<()>,
}

impl Checked {
    pub(super) fn new(file: &Metadata, body_offset: u64) -> Self {
        Self { inode: file.ino(), length: file.len(), changed: (file.ctime(), file.ctime_nsec()), body_offset }
    }

    /// The body, if nothing has written to the file since, and it is in the kernel's page cache. What comes off the
    /// disk anew is to be checked anew.
    pub(super) fn reopen(self, folder: &File, name: &Path, length: u64, seat: Arc<()>) -> Option<FileSpan> {
        let (file, offset) = (system::open_if_cached(folder, name)?, self.body_offset);
        let ends = [offset, offset + length.checked_sub(1)?];
        let is_ready =
            Self::new(&file.metadata().ok()?, offset) == self && ends.iter().all(|end| system::is_cached(&file, *end));
        is_ready.then_some(FileSpan { file, offset, length, _seat: seat })
    }
}

impl FileSpan {
    pub(crate) fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    pub(crate) fn advance(&mut self, bytes: u64) {
        (self.offset, self.length) = (self.offset + bytes, self.length - bytes);
    }
}

impl Iterator for FileSpan {
    type Item = io::Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut block = vec![0; Some(self.length.min(BLOCK)).filter(|length| *length > 0)? as usize];
        let read = self.file.read_exact_at(&mut block, self.offset);
        self.advance(block.len() as u64);
        Some(read.map(|()| block.into()))
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    use super::{File, Path, io};

    /// Linux 5.12 and later.
    pub(super) fn open_if_cached(folder: &File, name: &Path) -> Option<File> {
        Some(openat2(folder, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok()?.into())
    }

    pub(super) fn is_cached(file: &File, offset: u64) -> bool {
        match preadv2(file, &mut [io::IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT) {
            // tmpfs, which is all in memory, does not know the flag.
            Err(Errno::OPNOTSUPP) => rustix::fs::fstatfs(file).is_ok_and(|about| about.f_type == libc::TMPFS_MAGIC),
            result => result == Ok(1),
        }
    }
}

/// Elsewhere every body is read into memory first.
#[cfg(not(target_os = "linux"))]
mod system {
    use super::{File, Path};

    pub(super) fn open_if_cached(_: &File, _: &Path) -> Option<File> {
        None
    }

    pub(super) fn is_cached(_: &File, _: u64) -> bool {
        false
    }
}
