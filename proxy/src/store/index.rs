//! Which entries exist, kept in step with the policy. Bodies are only handles here.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use riffle_dash::{Bitrate, ByteRange, ByteSize};
use riffle_net::clock::Clock;
use riffle_placement::sabr::Change;
use riffle_placement::{Admission, Context, Lru, Object, ObjectId, Path, Policy, Settings};

use super::journal::Journal;
use super::{Entry, Holding};
use crate::cache::Key;
use crate::class::Class;
use crate::config;
use crate::rules::{Head, Role};

const MAX_VARIANTS: usize = 32;

pub(super) struct Index {
    /// A resource's entries, sorted by slice, the newest variant of each first.
    resources: HashMap<Key, Vec<Arc<Entry>>, foldhash::fast::RandomState>,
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
    rng: SmallRng,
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

impl Index {
    pub(super) fn new(config: &config::Cache, settings: &Settings, clock: Clock) -> Self {
        Self {
            resources: HashMap::default(),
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
            rng: SmallRng::from_rng(&mut rand::rng()),
        }
    }

    /// The entries for one slice of a resource, or for all of it.
    pub(super) fn variants(&self, key: &Key, slice: Option<ByteRange>) -> &[Arc<Entry>] {
        let entries = self.resources.get(key).map_or(&[][..], Vec::as_slice);
        let rest = &entries[entries.partition_point(|entry| entry.head.range() < slice)..];
        &rest[..rest.partition_point(|entry| entry.head.range() == slice)]
    }

    pub(super) fn find(&self, key: &Key, slice: Option<ByteRange>, request: &HeaderMap) -> Option<&Arc<Entry>> {
        self.variants(key, slice).iter().find(|entry| entry.head.variant.suits(request))
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.resources.values().flatten()
    }

    pub(super) fn count_request(&mut self, id: ObjectId, role: &Role) {
        if !(is_reserved(role) && self.reserve.touch(id)) {
            self.policy.on_request(id, role.identity(), &mut Context::new(self.clock.now(), &mut self.rng));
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
            let mut object = Object::new(id, ByteSize(size), role.identity().copied());
            object.live = matches!(role, Role::Segment { live: true, .. });
            let mut context = Context::new(self.clock.now(), &mut self.rng);
            context.path = path;
            admission = self.policy.offer(&object, &mut context);
        }
        let Admission::Keep { evict } = admission else { return None };
        self.evictions += evict.len() as u64;
        evict.into_iter().for_each(|victim| self.vacate(victim));

        self.tickets += 1;
        let class = Class::of(role);
        let expires = if let Role::Segment { expires, .. } = role { *expires } else { None };
        self.expiries.extend(expires.map(|at| (at, id)));
        self.holdings[class.index()].objects += 1;
        self.holdings[class.index()].bytes += size;
        let bitrate = role.identity().filter(|segment| segment.is_media()).map(|segment| segment.bitrate);
        bitrate.into_iter().for_each(|bitrate| *self.media.entry(bitrate).or_default() += size);
        let arrival = if path.is_some_and(|path| !path.unasked) { Change::Missed } else { Change::Gained };
        self.slots.insert(id, Slot { ticket: self.tickets, size, class, bitrate, expires, arrival, entry: None });
        Some(self.tickets)
    }

    /// Whether the room behind a ticket has not been taken back.
    pub(super) fn honours(&self, id: ObjectId, ticket: u64) -> bool {
        self.slots.get(&id).is_some_and(|slot| slot.ticket == ticket)
    }

    /// Puts an entry into the room that its ticket holds.
    pub(super) fn fill(&mut self, entry: Arc<Entry>) {
        self.remove_superseded(&entry.key, &entry.head);
        if let Some(oldest) = self.variants(&entry.key, entry.head.range()).get(MAX_VARIANTS - 1) {
            self.remove(oldest.id);
        }
        let Some(slot) = self.slots.get_mut(&entry.id) else { return };
        slot.entry = Some(Arc::clone(&entry));
        self.journal.note(slot.arrival, &entry);
        let entries = self.resources.entry(entry.key.clone()).or_insert_with(|| Vec::with_capacity(1));
        entries.insert(entries.partition_point(|other| other.head.range() < entry.head.range()), entry);
    }

    /// Swaps an entry for one with the same body. Tells whether `old` was still there.
    pub(super) fn replace(&mut self, old: &Arc<Entry>, new: Arc<Entry>) -> bool {
        let place = self.resources.get_mut(&old.key).and_then(|all| all.iter_mut().find(|held| Arc::ptr_eq(held, old)));
        let Some((place, slot)) = place.zip(self.slots.get_mut(&old.id)) else { return false };
        slot.entry = Some(Arc::clone(&new));
        *place = new;
        true
    }

    /// Drops the slices, and the whole, of other versions than the one that the origin has just shown.
    pub(super) fn remove_superseded(&mut self, key: &Key, head: &Head) {
        let superseded = |other: &Arc<Entry>| other.head.variant == head.variant && !other.head.is_same_version(head);
        // A variant's entries agree among themselves, so the last of a huge file's slices speaks for all.
        let witness = self.resources.get(key).into_iter().flatten().rfind(|other| other.head.variant == head.variant);
        if witness.is_some_and(superseded) {
            self.remove_from(key, superseded);
        }
    }

    pub(super) fn remove_from(&mut self, key: &Key, unwanted: impl Fn(&Arc<Entry>) -> bool) {
        let entries = self.resources.get(key).into_iter().flatten();
        for id in entries.filter(|entry| unwanted(entry)).map(|entry| entry.id).collect::<Vec<_>>() {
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
        self.policy.expire(self.clock.now()).inspect(|id| self.vacate(*id)).is_some()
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
        if let Some(entries) = self.resources.get_mut(&entry.key) {
            entries.retain(|other| !Arc::ptr_eq(other, &entry));
            if entries.is_empty() {
                self.resources.remove(&entry.key);
            }
        }
        self.removed.push(entry);
    }
}

fn is_reserved(role: &Role) -> bool {
    matches!(Class::of(role), Class::MANIFEST | Class::INIT)
}
