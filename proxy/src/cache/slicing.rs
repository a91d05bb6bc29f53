//! What has lately been learnt of the files that are asked for by range: their sizes, and whether slicing them pays.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use super::Ask;

const MAX_FILES: usize = 16_384;
/// How long a file is taken to be as it was last seen.
const MEMORY: Duration = Duration::from_secs(120);

pub(crate) struct Slicing {
    files: Mutex<LruCache<u64, File>>,
    hasher: RandomState,
}

#[derive(Clone, Copy)]
struct File {
    size: Option<u64>,
    waste: Option<Waste>,
    seen: Instant,
}

/// Why a slice that was fetched is not in the store.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Waste {
    /// The response's header forbids it.
    Unstorable,
    /// The origin answers with other ranges than those it is asked for, or without the file's size.
    Unsliceable,
    /// The policy declined it. It is offered another once clients have been passed this many more bytes.
    Declined(u64),
}

impl Default for Slicing {
    fn default() -> Self {
        Self { files: Mutex::new(LruCache::new(MAX_FILES)), hasher: RandomState::new() }
    }
}

impl Slicing {
    pub(super) fn size(&self, ask: &Ask) -> Option<u64> {
        self.file(ask)?.size
    }

    pub(super) fn waste(&self, ask: &Ask) -> Option<Waste> {
        self.file(ask)?.waste
    }

    pub(super) fn note_size(&self, ask: &Ask, size: u64) {
        self.change(ask, |file| file.size = Some(size));
    }

    pub(super) fn note_waste(&self, ask: &Ask, waste: Option<Waste>) {
        self.change(ask, |file| file.waste = waste);
    }

    fn file(&self, ask: &Ask) -> Option<File> {
        self.files.lock().get(&self.name(ask)).copied().filter(|file| file.seen.elapsed() < MEMORY)
    }

    fn change(&self, ask: &Ask, change: impl FnOnce(&mut File)) {
        let seen = Instant::now();
        let mut file = File { seen, ..self.file(ask).unwrap_or(File { size: None, waste: None, seen }) };
        change(&mut file);
        self.files.lock().insert(self.name(ask), file);
    }

    /// What holds for requests with credentials says nothing of the others.
    fn name(&self, ask: &Ask) -> u64 {
        self.hasher.hash_one((&ask.key, ask.is_personal()))
    }
}
