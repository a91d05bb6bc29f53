//! Which entries exist, kept in step with the policy. Bodies are only handles here.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use riffle_dash::{Bitrate, ByteSize, SegmentIdentity};
use riffle_net::clock::Clock;
use riffle_placement::sabr::Change;
use riffle_placement::{Admission, Context, Lru, Object, ObjectId, Path, Policy, Settings};

use super::directory::Directory;
use super::entry::{Entry, Holding};
use super::journal::Journal;
use crate::config;
use crate::model::{Class, Head, Key, Role};

const MAX_VARIANTS: usize = 32;

pub(super) struct Index {
    directory: Arc<Directory>,
    slots: HashMap<ObjectId, Slot, foldhash::fast::RandomState>,
    pub(super) policy: Box<dyn Policy>,
    policy_capacity: u64,
    reserve: Lru,
    /// Live segments, by when they leave their time-shift window.
    expiries: BTreeSet<(SystemTime, ObjectId)>,
    pub(super) holdings: [Holding; Class::COUNT],
    /// Bytes of media, by its exact bitrate.
    pub(super) media: BTreeMap<Bitrate, u64>,
    pub(super) evictions: u64,
    /// Entries taken out since the store last looked. It frees them after letting go of the lock.
    pub(super) removed: Vec<Arc<Entry>>,
    pub(super) journal: Journal,
    tickets: u64,
    /// The policy's.
    clock: Clock,
    /// The latest time that the policy has been told. Hits are told late, but its time must not run backwards.
    now: Duration,
    rng: SmallRng,
}

/// A request, as the policy is to hear of it.
pub(super) struct Request {
    id: ObjectId,
    segment: Option<SegmentIdentity>,
    reserved: bool,
    at: Duration,
}

/// Capacity that an object has been given.
struct Slot {
    ticket: u64,
    size: u64,
    class: Class,
    bitrate: Option<Bitrate>,
    expires: Option<SystemTime>,
    /// What its arrival is to a controller.
    arrival: Change,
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
        Self {
            directory,
            slots: HashMap::default(),
            policy: config.policy.build(settings),
            policy_capacity: settings.capacity.0,
            reserve: Lru::new(ByteSize(config.capacity.0 - settings.capacity.0)),
            expiries: BTreeSet::new(),
            holdings: Default::default(),
            media: BTreeMap::new(),
            evictions: 0,
            removed: Vec::new(),
            journal: Journal::default(),
            tickets: 0,
            clock,
            now: Duration::ZERO,
            rng: SmallRng::from_rng(&mut rand::rng()),
        }
    }

    pub(super) fn count(&mut self, Request { id, segment, reserved, at }: Request) {
        if !(reserved && self.reserve.touch(id)) {
            self.now = self.now.max(at);
            self.policy.on_request(id, segment.as_ref(), &mut Context::new(self.now, &mut self.rng));
        }
    }

    pub(super) fn hands_down(&self, role: &Role, path: Path) -> bool {
        !is_reserved(role) && self.policy.hands_down(path)
    }

    /// Makes room for an object, if it is wanted. The ticket proves the claim to that room.
    pub(super) fn admit(&mut self, id: ObjectId, size: u64, role: &Role, path: Option<Path>) -> Option<u64> {
        if self.slots.get(&id).is_some_and(|slot| slot.entry.is_none()) {
            return None;
        }
        self.remove(id);
        let mut admission =
            if is_reserved(role) { self.reserve.insert(id, ByteSize(size)) } else { Admission::Decline };
        if admission == Admission::Decline && size <= self.policy_capacity {
            while self.policy.used().0 + size > self.policy_capacity && self.remove_one_expired(SystemTime::now()) {}
            admission = self.offer(id, size, role, path);
        }
        let Admission::Keep { evict } = admission else { return None };
        self.evict(evict);

        self.tickets += 1;
        let class = Class::of(role);
        let expires = expiry_of(role);
        self.expiries.extend(expires.map(|at| (at, id)));
        self.holdings[class.index()].objects += 1;
        self.holdings[class.index()].bytes += size;
        let bitrate = role.identity().filter(|segment| segment.is_media()).map(|segment| segment.bitrate);
        bitrate.into_iter().for_each(|bitrate| *self.media.entry(bitrate).or_default() += size);
        let arrival = if path.is_some_and(|path| !path.unasked) { Change::Missed } else { Change::Gained };
        self.slots.insert(id, Slot { ticket: self.tickets, size, class, bitrate, expires, arrival, entry: None });
        Some(self.tickets)
    }

    fn offer(&mut self, id: ObjectId, size: u64, role: &Role, path: Option<Path>) -> Admission {
        let mut object = Object::new(id, ByteSize(size), role.identity().copied());
        object.live = role.is_live_segment();
        self.now = self.clock.now();
        let mut context = Context::new(self.now, &mut self.rng);
        context.path = path;
        self.policy.offer(&object, &mut context)
    }

    fn evict(&mut self, victims: Vec<ObjectId>) {
        self.evictions += victims.len() as u64;
        victims.into_iter().for_each(|victim| self.vacate(victim));
    }

    /// Whether the room behind a ticket has not been taken back.
    pub(super) fn honours(&self, id: ObjectId, ticket: u64) -> bool {
        self.slots.get(&id).is_some_and(|slot| slot.ticket == ticket)
    }

    /// Puts an entry into the room that its ticket holds.
    pub(super) fn fill(&mut self, entry: Arc<Entry>) {
        self.remove_superseded(&entry.key, &entry.head);
        let oldest = |variants: &[Arc<Entry>]| variants.get(MAX_VARIANTS - 1).map(|oldest| oldest.id);
        if let Some(oldest) = self.directory.variants(&entry.key, entry.head.range(), oldest) {
            self.remove(oldest);
        }
        let Some(slot) = self.slots.get_mut(&entry.id) else { return };
        slot.entry = Some(Arc::clone(&entry));
        self.journal.note(slot.arrival, &entry);
        self.directory.insert(entry);
    }

    /// Swaps an entry for one with the same body, if it is still there.
    pub(super) fn replace(&mut self, old: &Arc<Entry>, new: Arc<Entry>) {
        let (id, role) = (old.id, new.head.role.clone());
        let Some(slot) = self.slots.get_mut(&id).filter(|_| self.directory.replace(old, &new)) else { return };
        slot.entry = Some(new);
        if let Some(at) = std::mem::replace(&mut slot.expires, expiry_of(&role)) {
            self.expiries.remove(&(at, id));
        }
        self.expiries.extend(slot.expires.map(|at| (at, id)));
        // A policy may let live segments go first, so it has to hear of one that an on-demand title now names.
        if old.head.role.is_live_segment() && !role.is_live_segment() && !is_reserved(&old.head.role) {
            let size = slot.size;
            self.policy.remove(id);
            match self.offer(id, size, &role, None) {
                Admission::Keep { evict } => self.evict(evict),
                Admission::Decline => self.vacate(id),
            }
        }
    }

    pub(super) fn expiring(&self) -> Vec<Arc<Entry>> {
        self.expiries.iter().filter_map(|(_, id)| self.slots.get(id)?.entry.clone()).collect()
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

    /// Evicts beyond what the capacity demands, while the policy holds more than half of it.
    pub(super) fn evict_one_more(&mut self) -> bool {
        let victim = (self.policy.used().0 > self.policy_capacity / 2).then(|| self.policy.evict()).flatten();
        self.evictions += u64::from(victim.is_some());
        victim.inspect(|victim| self.vacate(*victim)).is_some()
    }

    pub(super) fn remove_one_expired(&mut self, now: SystemTime) -> bool {
        let expired = self.expiries.first().filter(|(at, _)| *at <= now).map(|(_, id)| *id);
        expired.inspect(|id| self.remove(*id)).is_some()
    }

    pub(super) fn expire_one(&mut self) -> bool {
        self.now = self.clock.now();
        self.policy.expire(self.now).inspect(|id| self.vacate(*id)).is_some()
    }

    pub(super) fn remove(&mut self, id: ObjectId) {
        if self.slots.contains_key(&id) {
            self.reserve.remove(id);
            self.policy.remove(id);
            self.vacate(id);
        }
    }

    /// Forgets an object that the policy has already let go.
    fn vacate(&mut self, id: ObjectId) {
        let Some(slot) = self.slots.remove(&id) else { return };
        self.holdings[slot.class.index()].objects -= 1;
        self.holdings[slot.class.index()].bytes -= slot.size;
        if let Some((bitrate, bytes)) = slot.bitrate.and_then(|bitrate| Some((bitrate, self.media.get_mut(&bitrate)?)))
        {
            *bytes -= slot.size;
            if *bytes == 0 {
                self.media.remove(&bitrate);
            }
        }
        if let Some(at) = slot.expires {
            self.expiries.remove(&(at, id));
        }
        let Some(entry) = slot.entry else { return };
        self.journal.note(Change::Lost, &entry);
        self.directory.remove(&entry);
        self.removed.push(entry);
    }
}

fn expiry_of(role: &Role) -> Option<SystemTime> {
    if let Role::Segment { expires, .. } = role { *expires } else { None }
}

fn is_reserved(role: &Role) -> bool {
    matches!(Class::of(role), Class::MANIFEST | Class::INIT)
}
