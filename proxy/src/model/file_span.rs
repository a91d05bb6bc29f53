//! A body that is sent straight from its file.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

/// What is read at a time for a client that cannot be sent the file itself.
const BLOCK: u64 = 128 * 1024;

/// A file that counts against the store's limit on descriptors for as long as it is open.
pub(crate) struct OpenFile {
    pub(crate) file: File,
    pub(crate) _slot: Arc<()>,
}

/// Bytes of an open file.
pub(crate) struct FileSpan {
    pub(crate) open: Arc<OpenFile>,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

impl FileSpan {
    pub(crate) fn file(&self) -> BorrowedFd<'_> {
        self.open.file.as_fd()
    }

    pub(crate) fn advance(&mut self, bytes: u64) {
        (self.offset, self.length) = (self.offset + bytes, self.length - bytes);
    }
}

impl Iterator for FileSpan {
    type Item = io::Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut block = vec![0; Some(self.length.min(BLOCK)).filter(|length| *length > 0)? as usize];
        let read = self.open.file.read_exact_at(&mut block, self.offset);
        self.advance(block.len() as u64);
        Some(read.map(|()| block.into()))
    }
}
