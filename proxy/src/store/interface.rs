//! What the rest of the proxy sees of the store, whether bodies are in memory or on disk.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use riffle_dash::{Bitrate, ByteRange, Rung, TitleId};
use riffle_net::clock::Clock;
use riffle_placement::cache::HandDown;
use riffle_placement::planning::Order;
use riffle_placement::steady::Residency;
use riffle_placement::{ObjectId, Path, Settings};

use super::directory::Directory;
use super::disk::{Disk, ReadError};
use super::entry::{Body, Entry, Holding};
use super::held::Held;
use super::index::{Index, Request};
use super::memory::Memory;
use super::packing;
use super::promotion::Promoter;
use super::purge::{Purge, PurgeGeneration, PurgeLog};
use crate::config;
use crate::model::{Class, Content, Head, Key};
use crate::per_thread::Queues;
use crate::rules::Selector;

/// What the index and the policy spend on an entry, and what its headers may grow by when it is revalidated.
const ENTRY_OVERHEAD: u64 = 512;
/// Players that lag may still want a live segment that has just expired.
const EXPIRY_GRACE: Duration = Duration::from_secs(30);
/// A thread tells the policy of its hits when it has this many, if nobody else is talking to it.
const HITS_AT_ONCE: usize = 128;
/// Past this many, a thread's hits go uncounted until the policy is free again.
pub(super) const MAX_UNTOLD_HITS: usize = 8192;

pub(crate) struct Store {
    pub(crate) memory: Arc<Memory>,
    pub(super) directory: Arc<Directory>,
    /// No hit waits for this lock.
    pub(super) index: Mutex<Index>,
    untold_hits: Queues<Request>,
    promoter: Promoter,
    clock: Clock,
    purges: PurgeLog,
    pub(super) disk: Option<Arc<Disk>>,
    /// The serials of the files of an earlier run that have not been read yet, the oldest first.
    pub(super) unread: Mutex<Vec<u64>>,
    /// Keyed at random, so that nobody can craft two URLs with one id.
    ids: RandomState,
    bodies_only: bool,
}

impl Store {
    pub(crate) fn open(config: &config::Cache, policy: &Settings, clock: Clock) -> Result<Arc<Self>, String> {
        let resident = if config.dir.is_some() { config.memory.min(config.capacity) } else { config.capacity };
        let memory =
            Arc::new(Memory::new(resident.0 + resident.0 / 20 + packing::allowance(resident) + config.transit.0));
        let opened = config.dir.as_deref().map(|dir| Disk::open(dir, resident, Arc::clone(&memory))).transpose()?;
        let (disk, files) = opened.unzip();
        let directory = Arc::new(Directory::new());
        let store = Arc::new(Self {
            index: Mutex::new(Index::new(config, policy, clock, Arc::clone(&directory))),
            directory,
            untold_hits: Queues::new(MAX_UNTOLD_HITS),
            promoter: Promoter::new(&memory, resident),
            clock,
            memory,
            purges: PurgeLog::default(),
            disk,
            unread: Mutex::new(files.unwrap_or_default()),
            ids: RandomState::new(),
            bodies_only: config.bodies_only,
        });
        store.recover(config);
        Ok(store)
    }

    /// The newest entry that suits the request, fresh or not. Nothing is counted.
    pub(crate) fn find(&self, key: &Key, slice: Option<ByteRange>, request: &impl Selector) -> Option<Arc<Entry>> {
        self.directory.variants(key, slice, |variants| variants.iter().find(|entry| entry.head.suits(request)).cloned())
    }

    /// The head of any slice of a resource that suits the request.
    pub(crate) fn any_slice(&self, key: &Key, request: &impl Selector) -> Option<Arc<Head>> {
        let is_wanted = |head: &&Arc<Head>| head.slice.is_some() && head.suits(request);
        self.directory.resource(key, |entries| entries.iter().rev().map(|entry| &entry.head).find(is_wanted).cloned())
    }

    pub(crate) fn has_variants(&self, key: &Key, slice: Option<ByteRange>) -> bool {
        self.directory.variants(key, slice, |variants| !variants.is_empty())
    }

    /// Queues a request that this entry answered. The policy hears of it before it next decides anything.
    pub(crate) fn count_hit(&self, entry: &Entry) {
        let untold = self.untold_hits.push(Request::new(entry.id, &entry.head.role, self.clock.now()));
        if untold >= HITS_AT_ONCE
            && let Some(mut index) = self.index.try_lock()
        {
            self.untold_hits.take_own().into_iter().for_each(|hit| index.count(hit));
        }
    }

    /// Removes an entry that has just served a hit along `path`, if the policy hands it down. Count the hit first.
    pub(crate) fn hand_down(&self, entry: &Arc<Entry>, path: Path, is_trusted: bool) -> HandDown {
        self.edit(|index| index.hand_down(entry, path, is_trusted))
    }

    /// Tells the policy of a request that went upstream. Only the response shows which variant was asked for.
    pub(crate) fn count_miss(&self, key: &Key, head: &Head) {
        let request = Request::new(self.id_of(key, head), &head.role, self.clock.now());
        self.index().count(request);
    }

    /// The body for a hit, if it can be had without waiting.
    pub(super) fn at_hand(&self, entry: &Arc<Entry>) -> Option<Content> {
        let lend = |body: &Held| {
            self.promoter.on_hit(body);
            Content::Whole(body.lend())
        };
        match &entry.body {
            Body::Memory(body) => Some(lend(body)),
            Body::Disk(file) => {
                let disk = self.disk.as_ref()?;
                disk.resident.body(file).as_ref().map(lend).or_else(|| disk.span(file).map(Content::File))
            }
        }
    }

    /// The body for a hit, wherever it is best sent from. It fails as [`Self::body`] does.
    pub(crate) async fn content(&self, entry: &Arc<Entry>) -> Result<Content, ReadError> {
        if entry.head.role.is_read() {
            return self.body(entry).await.map(Content::Whole);
        }
        if let Some(content) = self.at_hand(entry) {
            return Ok(content);
        }
        if let (Body::Disk(file), Some(disk)) = (&entry.body, &self.disk)
            && let Some(span) = self.remove_if_lost(entry, Box::pin(disk.check(file)).await)?
        {
            return Ok(Content::File(span));
        }
        self.body(entry).await.map(Content::Whole)
    }

    /// The body in memory. An entry whose body is lost is removed.
    pub(crate) async fn body(&self, entry: &Arc<Entry>) -> Result<Bytes, ReadError> {
        match (&entry.body, &self.disk) {
            (Body::Memory(held), _) => Ok(held.lend()),
            (Body::Disk(file), Some(disk)) => self.remove_if_lost(entry, Box::pin(disk.read(file)).await),
            (Body::Disk(_), None) => Err(ReadError::Lost),
        }
    }

    fn remove_if_lost<T>(&self, entry: &Arc<Entry>, read: Result<T, ReadError>) -> Result<T, ReadError> {
        if let Err(ReadError::Lost) = read {
            self.remove(entry);
        }
        read
    }

    /// Takes memory with `attempt`, freeing some for as long as that fails and something can go.
    ///
    /// Copies of what is on disk can always go. Stored bodies go only for an object that the policy has `admitted`,
    /// whose room slow readers of evicted ones are still using, and then no more than half of them.
    pub(crate) fn making_room<T>(&self, admitted: bool, attempt: impl Fn(&Memory) -> Option<T>) -> Option<T> {
        loop {
            if let Some(taken) = attempt(&self.memory) {
                return Some(taken);
            }
            let freed = match &self.disk {
                Some(disk) => disk.resident.shed_one(),
                None => admitted && self.edit(Index::evict_one_more),
            };
            freed.then_some(())?;
        }
    }

    /// The capacity that a response with a body of `size` takes.
    pub(crate) fn charge(&self, key: &Key, head: &Head, size: u64) -> u64 {
        if self.bodies_only { size.max(1) } else { Self::footprint(key, head, size) }
    }

    /// The memory that such a response takes.
    pub(super) fn footprint(key: &Key, head: &Head, size: u64) -> u64 {
        Memory::footprint(size) + head.weight() + key.len() as u64 + ENTRY_OVERHEAD
    }

    pub(crate) fn residency(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.index().core.residency(rungs)
    }

    pub(crate) fn weigh(&self, title: TitleId, weight: f64) {
        self.index().core.weigh(title, weight);
    }

    pub(crate) fn obey(&self, orders: &[Order]) {
        let mut index = self.index();
        index.core.obey(orders);
        // Requests that have been waiting go first.
        MutexGuard::unlock_fair(index);
    }

    /// Gives an entry another head, as after a 304.
    pub(crate) fn refresh(&self, entry: &Arc<Entry>, head: &Arc<Head>) {
        if head.variant != entry.head.variant || head.weight() > entry.admitted_weight + ENTRY_OVERHEAD {
            return self.remove(entry);
        }
        let refreshed = Arc::new(Entry {
            key: entry.key.clone(),
            head: Arc::clone(head),
            body: entry.body.clone(),
            current_in: AtomicU64::default(),
            ..**entry
        });
        self.edit(|index| index.replace(entry, refreshed));
    }

    /// The live segments that are due to leave with their time-shift window.
    pub(crate) fn expiring(&self) -> Vec<Arc<Entry>> {
        self.index().expiring()
    }

    /// Drops all that is stored of a resource, without voiding its fills as a purge does.
    pub(crate) fn forget(&self, key: &Key) {
        self.edit(|index| index.remove_from(key, |_| true));
    }

    pub(crate) fn remove(&self, entry: &Arc<Entry>) {
        self.edit(|index| index.remove_from(&entry.key, |held| Arc::ptr_eq(held, entry)));
    }

    /// Drops the stored slices of other versions than this one.
    pub(crate) fn supersede(&self, key: &Key, head: &Head) {
        self.edit(|index| index.remove_superseded(key, head));
    }

    /// Drops the slices of a version that the origin no longer has.
    pub(crate) fn retire(&self, key: &Key, head: &Head) {
        self.edit(|index| index.remove_from(key, |entry| entry.head.is_same_version(head)));
    }

    /// The moment before a fetch, against which later purges are checked.
    pub(crate) fn purge_generation(&self) -> PurgeGeneration {
        self.purges.generation()
    }

    pub(crate) fn purged_since(&self, generation: PurgeGeneration, key: &Key) -> bool {
        self.purges.covers_since(generation, key)
    }

    /// Removes what `purge` covers, fills under way included, and tells how many entries that was.
    pub(crate) fn purge(&self, purge: Purge) -> usize {
        self.purges.record(purge.clone());
        let keys = match &purge {
            Purge::Resource(key) => vec![key.clone()],
            Purge::Matching(covers) => {
                self.entries().iter().map(|entry| entry.key.clone()).filter(|key| covers(key)).collect()
            }
        };
        let remove = |key| {
            self.edit(|index| {
                index.remove_from(key, |_| true);
                index.removed.len()
            })
        };
        keys.iter().map(remove).sum()
    }

    /// Drops live segments that left their window a while ago, and whatever has had its time by the policy.
    pub(crate) fn sweep(&self) {
        while self.edit(|index| index.remove_one_expired(SystemTime::now() - EXPIRY_GRACE) || index.expire_one()) {}
    }

    /// Returns once the disk shows every change made so far, and no crash can bring back what was removed.
    pub(crate) async fn sync(&self) -> io::Result<()> {
        match &self.disk {
            Some(disk) => disk.sync().await,
            None => Ok(()),
        }
    }

    pub(crate) fn entries(&self) -> Vec<Arc<Entry>> {
        // A fill that was past its check for purges is in the directory once it lets go of the index.
        drop(self.index.lock());
        self.directory.entries()
    }

    pub(crate) fn holdings(&self) -> [Holding; Class::COUNT] {
        self.index().holdings
    }

    /// The capacity that media of each bitrate takes, for the `most` lowest bitrates.
    pub(crate) fn media(&self, most: usize) -> Vec<(Bitrate, u64)> {
        self.index().media.iter().take(most).map(|(bitrate, bytes)| (*bitrate, *bytes)).collect()
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.index().core.evictions()
    }

    pub(crate) fn hot_memory(&self) -> u64 {
        self.promoter.packed_memory()
    }

    pub(crate) fn disk_errors(&self) -> u64 {
        self.disk.as_ref().map_or(0, |disk| disk.errors())
    }

    /// The index, with a policy that knows of every hit so far.
    fn index(&self) -> MutexGuard<'_, Index> {
        let mut index = self.index.lock();
        self.untold_hits.take_all().for_each(|hit| index.count(hit));
        index
    }

    pub(super) fn id_of(&self, key: &Key, head: &Head) -> ObjectId {
        ObjectId(self.ids.hash_one((key, head.range(), &head.variant)))
    }

    /// Changes the index, then frees what that removed: giving pages back takes too long to do under the lock.
    pub(super) fn edit<T>(&self, change: impl FnOnce(&mut Index) -> T) -> T {
        let mut index = self.index();
        let result = change(&mut index);
        let removed = std::mem::take(&mut index.removed);
        // Queued under the lock, so that the disk frees room before it is used again.
        for entry in &removed {
            if let (Body::Disk(file), Some(disk)) = (&entry.body, &self.disk) {
                disk.delete(file);
            }
        }
        drop(index);
        result
    }
}
