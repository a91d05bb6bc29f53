//! One stored response.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use riffle_placement::ObjectId;

use super::disk_file::DiskFile;
use super::held::Held;
use crate::model::{Head, Key};

pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) head: Arc<Head>,
    pub(super) id: ObjectId,
    /// The head's weight when the entry was admitted.
    pub(super) admitted_weight: u64,
    pub(super) body: Body,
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
