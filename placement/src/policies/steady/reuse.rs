//! The value of objects that are no numbered segments, from their own past requests alone.
//!
//! Each is counted with several half-lives, and the cache learns which of them foretell its requests. Where the short
//! ones do, this ranks as LRU does, and where the long ones do, as LFU. A [`Calibration`] corrects what is left.

use foldhash::HashMap;

use super::blend::Blend;
use super::calibration::{Calibration, Cell};
use super::clock::{Clock, Counts, SCALES};
use crate::policy::ObjectId;

/// Of this many objects that are not held, the least requested is forgotten.
const FORGETTING_CHOICES: usize = 4;

pub(super) struct Reuse {
    pub(super) clock: Clock,
    /// In no order.
    records: Vec<Record>,
    positions: HashMap<ObjectId, usize>,
    held: usize,
    half_lives: Blend<SCALES>,
    calibration: Calibration,
    /// A Weyl sequence, which spreads samples evenly over the records.
    sampler: u64,
}

struct Record {
    id: ObjectId,
    counts: Counts,
    is_held: bool,
}

impl Reuse {
    pub(super) fn new() -> Self {
        Self {
            clock: Clock::default(),
            records: Vec::new(),
            positions: HashMap::default(),
            held: 0,
            half_lives: Blend::new([0.4, 0.3, 0.2, 0.1]),
            calibration: Calibration::new(),
            sampler: 0,
        }
    }

    /// Counts a request, while remembering about `limit` objects that are not held.
    pub(super) fn count(&mut self, id: ObjectId, limit: usize) {
        if let Some(sample) = self.sample() {
            let counts = &self.records[sample].counts;
            let expected = self.rate(counts) * self.records.len() as f32;
            self.calibration.expect(Cell::of(counts, &self.clock), expected, &self.clock);
        }
        if let Some(counts) = self.positions.get(&id).map(|position| self.records[*position].counts) {
            self.half_lives.learn(Counts::rates(counts.now(&self.clock), &self.clock));
            self.calibration.observe(Cell::of(&counts, &self.clock));
        } else if self.records.len() - self.held >= limit {
            self.forget_one();
        }
        self.add(id);
    }

    /// Gives an object that nobody has asked for, as in a reopened store, the past of one request.
    pub(super) fn assume_past(&mut self, id: ObjectId) {
        if !self.positions.contains_key(&id) {
            self.add(id);
        }
    }

    /// An object that is held is never forgotten.
    pub(super) fn set_held(&mut self, id: ObjectId, is_held: bool) {
        let position = self.position(id);
        let was_held = std::mem::replace(&mut self.records[position].is_held, is_held);
        self.held = self.held + usize::from(is_held) - usize::from(was_held);
    }

    /// The hits to expect for each request to the cache.
    pub(super) fn value(&self, id: ObjectId) -> f32 {
        let Some(position) = self.positions.get(&id) else { return 0.0 };
        let counts = &self.records[*position].counts;
        self.rate(counts) * self.calibration.factor(Cell::of(counts, &self.clock))
    }

    fn rate(&self, counts: &Counts) -> f32 {
        self.half_lives.mix(Counts::rates(counts.now(&self.clock), &self.clock))
    }

    fn add(&mut self, id: ObjectId) {
        let position = self.position(id);
        self.records[position].counts.add(&self.clock);
    }

    /// Adds a record if there is none.
    fn position(&mut self, id: ObjectId) -> usize {
        *self.positions.entry(id).or_insert_with(|| {
            self.records.push(Record { id, counts: Counts::default(), is_held: false });
            self.records.len() - 1
        })
    }

    fn sample(&mut self) -> Option<usize> {
        self.sampler = self.sampler.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let position = (u128::from(self.sampler) * self.records.len() as u128) >> 64;
        (!self.records.is_empty()).then_some(position as usize)
    }

    fn forget_one(&mut self) {
        let samples: [_; FORGETTING_CHOICES] = std::array::from_fn(|_| self.sample());
        let absent = samples.into_iter().flatten().filter(|position| !self.records[*position].is_held);
        let rated = absent.map(|position| (self.rate(&self.records[position].counts), position));
        let Some((_, position)) = rated.min_by(|a, b| a.0.total_cmp(&b.0)) else { return };
        self.positions.remove(&self.records.swap_remove(position).id);
        if let Some(moved) = self.records.get(position) {
            self.positions.insert(moved.id, position);
        }
    }
}
