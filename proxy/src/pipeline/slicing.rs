//! What has lately been learnt of the files that are asked for by range: their sizes, and whether slicing them pays.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::context::Context;

const MAX_FILES: usize = 16_384;
/// How long a file is taken to be as it was last seen.
const MEMORY: Duration = Duration::from_secs(120);

pub(super) struct Slicing {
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
    pub(super) fn size(&self, context: &Context) -> Option<u64> {
        self.file(context)?.size
    }

    pub(super) fn waste(&self, context: &Context) -> Option<Waste> {
        self.file(context)?.waste
    }

    pub(super) fn note_size(&self, context: &Context, size: u64) {
        self.change(context, |file| file.size = Some(size));
    }

    pub(super) fn note_waste(&self, context: &Context, waste: Option<Waste>) {
        self.change(context, |file| file.waste = waste);
    }

    fn file(&self, context: &Context) -> Option<File> {
        self.files.lock().get(&self.name(context)).copied().filter(|file| file.seen.elapsed() < MEMORY)
    }

    fn change(&self, context: &Context, change: impl FnOnce(&mut File)) {
        let seen = Instant::now();
        let mut file = File { seen, ..self.file(context).unwrap_or(File { size: None, waste: None, seen }) };
        change(&mut file);
        self.files.lock().insert(self.name(context), file);
    }

    /// What holds for requests with credentials says nothing of the others.
    fn name(&self, context: &Context) -> u64 {
        self.hasher.hash_one((&context.key, context.is_personal()))
    }
}
