//! Serving a body straight from its file, when that is known to be sound and will not keep the thread waiting.

use std::collections::VecDeque;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, getrlimit};

use super::page_cache;
use crate::model::{FileSpan, OpenFile};

const MAX_KEPT_OPEN: u64 = 16_384;
/// After so many files in a row that had just been read and still did not seem cached, the system is taken not to tell.
const MAX_UNSEEN: u32 = 16;

/// The files that are open. As many as are kept so may again be open for clients alone.
pub(super) struct OpenFiles {
    folder: File,
    /// The first to be opened is the first to be closed.
    kept: Mutex<VecDeque<Weak<RwLock<Known>>>>,
    max_kept: usize,
    /// Each open file holds a clone.
    slots: Arc<()>,
    unseen: AtomicU32,
}

/// What is known of one object's file.
#[derive(Default)]
pub(super) struct Known {
    checked: Option<Checked>,
    open: Option<Arc<OpenFile>>,
}

/// A file as it was when its body was written or checked.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Checked {
    inode: u64,
    changed: (i64, i64),
    length: u64,
    body_offset: u64,
}

impl OpenFiles {
    pub(super) fn new(folder: &Path) -> io::Result<Self> {
        let max_kept = (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 8).min(MAX_KEPT_OPEN) as usize;
        Ok(Self {
            folder: File::open(folder)?,
            kept: Mutex::default(),
            max_kept,
            slots: Arc::default(),
            unseen: AtomicU32::new(0),
        })
    }

    /// The body, if nothing has written to its file since it was checked, and it is all in the kernel's page cache.
    /// What comes off the disk anew is to be checked anew.
    pub(super) fn span(
        &self,
        known: &Arc<RwLock<Known>>,
        name: impl FnOnce() -> PathBuf,
        length: u64,
    ) -> Option<FileSpan> {
        let (checked, open) = {
            let known = known.read();
            (known.checked?, known.open.clone())
        };
        let open = open.or_else(|| self.keep(known, page_cache::open_if_cached(&self.folder, &name())?))?;
        let offset = checked.body_offset;
        let is_ready = Checked::new(&open.file.metadata().ok()?, offset) == checked
            && page_cache::holds(&open.file, offset, length);
        is_ready.then_some(FileSpan { open, offset, length })
    }

    /// The body of a file that has just been found sound, unless too many are open.
    pub(super) fn adopt(
        &self,
        known: &Arc<RwLock<Known>>,
        file: File,
        checked: Checked,
        length: u64,
    ) -> Option<FileSpan> {
        if page_cache::holds(&file, checked.body_offset, length) {
            self.unseen.store(0, Ordering::Relaxed);
        } else {
            self.unseen.fetch_add(1, Ordering::Relaxed);
        }
        Some(FileSpan { open: self.keep(known, file)?, offset: checked.body_offset, length })
    }

    pub(super) fn takes_more(&self) -> bool {
        Arc::strong_count(&self.slots) <= 2 * self.max_kept && self.unseen.load(Ordering::Relaxed) < MAX_UNSEEN
    }

    /// If another thread is at the list, the file stays open for this one response only.
    fn keep(&self, known: &Arc<RwLock<Known>>, file: File) -> Option<Arc<OpenFile>> {
        let open = self.takes_more().then(|| Arc::new(OpenFile { file, _slot: Arc::clone(&self.slots) }))?;
        if let Some(mut kept) = self.kept.try_lock()
            && known.write().open.replace(Arc::clone(&open)).is_none()
        {
            kept.push_back(Arc::downgrade(known));
            if kept.len() > self.max_kept
                && let Some(oldest) = kept.pop_front().and_then(|oldest| oldest.upgrade())
            {
                oldest.write().open = None;
            }
        }
        Some(open)
    }
}

impl Known {
    pub(super) fn note(&mut self, checked: Checked) {
        self.checked = Some(checked);
    }
}

impl Checked {
    pub(super) fn new(file: &Metadata, body_offset: u64) -> Self {
        Self { inode: file.ino(), changed: (file.ctime(), file.ctime_nsec()), length: file.len(), body_offset }
    }
}
