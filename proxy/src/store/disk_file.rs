//! One object's file in the cache folder.

use std::sync::Arc;

use parking_lot::RwLock;

use super::direct::Known;
use super::held::Held;

pub(super) struct DiskFile {
    pub(super) serial: u64,
    pub(super) size: u64,
    pub(super) copy: RwLock<Option<Held>>,
    pub(super) known: Arc<RwLock<Known>>,
}

impl DiskFile {
    pub(super) fn new(serial: u64, size: u64, copy: Option<Held>) -> Arc<Self> {
        Arc::new(Self { serial, size, copy: RwLock::new(copy), known: Arc::default() })
    }
}
