//! What `steady` keeps: the objects that promise the most hits for the time that they take up room.
//!
//! A segment is valued by [when it will next be wanted](forecast), after AViC (Akhtar and others, CoNEXT 2019), and
//! anything else by [its own past](reuse). Both are in hits for each request to the cache, so they share one ranking.

mod blend;
mod calibration;
mod choice;
mod clock;
mod forecast;
mod history;
mod ranking;
mod retention;
mod reuse;
mod shares;
#[cfg(test)]
mod tests;
mod track;
mod viewers;
mod wait;

use foldhash::fast::RandomState;
use hashlink::LinkedHashSet;
use riffle_dash::{ByteSize, Rung, SegmentIdentity, TitleId};

use self::clock::Clock;
use self::forecast::Forecast;
use self::history::Place;
use self::ranking::Ranking;
use self::reuse::Reuse;
use crate::planning::SegmentKey;
use crate::policy::{Admission, Context, Object, ObjectId, Policy};
use crate::settings::Settings;
use crate::steady::{MAX_TITLES, Recent, Residency};

/// Requests are remembered of this many absent segments or objects for each object held, but of no more than one for each
/// so many bytes of capacity, and within these bounds.
const HISTORY_PER_OBJECT: usize = 32;
const BYTES_PER_HISTORY: u64 = 16 << 10;
const HISTORY: (usize, usize) = (16_384, 2_000_000);
/// A cache with fewer objects keeps time as if it had this many. A title's popularity needs a longer memory to show.
const MIN_OBJECTS_FOR_SEGMENTS: usize = 64;
const MIN_OBJECTS_FOR_PLAIN: usize = 8;
/// The factor by which a new on-demand segment must outrank what it pushes out.
const MARGIN: f32 = 1.1;
/// The objects that a run is taken to push out, unless that is over a third of all.
const RUN_VICTIMS: usize = 9;
/// Values drift between requests, so each offer to a full cache brings this many objects up to date, in turn.
const SWEEP: usize = 4;
/// For each victim, at most this many of the least valued objects are found to have gained since.
const MAX_REPRIEVES: usize = 16;
/// The seconds for which a prefetched segment waits for its viewer, and a live one for the next.
const STAY: f64 = 30.0;
/// The hits a second that a live segment promises just after a request, beside those of the viewers who are followed.
const LIVE_RATE: f32 = 0.1;

pub(crate) struct Steady {
    capacity: u64,
    used: u64,
    clock: Clock,
    forecast: Forecast,
    reuse: Reuse,
    held: Ranking<Held>,
    /// The plain objects and live segments, which lose value with time alone, the least recently requested first.
    ageing: LinkedHashSet<ObjectId, RandomState>,
    /// The position in `held` that the sweep has reached.
    swept: usize,
    newest: Option<ObjectId>,
    /// The factor for each title's arrivals, which the pacer sets from the whole chain's audience.
    weights: Recent<TitleId, f32, MAX_TITLES>,
}

#[derive(Clone, Copy)]
struct Held {
    size: u64,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    /// An on-demand segment, and if it was prefetched and has not been asked for, until when it waits.
    Segment(Place, Option<f64>),
    /// A live segment, and the time of its last request.
    Live(Place, f64),
    Plain,
}

impl Steady {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            capacity: settings.capacity.0,
            used: 0,
            clock: Clock::default(),
            forecast: Forecast::new(settings.levers),
            reuse: Reuse::new(),
            held: Ranking::new(),
            ageing: LinkedHashSet::default(),
            swept: 0,
            newest: None,
            weights: Recent::default(),
        }
    }

    fn history_limit(&self) -> usize {
        (HISTORY_PER_OBJECT * self.held.len())
            .min((self.capacity / BYTES_PER_HISTORY) as usize)
            .clamp(HISTORY.0, HISTORY.1)
    }

    fn count_segment(&mut self, id: ObjectId, place: Place, segment: &SegmentIdentity) {
        if let Some(weight) = self.weights.0.get(&segment.title) {
            self.forecast.history.get_mut(place).0.weight = *weight;
        }
        self.forecast.count(id, place, segment.duration, &self.clock);
    }

    fn value(&self, id: ObjectId, kind: &Kind) -> f32 {
        let clock = &self.clock;
        match *kind {
            Kind::Segment(_, Some(until)) if clock.seconds < until => f32::MAX,
            Kind::Segment(place, _) => self.forecast.value(id, place, clock),
            Kind::Live(place, asked) => {
                let age = (clock.seconds - asked) as f32;
                let unforeseen = LIVE_RATE / (1.0 + age) / (1.0 + (age / STAY as f32).powi(2)) / clock.load();
                self.forecast.value(id, place, clock).max(unforeseen)
            }
            Kind::Plain => self.reuse.value(id),
        }
    }

    /// Tells whether the object has moved up in the ranking.
    fn revalue(&mut self, position: usize) -> bool {
        let (id, _, held) = self.held.get(position);
        self.held.revalue(position, self.value(id, &held.kind))
    }

    fn kind_of(&mut self, object: &Object, context: &Context<'_>) -> Kind {
        let Some(key) = object.segment.as_ref().and_then(SegmentKey::of) else {
            return Kind::Plain;
        };
        let place = self.forecast.history.place(key, self.history_limit());
        self.forecast.history.get_mut(place).0.is_live = object.live;
        if object.live {
            return Kind::Live(place, self.clock.seconds);
        }
        let is_prefetched = context.path.is_some_and(|path| path.unasked);
        Kind::Segment(place, is_prefetched.then_some(self.clock.seconds + STAY))
    }

    /// What a reopened store offers has had no request.
    fn assume_past(&mut self, object: &Object, kind: Kind) {
        let duration = object.segment.map(|segment| segment.duration).unwrap_or_default();
        match kind {
            Kind::Segment(place, _) | Kind::Live(place, _) => {
                self.forecast.assume_past(object.id, place, duration, &self.clock)
            }
            Kind::Plain => self.reuse.assume_past(object.id),
        }
    }

    fn sweep(&mut self) {
        for _ in 0..SWEEP.min(self.held.len()) {
            self.swept = (self.swept + 1) % self.held.len();
            self.revalue(self.swept);
        }
    }

    /// Objects worth less than `below` that together free `bytes`, the least valued first.
    fn victims(&mut self, bytes: u64, below: f32) -> Option<Vec<ObjectId>> {
        self.sweep();
        let oldest = self.ageing.front().copied();
        if let Some(position) = oldest.and_then(|id| self.held.find(id)) {
            self.revalue(position);
        }
        // Each victim is put at the top of the ranking meanwhile, so that the next one is again the lowest.
        let (mut victims, mut freed, mut reprieves) = (Vec::new(), 0, 0);
        while freed < bytes {
            let Some(position) = self.held.ascending().next() else { break };
            if self.held.get(position).1 >= below {
                break;
            }
            if reprieves < MAX_REPRIEVES && self.revalue(position) {
                reprieves += 1;
                continue;
            }
            let (id, value, held) = self.held.get(position);
            if value >= below {
                break;
            }
            (freed, reprieves) = (freed + held.size, 0);
            victims.push((id, position, value));
            self.held.revalue(position, f32::INFINITY);
        }
        // If the oldest survives, the next oldest is to have its turn.
        oldest.inspect(|id| _ = self.ageing.to_back(id));
        if freed < bytes {
            victims.into_iter().for_each(|(_, position, value)| _ = self.held.revalue(position, value));
            return None;
        }
        Some(victims.into_iter().map(|(id, ..)| id).collect())
    }
}

impl Policy for Steady {
    fn on_request(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>, context: &mut Context<'_>) {
        self.clock.tick(context.now, self.held.len().max(MIN_OBJECTS_FOR_SEGMENTS));
        self.reuse.clock.tick(context.now, self.held.len().max(MIN_OBJECTS_FOR_PLAIN));
        let Some(position) = self.held.find(id) else {
            match segment.and_then(|segment| Some((segment, SegmentKey::of(segment)?))) {
                Some((segment, key)) => {
                    let place = self.forecast.history.place(key, self.history_limit());
                    self.count_segment(id, place, segment);
                }
                None => self.reuse.count(id, self.history_limit()),
            }
            return;
        };
        let place = match &mut self.held.data_mut(position).kind {
            // The request that fetched it ahead has been counted in place of this one.
            Kind::Segment(place, waits) => waits.take().is_none().then_some(*place),
            Kind::Live(place, asked) => {
                *asked = self.clock.seconds;
                self.ageing.to_back(&id);
                Some(*place)
            }
            Kind::Plain => {
                self.ageing.to_back(&id);
                self.reuse.count(id, self.history_limit());
                None
            }
        };
        if let Some((place, segment)) = place.zip(segment) {
            self.count_segment(id, place, segment);
        }
        self.revalue(position);
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        let (size, kind) = (object.size.0, self.kind_of(object, context));
        if context.path.is_none() {
            self.assume_past(object, kind);
        }
        let value = self.value(object.id, &kind);
        let below = match kind {
            Kind::Segment(..) => value / MARGIN,
            // A live segment has no past, and nothing says yet whether a crowd is just behind its first viewer.
            Kind::Live(..) => f32::MAX,
            Kind::Plain => value.next_up(),
        };
        let lacking = (self.used + size).saturating_sub(self.capacity);
        let evict = if lacking == 0 { Some(Vec::new()) } else { self.victims(lacking, below) };
        let Some(evict) = evict else { return Admission::Decline };
        match kind {
            Kind::Segment(place, _) | Kind::Live(place, _) => self.forecast.history.pin(place),
            Kind::Plain => self.reuse.set_held(object.id, true),
        }
        evict.iter().for_each(|victim| self.remove(*victim));
        if !matches!(kind, Kind::Segment(..)) {
            self.ageing.insert(object.id);
        }
        self.held.insert(object.id, value, Held { size, kind });
        self.used += size;
        self.newest = Some(object.id);
        Admission::Keep { evict }
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        let last_victim = self.held.ascending().nth(RUN_VICTIMS.min(self.held.len() / 3));
        let has_room = self.used < self.capacity / 10 * 9;
        let bar = if has_room { 0.0 } else { last_victim.map_or(f32::MAX, |position| self.held.get(position).1) };
        let numbering =
            |rung: &Rung| (rung.first.title, rung.first.period, rung.first.kind, rung.first.part, rung.count);
        let mut residencies = Vec::with_capacity(rungs.len());
        for alike in rungs.chunk_by(|a, b| numbering(a) == numbering(b)) {
            residencies.extend(self.forecast.residencies(alike, bar, &self.clock));
        }
        residencies
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        *self.weights.entry(title, || 1.0) = weight as f32;
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.sweep();
        // Memory is short because of the object that has just been admitted, so that one goes last.
        let ids = self.held.ascending().take(2).map(|position| self.held.get(position).0);
        let victim = ids.min_by_key(|id| Some(*id) == self.newest)?;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ObjectId) {
        let Some(position) = self.held.find(id) else { return };
        let Held { size, kind } = self.held.remove(position);
        self.used -= size;
        self.ageing.remove(&id);
        match kind {
            Kind::Segment(place, _) | Kind::Live(place, _) => self.forecast.history.unpin(place),
            Kind::Plain => self.reuse.set_held(id, false),
        }
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.used)
    }
}
