//! What `steady` keeps: of each segment, the rung that its next viewer will ask for.
//!
//! How often a segment is watched changes slowly, and is counted over all its bitrates. Which bitrate is asked for
//! changes quickly, and follows the last few viewers. Their product is an object's rank. As the viewers of a title take
//! the same steps, the segments of one rung rank alike, and come and go as a run.
//!
//! A live segment, or one that is fetched ahead, has no past to be ranked by. It is a guest: it gets in regardless, and is
//! the first to go once its stay is over.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use hashlink::LinkedHashMap;
use riffle_dash::{Bitrate, ByteSize, Rung, SegmentIdentity, TitleId};

use super::frequencies::enough;
use crate::planning::SegmentKey;
use crate::policy::{Admission, Context, Object, ObjectId, Policy};
use crate::settings::Settings;
use crate::steady::{Lever, Levers, MAX_TITLES, PROBES, Recent, Residency};

/// A cache with fewer objects keeps statistics as if it had this many.
const MIN_OBJECTS: usize = 64;
/// Counts are kept for this many absent segments for each object held, within these bounds.
const HISTORY_PER_OBJECT: usize = 16;
const HISTORY: (usize, usize) = (8192, 250_000);
const MAX_RENDITIONS: usize = 32;
/// Counts halve after this many requests for each object held.
const HALF_LIFE: f64 = 120.0;
/// The least that the last request counts for in the shares of a segment's bitrates.
const LAST_REQUEST: f64 = 0.2;
/// In doublings, how far a newcomer must outrank what it pushes out, and a run the objects that it would.
const MARGIN: f64 = 0.4;
const RUN_MARGIN: f64 = 0.5;
/// The objects that a run is taken to push out, unless that is over a third of all.
const RUN_VICTIMS: usize = 9;
/// How long a guest is protected after its last request.
const STAY: Duration = Duration::from_secs(30);

pub(crate) struct Steady {
    capacity: u64,
    used: u64,
    levers: Levers,
    /// Request counts by segment, the least recently requested first.
    slots: LinkedHashMap<u64, Slot, FixedState>,
    ranked: HashMap<ObjectId, Ranked>,
    /// The ranked objects, the next victim first.
    order: BTreeMap<OrderKey, ObjectId>,
    /// Live and prefetched segments, the least recently requested first.
    guests: LinkedHashMap<ObjectId, Guest, FixedState>,
    guest_bytes: u64,
    /// The factor for each title's counts, which the pacer sets from the whole chain's audience.
    weights: Recent<TitleId, f64, MAX_TITLES>,
    /// The time in half-lives. It starts high enough for every rank to be positive.
    clock: f64,
    serial: u64,
}

/// A rank's bits, which sort as it does, and a serial number among equals.
type OrderKey = (u64, u64);

/// One segment at all its bitrates, or one plain object.
#[derive(Default)]
struct Slot {
    count: f64,
    counted_at: f64,
    /// The weight of the segment's title at the segment's last request.
    weight: f64,
    renditions: Vec<Rendition>,
}

/// One object of a slot, with its share of the last requests.
struct Rendition {
    id: ObjectId,
    bitrate: Bitrate,
    share: f64,
}

struct Ranked {
    size: u64,
    place: OrderKey,
}

struct Guest {
    size: u64,
    is_live: bool,
    until: Duration,
}

impl Steady {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (slots, ranked, order, guests, weights) = Default::default();
        Self {
            capacity: settings.capacity.0,
            used: 0,
            levers: settings.levers,
            slots,
            ranked,
            order,
            guests,
            guest_bytes: 0,
            weights,
            clock: 64.0,
            serial: 0,
        }
    }

    fn count(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>) {
        let (name, bitrate) = self.name(id, segment);
        let scale = self.ranked.len().max(MIN_OBJECTS);
        self.clock += 1.0 / (HALF_LIFE * scale as f64);
        if self.slots.len() > scale + (HISTORY_PER_OBJECT * scale).clamp(HISTORY.0, HISTORY.1) {
            self.slots.pop_front();
        }

        let slot = self.slots.entry(name).or_insert_with(Slot::default);
        slot.count(id, bitrate, self.clock);
        slot.weight = segment.and_then(|segment| self.weights.0.get(&segment.title).copied()).unwrap_or(1.0);
        for rendition in &slot.renditions {
            if let Some(ranked) = self.ranked.get_mut(&rendition.id) {
                self.serial += 1;
                self.order.remove(&ranked.place);
                ranked.place = (slot.rank(rendition.share).to_bits(), self.serial);
                self.order.insert(ranked.place, rendition.id);
            }
        }
    }

    fn rank(&self, id: ObjectId, segment: Option<&SegmentIdentity>) -> f64 {
        let slot = self.slots.get(&self.name(id, segment).0);
        slot.map_or(0.0, |slot| slot.rank_of(id))
    }

    fn hold(&mut self, id: ObjectId, size: u64, rank: f64) {
        self.serial += 1;
        let place = (rank.to_bits(), self.serial);
        self.order.insert(place, id);
        self.ranked.insert(id, Ranked { size, place });
        self.used += size;
    }

    /// What makes room for `size`: guests whose stay is over, then objects that rank `below`, then for a new guest other
    /// guests. These go before the ranked objects if they have half of the room.
    fn victims(&self, size: u64, below: f64, is_guest: bool, now: Duration) -> Option<Vec<ObjectId>> {
        let is_crowded = self.guest_bytes > self.capacity / 2;
        let is_due = |guest: &Guest| guest.until <= now;
        let guests = || self.guests.iter().map(|(id, guest)| (*id, guest));
        let early = guests().take_while(|(_, guest)| is_due(guest) || is_crowded && is_guest);
        let late = guests().take_while(|_| is_guest && !is_crowded).skip_while(|(_, guest)| is_due(guest));
        let weakest = self.order.iter().take_while(|((rank, _), _)| f64::from_bits(*rank) < below);
        let sized = |(id, guest): (ObjectId, &Guest)| (id, guest.size);
        let candidates =
            early.map(sized).chain(weakest.map(|(_, id)| (*id, self.ranked[id].size))).chain(late.map(sized));
        enough(candidates, (self.used + size).saturating_sub(self.capacity))
    }

    fn name(&self, id: ObjectId, segment: Option<&SegmentIdentity>) -> (u64, Bitrate) {
        segment.and_then(SegmentKey::of).map_or((id.0, Bitrate(0)), |key| (self.slot_of(key), key.bitrate))
    }

    fn slot_of(&self, mut key: SegmentKey) -> u64 {
        key.bitrate = if self.levers.has(Lever::Runs) { Bitrate(0) } else { key.bitrate };
        FixedState::default().hash_one(key)
    }
}

impl Policy for Steady {
    fn on_request(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>, context: &mut Context<'_>) {
        match self.guests.to_back(&id) {
            Some(guest) if guest.is_live => guest.until = context.now + STAY,
            // The request that fetched it ahead has been counted in place of this one.
            Some(&mut Guest { size, .. }) => {
                self.remove(id);
                self.hold(id, size, self.rank(id, segment));
            }
            None => self.count(id, segment),
        }
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        // What a reopened store offers has had no request, and only a slot can tell the pacer that it is held.
        if context.path.is_none() && self.rank(object.id, object.segment.as_ref()) == 0.0 {
            self.count(object.id, object.segment.as_ref());
        }
        let is_guest = object.live || context.path.is_some_and(|path| path.unasked);
        let (size, rank) = (object.size.0, self.rank(object.id, object.segment.as_ref()));
        let below = if is_guest { f64::MAX } else { rank - MARGIN };
        let Some(evict) = self.victims(size, below, is_guest, context.now) else { return Admission::Decline };
        evict.iter().for_each(|victim| self.remove(*victim));
        if is_guest {
            self.guests.insert(object.id, Guest { size, is_live: object.live, until: context.now + STAY });
            (self.used, self.guest_bytes) = (self.used + size, self.guest_bytes + size);
        } else {
            self.hold(object.id, size, rank);
        }
        Admission::Keep { evict }
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        let last_victim = self.order.keys().nth(RUN_VICTIMS.min(self.order.len() / 3));
        let bar = last_victim.map_or(f64::MAX, |(rank, _)| f64::from_bits(*rank) + RUN_MARGIN);
        let mut residencies = vec![Residency::default(); rungs.len()];
        for bit in 0..PROBES {
            // The rungs mostly share a slot.
            let mut last = None;
            for (rung, residency) in rungs.iter().zip(&mut residencies) {
                let Some(key) = Residency::probe(rung, bit) else { continue };
                let name = self.slot_of(key);
                let look_up = || (name, self.slots.get(&name).map(|slot| (slot, slot.rank(1.0) > bar)));
                last = Some(last.filter(|(own, _)| *own == name).unwrap_or_else(look_up));
                let Some((_, Some((slot, is_welcome)))) = last else { continue };
                let is_held =
                    |rendition: &Rendition| rendition.bitrate == key.bitrate && self.ranked.contains_key(&rendition.id);
                residency.held |= u64::from(slot.renditions.iter().any(is_held)) << bit;
                residency.welcome |= u64::from(is_welcome) << bit;
            }
        }
        residencies
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        *self.weights.entry(title, || weight) = weight;
    }

    fn evict(&mut self) -> Option<ObjectId> {
        let victim = *self.guests.keys().chain(self.order.values()).next()?;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ObjectId) {
        if let Some(Ranked { size, place }) = self.ranked.remove(&id) {
            self.order.remove(&place);
            self.used -= size;
        } else if let Some(Guest { size, .. }) = self.guests.remove(&id) {
            (self.used, self.guest_bytes) = (self.used - size, self.guest_bytes - size);
        }
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.used)
    }
}

impl Slot {
    fn count(&mut self, id: ObjectId, bitrate: Bitrate, clock: f64) {
        (self.count, self.counted_at) = (self.count * (self.counted_at - clock).exp2() + 1.0, clock);
        let step = (1.0 / self.count).max(LAST_REQUEST);
        self.renditions.iter_mut().for_each(|rendition| rendition.share *= 1.0 - step);
        let is_full = self.renditions.len() == MAX_RENDITIONS;
        if let Some(rendition) = self.renditions.iter_mut().find(|rendition| rendition.id == id) {
            rendition.share += step;
        } else if is_full && let Some(least) = self.renditions.iter_mut().min_by(|a, b| a.share.total_cmp(&b.share)) {
            *least = Rendition { id, bitrate, share: step };
        } else {
            self.renditions.reserve_exact(1);
            self.renditions.push(Rendition { id, bitrate, share: step });
        }
    }

    fn rank_of(&self, id: ObjectId) -> f64 {
        self.renditions.iter().find(|rendition| rendition.id == id).map_or(0.0, |rendition| self.rank(rendition.share))
    }

    /// The logarithm of a count that is scaled up with time, so that ageing touches no entry.
    fn rank(&self, share: f64) -> f64 {
        (self.counted_at + (self.count * self.weight * share).log2()).max(0.0)
    }
}
