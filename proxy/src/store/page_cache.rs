//! Asking the kernel whether using a file would mean waiting for the disk. Where it cannot tell, the answer is that it
//! would.

pub(super) use self::system::{holds, open_if_cached};

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io::IoSliceMut;
    use std::os::fd::AsRawFd;
    use std::path::Path;

    use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
    use rustix::io::{ReadWriteFlags, preadv2};

    /// Linux 5.12 and later.
    pub(crate) fn open_if_cached(folder: &File, name: &Path) -> Option<File> {
        Some(openat2(folder, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok()?.into())
    }

    /// Before Linux 6.5, the first and the last byte speak for the rest.
    pub(crate) fn holds(file: &File, offset: u64, length: u64) -> bool {
        let Some(last) = length.checked_sub(1).map(|rest| offset + rest) else { return true };
        let is_there = |at| preadv2(file, &mut [IoSliceMut::new(&mut [0])], at, ReadWriteFlags::NOWAIT) == Ok(1);
        let page = rustix::param::page_size() as u64;
        match cached_pages(file, offset, length) {
            Some(pages) => pages > last / page - offset / page,
            None => is_there(offset) && is_there(last),
        }
    }

    /// No crate that we use wraps `cachestat`.
    #[allow(unsafe_code)]
    fn cached_pages(file: &File, offset: u64, length: u64) -> Option<u64> {
        const CACHESTAT: libc::c_long = 451;
        let (range, mut counts) = ([offset, length], [0u64; 5]);
        // SAFETY: the kernel reads two 64-bit numbers from the first pointer, and writes five to the second.
        let result = unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
        (result == 0).then_some(counts[0])
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::File;
    use std::path::Path;

    pub(crate) fn open_if_cached(_: &File, _: &Path) -> Option<File> {
        None
    }

    pub(crate) fn holds(_: &File, _: u64, _: u64) -> bool {
        false
    }
}
