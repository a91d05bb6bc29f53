//! One stored response.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use bytes::Bytes;
use parking_lot::RwLock;
use riffle_placement::ObjectId;

use super::arena::Held;
use super::disk_file::DiskFile;
use crate::model::{Head, Key};

pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) head: Arc<Head>,
    pub(super) id: ObjectId,
    /// The head's weight when the entry was admitted.
    pub(super) admitted_weight: u64,
    pub(super) body: Body,
    pub(super) heat: Heat,
    /// The last generation of the known titles that was found not to outdate it.
    pub(crate) current_in: AtomicU64,
}

#[derive(Clone)]
pub(super) enum Body {
    Memory(Held),
    Disk(Arc<DiskFile>),
}

/// What is held of one class.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Holding {
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
}

/// How often an entry has been hit, and its copy among the hot bodies if it has earned one.
#[derive(Default)]
pub(super) struct Heat {
    pub(super) hits: AtomicU32,
    /// Whether a body that is large enough for huge pages of its own has them, or is waiting for them.
    pub(super) is_promoted: AtomicBool,
    pub(super) copy: RwLock<Option<Bytes>>,
}

impl Heat {
    pub(super) fn copy(&self) -> Option<Bytes> {
        self.copy.read().clone()
    }
}
