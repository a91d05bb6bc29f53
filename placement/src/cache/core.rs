//! The objects that have room in one cache, kept in step with its policy.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use riffle_dash::{ByteSize, Rung, SegmentIdentity, TitleId};

use super::journal::Journal;
use crate::planning::{Order, SegmentKey};
use crate::policies::lru::Lru;
use crate::policy::{Admission, Context, Object, ObjectId, Path, Policy};
use crate::registry::PolicyKind;
use crate::sabr::Change;
use crate::settings::Settings;
use crate::steady::Residency;

/// One cache's policy, and the bookkeeping around it.
///
/// An object is [admitted](Self::admit) before its body arrives, and counts against the capacity from then on. It is
/// held once it is [complete](Self::complete). With each object the driver stores a `T`, such as a handle of the body.
/// Whenever an object leaves, its `T` is queued for [`Self::drain_removed`].
#[non_exhaustive]
pub struct CacheCore<T> {
    policy: Box<dyn Policy>,
    moves_copies: bool,
    /// The policy's capacity in bytes, without the reserve.
    capacity: u64,
    /// The size in bytes above which an object is declined without being offered to the policy.
    max_offer: u64,
    reserve: Lru,
    slots: HashMap<ObjectId, Slot<T>>,
    /// The objects that have a deadline, the earliest first.
    deadlines: BTreeSet<(SystemTime, ObjectId)>,
    removed: Vec<T>,
    journal: Journal,
    evictions: u64,
    last_ticket: u64,
    /// The latest time that the policy has been told. Hits may be counted late, but its time must not run backwards.
    now: Duration,
}

/// An object, with what its cache knows of it beyond what a policy is told.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// The object, as the policy is offered it.
    pub object: Object,
    /// Whether it belongs in the [reserve](CacheCore::with_reserve), as a manifest does.
    pub reserved: bool,
    /// When it stops being of use, as a live segment does on leaving its time-shift window.
    pub deadline: Option<SystemTime>,
}

/// What became of an object that has served a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HandDown {
    /// It stays.
    Kept,
    /// It was removed, because the cache below keeps it now.
    Moved,
    /// It stays only because the cache below is not trusted.
    Untrusted,
}

/// The room that one object has been given.
struct Slot<T> {
    ticket: u64,
    size: ByteSize,
    live: bool,
    reserved: bool,
    deadline: Option<SystemTime>,
    state: State,
    data: T,
}

#[derive(Clone, Copy)]
enum State {
    /// The body is on its way, and the journal will record its arrival as this change.
    Arriving(Change),
    /// The body is complete, and the journal knows it by this key.
    Held(Option<SegmentKey>),
}

impl Candidate {
    /// An object that is not reserved and has no deadline.
    pub fn new(object: Object) -> Self {
        Self { object, reserved: false, deadline: None }
    }
}

impl<T> CacheCore<T> {
    /// An empty cache with no reserve.
    pub fn new(kind: PolicyKind, settings: &Settings) -> Self {
        Self {
            policy: kind.build(settings),
            moves_copies: kind.moves_copies(),
            capacity: settings.capacity.0,
            max_offer: u64::MAX,
            reserve: Lru::new(ByteSize(0)),
            slots: HashMap::default(),
            deadlines: BTreeSet::new(),
            removed: Vec::new(),
            journal: Journal::default(),
            evictions: 0,
            last_ticket: 0,
            now: Duration::ZERO,
        }
    }

    /// Gives [reserved](Candidate::reserved) objects an LRU of this size, outside the policy and its capacity.
    pub fn with_reserve(self, size: ByteSize) -> Self {
        Self { reserve: Lru::new(size), ..self }
    }

    /// Declines objects above this size without asking the policy, which might search all that it holds for room.
    pub fn with_max_offer(self, size: ByteSize) -> Self {
        Self { max_offer: size.0, ..self }
    }

    /// Counts a request, whether it is a hit or a miss. The policy does not hear of those that the reserve answers.
    pub fn count(
        &mut self,
        id: ObjectId,
        segment: Option<&SegmentIdentity>,
        reserved: bool,
        context: &mut Context<'_>,
    ) {
        if !(reserved && self.reserve.touch(id)) {
            context.now = self.advance(context.now);
            self.policy.on_request(id, segment, context);
        }
    }

    /// Moves a copy down, if the policy wants that after a hit along `path`. The hit must have been counted.
    ///
    /// Nothing happens unless the policy [moves copies](PolicyKind::moves_copies) and `path.below` has a cache, so a
    /// driver can check those two before it takes a lock. Dropping a copy harms other clients, so the cache below has
    /// to be trusted.
    pub fn hand_down(&mut self, id: ObjectId, path: Path, is_trusted: bool) -> HandDown {
        let is_movable = |slot: &Slot<T>| !slot.reserved && matches!(slot.state, State::Held(_));
        let may_move = self.moves_copies && path.below.caches > 0 && self.slots.get(&id).is_some_and(is_movable);
        if !(may_move && self.policy.hands_down(path)) {
            return HandDown::Kept;
        }
        if !is_trusted {
            return HandDown::Untrusted;
        }
        self.remove(id);
        HandDown::Moved
    }

    /// Makes room for an object whose body is about to arrive, and returns the ticket for that room.
    ///
    /// `None` if the object is not wanted or is already arriving. A held object with the same id is removed either way.
    /// Objects whose deadline is not after `wall_time` make way before the policy chooses victims.
    pub fn admit(
        &mut self,
        candidate: &Candidate,
        data: T,
        wall_time: SystemTime,
        context: &mut Context<'_>,
    ) -> Option<u64> {
        let Candidate { object: Object { id, size, live, .. }, reserved, deadline } = *candidate;
        if self.slots.get(&id).is_some_and(|slot| matches!(slot.state, State::Arriving(_))) {
            return None;
        }
        self.remove(id);
        let mut admission = if reserved { self.reserve.insert(id, size) } else { Admission::Decline };
        if admission == Admission::Decline && size.0 <= self.max_offer {
            while self.is_due(wall_time) && self.policy.used().0 + size.0 > self.capacity {
                self.remove_one_due(wall_time);
            }
            admission = self.offer(&candidate.object, context);
        }
        let Admission::Keep { evict } = admission else { return None };
        self.evict(evict);

        let was_missed = context.path.is_some_and(|path| !path.unasked);
        let state = State::Arriving(if was_missed { Change::Missed } else { Change::Gained });
        self.last_ticket += 1;
        self.deadlines.extend(deadline.map(|at| (at, id)));
        self.slots.insert(id, Slot { ticket: self.last_ticket, size, live, reserved, deadline, state, data });
        Some(self.last_ticket)
    }

    /// Whether the room behind a ticket has not been taken back.
    pub fn honours(&self, id: ObjectId, ticket: u64) -> bool {
        self.slots.get(&id).is_some_and(|slot| slot.ticket == ticket)
    }

    /// Marks an arriving object as held, and returns its data; `None` if it has lost its room meanwhile. The journal
    /// records it under `key`, if it has one.
    pub fn complete(&mut self, id: ObjectId, key: Option<SegmentKey>) -> Option<&mut T> {
        let slot = self.slots.get_mut(&id)?;
        if let State::Arriving(change) = std::mem::replace(&mut slot.state, State::Held(key)) {
            self.journal.note(change, key);
        }
        Some(&mut slot.data)
    }

    /// Describes a held object anew, as after a revalidation. It keeps the size with which it was admitted.
    ///
    /// A policy may let live segments go first, so one that has become on-demand is offered again, and may be declined.
    pub fn update(&mut self, candidate: &Candidate, key: Option<SegmentKey>, context: &mut Context<'_>) {
        let Candidate { mut object, reserved, deadline } = *candidate;
        let Some(slot) = self.slots.get_mut(&object.id) else { return };
        if let Some(at) = std::mem::replace(&mut slot.deadline, deadline) {
            self.deadlines.remove(&(at, object.id));
        }
        self.deadlines.extend(deadline.map(|at| (at, object.id)));
        let became_on_demand = slot.live && !slot.reserved && !object.live;
        (slot.live, slot.reserved, slot.state) = (object.live, reserved, State::Held(key));
        if became_on_demand {
            object.size = slot.size;
            self.policy.remove(object.id);
            match self.offer(&object, context) {
                Admission::Keep { evict } => self.evict(evict),
                Admission::Decline => self.vacate(object.id),
            }
        }
    }

    /// Removes an object, held or arriving, for a reason of the driver's: a purge, a broken fill, a controller's command.
    pub fn remove(&mut self, id: ObjectId) {
        if self.slots.contains_key(&id) {
            self.reserve.remove(id);
            self.policy.remove(id);
            self.vacate(id);
        }
    }

    /// Evicts one object to relieve a shortage of memory, unless the policy is down to half of its capacity. Returns
    /// whether it did.
    pub fn evict_one_more(&mut self) -> bool {
        if self.policy.used().0 <= self.capacity / 2 {
            return false;
        }
        let Some(victim) = self.policy.evict() else { return false };
        self.evict([victim]);
        true
    }

    /// Removes one object whose deadline is not after `wall_time`. Returns whether there was one.
    pub fn remove_one_due(&mut self, wall_time: SystemTime) -> bool {
        let Some(&(_, id)) = self.deadlines.first().filter(|(at, _)| *at <= wall_time) else { return false };
        self.remove(id);
        true
    }

    /// Removes one object whose time to live under the policy is over. Returns whether there was one.
    pub fn expire_one(&mut self, now: Duration) -> bool {
        let now = self.advance(now);
        let Some(id) = self.policy.expire(now) else { return false };
        self.vacate(id);
        true
    }

    /// Takes the data of the objects that have left since the last call. A driver calls this after every change.
    pub fn drain_removed(&mut self) -> impl Iterator<Item = T> {
        self.removed.drain(..)
    }

    /// The data of an object that is held or arriving.
    pub fn get(&self, id: ObjectId) -> Option<&T> {
        self.slots.get(&id).map(|slot| &slot.data)
    }

    /// The same as [`Self::get`], to be changed.
    pub fn get_mut(&mut self, id: ObjectId) -> Option<&mut T> {
        self.slots.get_mut(&id).map(|slot| &mut slot.data)
    }

    /// The data of every object that is held or arriving, in no order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.slots.values().map(|slot| &slot.data)
    }

    /// The data of the objects that have a deadline, the earliest first.
    pub fn by_deadline(&self) -> impl Iterator<Item = &T> {
        self.deadlines.iter().filter_map(|(_, id)| self.get(*id))
    }

    /// How many objects have been evicted to make room.
    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// The journal of changes for a controller.
    pub fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    /// Passes a planner's orders to the policy.
    pub fn obey(&mut self, orders: &[Order]) {
        orders.iter().for_each(|order| self.policy.obey(order));
    }

    /// What the policy holds and would keep of each rung, for the pacer.
    pub fn residency(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.policy.presence(rungs)
    }

    /// Passes the pacer's weight for a title to the policy.
    pub fn weigh(&mut self, title: TitleId, weight: f64) {
        self.policy.weigh(title, weight);
    }

    /// Moves the policy's time forward to `now`, and returns that time.
    fn advance(&mut self, now: Duration) -> Duration {
        self.now = self.now.max(now);
        self.now
    }

    fn is_due(&self, wall_time: SystemTime) -> bool {
        self.deadlines.first().is_some_and(|(at, _)| *at <= wall_time)
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        context.now = self.advance(context.now);
        self.policy.offer(object, context)
    }

    fn evict(&mut self, victims: impl IntoIterator<Item = ObjectId>) {
        for victim in victims {
            self.evictions += 1;
            self.vacate(victim);
        }
    }

    /// Forgets an object that the policy or the reserve has already let go.
    fn vacate(&mut self, id: ObjectId) {
        let Some(slot) = self.slots.remove(&id) else { return };
        if let Some(at) = slot.deadline {
            self.deadlines.remove(&(at, id));
        }
        if let State::Held(key) = slot.state {
            self.journal.note(Change::Lost, key);
        }
        self.removed.push(slot.data);
    }
}
