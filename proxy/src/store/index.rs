//! Drives the cache core for the store, and keeps the directory and the figures in step with what the core decides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use riffle_dash::{Bitrate, ByteSize, SegmentIdentity};
use riffle_net::clock::Clock;
use riffle_placement::cache::{CacheCore, Candidate, HandDown};
use riffle_placement::planning::SegmentKey;
use riffle_placement::{Context, Object, ObjectId, Path, Settings};

use super::directory::Directory;
use super::entry::{Entry, Holding};
use crate::config;
use crate::model::{Class, Head, Key, Role};

const MAX_VARIANTS: usize = 32;

pub(super) struct Index {
    /// Whatever can remove an object has to go through a method of the index, which then frees its entry.
    pub(super) core: CacheCore<Slot>,
    directory: Arc<Directory>,
    pub(super) holdings: [Holding; Class::COUNT],
    /// Bytes of media, by its exact bitrate.
    pub(super) media: BTreeMap<Bitrate, u64>,
    /// Entries taken out since the store last looked. It frees them after letting go of the lock.
    pub(super) removed: Vec<Arc<Entry>>,
    /// The policy's clock.
    clock: Clock,
    rng: SmallRng,
}

/// A request, as the core is to count it.
pub(super) struct Request {
    id: ObjectId,
    segment: Option<SegmentIdentity>,
    reserved: bool,
    at: Duration,
}

/// What the store keeps with each object that the core has admitted.
pub(super) struct Slot {
    size: u64,
    class: Class,
    /// `None` unless the object is a media segment.
    bitrate: Option<Bitrate>,
    /// `None` while the body is arriving.
    entry: Option<Arc<Entry>>,
}

impl Request {
    pub(super) fn new(id: ObjectId, role: &Role, at: Duration) -> Self {
        Self { id, segment: role.identity().copied(), reserved: is_reserved(role), at }
    }
}

impl Index {
    pub(super) fn new(config: &config::Cache, settings: &Settings, clock: Clock, directory: Arc<Directory>) -> Self {
        let reserve = ByteSize(config.capacity.0 - settings.capacity.0);
        Self {
            core: CacheCore::new(config.policy, settings).with_reserve(reserve).with_max_offer(settings.capacity),
            directory,
            holdings: Default::default(),
            media: BTreeMap::new(),
            removed: Vec::new(),
            clock,
            rng: SmallRng::from_rng(&mut rand::rng()),
        }
    }

    pub(super) fn count(&mut self, Request { id, segment, reserved, at }: Request) {
        self.core.count(id, segment.as_ref(), reserved, &mut Context::new(at, &mut self.rng));
    }

    /// Removes an entry that has just served a hit along `path`, if the policy hands it down.
    pub(super) fn hand_down(&mut self, entry: &Arc<Entry>, path: Path, is_trusted: bool) -> HandDown {
        let current = self.core.get(entry.id).and_then(|slot| slot.entry.as_ref());
        if !current.is_some_and(|current| Arc::ptr_eq(current, entry)) {
            return HandDown::Kept;
        }
        self.change(|core, _| core.hand_down(entry.id, path, is_trusted))
    }

    /// Makes room for an object, if it is wanted. The ticket proves the claim to that room.
    pub(super) fn admit(&mut self, id: ObjectId, size: u64, role: &Role, path: Option<Path>) -> Option<u64> {
        let class = Class::of(role);
        let bitrate = role.identity().filter(|segment| segment.is_media()).map(|segment| segment.bitrate);
        let slot = Slot { size, class, bitrate, entry: None };
        let ticket = self.change(|core, context| {
            context.path = path;
            core.admit(&candidate(id, size, role), slot, SystemTime::now(), context)
        })?;
        self.holdings[class.index()].objects += 1;
        self.holdings[class.index()].bytes += size;
        if let Some(bitrate) = bitrate {
            *self.media.entry(bitrate).or_default() += size;
        }
        Some(ticket)
    }

    /// Whether the room behind a ticket has not been taken back.
    pub(super) fn honours(&self, id: ObjectId, ticket: u64) -> bool {
        self.core.honours(id, ticket)
    }

    /// Puts an entry into the room that its ticket holds.
    pub(super) fn fill(&mut self, entry: Arc<Entry>) {
        self.remove_superseded(&entry.key, &entry.head);
        let oldest = |variants: &[Arc<Entry>]| variants.get(MAX_VARIANTS - 1).map(|oldest| oldest.id);
        if let Some(oldest) = self.directory.variants(&entry.key, entry.head.range(), oldest) {
            self.remove(oldest);
        }
        let Some(slot) = self.core.complete(entry.id, journal_key(&entry.head)) else { return };
        slot.entry = Some(Arc::clone(&entry));
        self.directory.insert(entry);
    }

    /// Swaps an entry for one with the same body, if it is still there.
    pub(super) fn replace(&mut self, old: &Arc<Entry>, new: Arc<Entry>) {
        let Some(slot) = self.core.get_mut(old.id) else { return };
        if !self.directory.replace(old, &new) {
            return;
        }
        let candidate = candidate(old.id, slot.size, &new.head.role);
        let key = journal_key(&new.head);
        slot.entry = Some(new);
        self.change(|core, context| core.update(&candidate, key, context));
    }

    /// The live segments that will leave with their time-shift window, the earliest first.
    pub(super) fn expiring(&self) -> Vec<Arc<Entry>> {
        self.core.by_deadline().filter_map(|slot| slot.entry.clone()).collect()
    }

    /// Drops the slices, and the whole, of other versions than the one that the origin has just shown.
    pub(super) fn remove_superseded(&mut self, key: &Key, head: &Head) {
        let is_alike = |other: &&Arc<Entry>| other.head.variant.is_alike(&head.variant);
        let superseded = |other: &Arc<Entry>| is_alike(&other) && !other.head.is_same_version(head);
        // A variant's entries agree among themselves, so the last of a huge file's slices speaks for all.
        let is_outdated = |all: &[Arc<Entry>]| all.iter().rfind(is_alike).is_some_and(superseded);
        if self.directory.resource(key, is_outdated) {
            self.remove_from(key, superseded);
        }
    }

    pub(super) fn remove_from(&mut self, key: &Key, unwanted: impl Fn(&Arc<Entry>) -> bool) {
        let ids =
            |all: &[Arc<Entry>]| all.iter().filter(|entry| unwanted(entry)).map(|entry| entry.id).collect::<Vec<_>>();
        for id in self.directory.resource(key, ids) {
            self.remove(id);
        }
    }

    pub(super) fn evict_one_more(&mut self) -> bool {
        self.change(|core, _| core.evict_one_more())
    }

    pub(super) fn remove_one_expired(&mut self, now: SystemTime) -> bool {
        self.change(|core, _| core.remove_one_due(now))
    }

    pub(super) fn expire_one(&mut self) -> bool {
        self.change(|core, context| core.expire_one(context.now))
    }

    pub(super) fn remove(&mut self, id: ObjectId) {
        self.change(|core, _| core.remove(id));
    }

    /// Changes the core, and then takes whatever left it out of the figures and the directory.
    fn change<T>(&mut self, change: impl FnOnce(&mut CacheCore<Slot>, &mut Context<'_>) -> T) -> T {
        let result = change(&mut self.core, &mut Context::new(self.clock.now(), &mut self.rng));
        for slot in self.core.drain_removed() {
            self.holdings[slot.class.index()].objects -= 1;
            self.holdings[slot.class.index()].bytes -= slot.size;
            if let Some(bitrate) = slot.bitrate
                && let Some(bytes) = self.media.get_mut(&bitrate)
            {
                *bytes -= slot.size;
                if *bytes == 0 {
                    self.media.remove(&bitrate);
                }
            }
            if let Some(entry) = slot.entry {
                self.directory.remove(&entry);
                self.removed.push(entry);
            }
        }
        result
    }
}

/// The name by which a controller knows a response; `None` unless it is a segment and a success.
pub(super) fn journal_key(head: &Head) -> Option<SegmentKey> {
    match &head.role {
        Role::Segment { identity, .. } if head.status.is_success() => SegmentKey::of(identity),
        _ => None,
    }
}

fn candidate(id: ObjectId, size: u64, role: &Role) -> Candidate {
    let mut candidate = Candidate::new(Object::new(id, ByteSize(size), role.identity().copied()));
    candidate.object.live = role.is_live_segment();
    candidate.reserved = is_reserved(role);
    if let Role::Segment { expires, .. } = role {
        candidate.deadline = *expires;
    }
    candidate
}

fn is_reserved(role: &Role) -> bool {
    matches!(Class::of(role), Class::MANIFEST | Class::INIT)
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, StatusCode};
    use riffle_dash::Hops;
    use riffle_placement::{Admission, Lru, Policy, PolicyKind};

    use super::*;
    use crate::store::Store;

    /// LRU that hands down from the second request on.
    struct SecondRequest(u32, Lru);

    impl Policy for SecondRequest {
        fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
            self.0 += 1;
            self.1.touch(id);
        }

        fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
            self.1.offer(object, context)
        }

        fn hands_down(&self, _: Path) -> bool {
            self.0 >= 2
        }

        fn evict(&mut self) -> Option<ObjectId> {
            self.1.evict()
        }

        fn remove(&mut self, id: ObjectId) {
            self.1.remove(id);
        }

        fn used(&self) -> ByteSize {
            self.1.used()
        }
    }

    #[test]
    fn an_added_policy_hands_down_to_a_trusted_child() {
        let policy =
            PolicyKind::add("second-request", |settings| Box::new(SecondRequest(0, Lru::new(settings.capacity))))
                .unwrap();
        let config = config::Cache { policy, capacity: ByteSize::mib(1), ..Default::default() };
        let store = Store::open(&config, &Settings::new(config.policy_capacity()), Clock::start(1)).unwrap();
        let key = Key::new("origin", "/object", None, &[]);
        let head = Head::new(StatusCode::OK, HeaderMap::new(), Role::Plain, SystemTime::now(), &config);
        let room = store.reserve(&key, &Arc::new(head), 0, None).unwrap();
        assert!(room.commit(store.memory.allocate(0).unwrap().finish(), store.purge_generation()));

        let entry = store.find(&key, None, &HeaderMap::new()).unwrap();
        let child = Path::new(Hops::default().through(ByteSize(1)), Hops::default());
        let outcomes = [true, false, true].map(|is_trusted| {
            store.count_hit(&entry);
            store.hand_down(&entry, child, is_trusted)
        });
        assert_eq!(outcomes, [HandDown::Kept, HandDown::Untrusted, HandDown::Moved]);
        assert!(store.entries().is_empty());
    }
}
