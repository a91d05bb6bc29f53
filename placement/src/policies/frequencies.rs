//! Objects in the order of how often they are asked for, within parts. Requests for absent objects count too, and
//! counts halve at intervals, so that yesterday's hits make way.

use std::collections::{BTreeMap, HashMap};

use super::counts::{Count, History};
use crate::policy::ObjectId;

/// Counts halve after this many requests for each object held.
const EPOCH_REQUESTS_PER_OBJECT: usize = 32;
/// Counts are kept for this many absent objects for each object held, up to [`MAX_HISTORY`].
const HISTORY_PER_OBJECT: usize = 16;
const MAX_HISTORY: usize = 250_000;
/// A cache with fewer objects keeps statistics as if it had this many.
const MIN_OBJECTS: usize = 512;

/// A rank that every object is below.
pub(crate) const ANY: u64 = u64::MAX;

#[derive(Default)]
pub(crate) struct Frequencies {
    held: HashMap<ObjectId, Held, foldhash::fast::RandomState>,
    parts: Vec<Part>,
    history: History,
    clock: u64,
    epoch: u64,
    requests_in_epoch: usize,
}

#[derive(Default)]
struct Part {
    /// By count, then by the last request: the next victim first.
    order: BTreeMap<(u64, u64), ObjectId>,
    used: u64,
}

#[derive(Clone, Copy)]
struct Held {
    size: u64,
    count: Count,
    last_request: u64,
    part: usize,
}

/// A held object that could be evicted.
#[derive(Clone, Copy)]
pub(crate) struct Victim {
    pub(crate) id: ObjectId,
    pub(crate) size: u64,
    pub(crate) part: usize,
    rank: u64,
}

impl Frequencies {
    pub(crate) fn count_request(&mut self, id: ObjectId) {
        if self.requests_in_epoch >= self.scale() * EPOCH_REQUESTS_PER_OBJECT {
            (self.epoch, self.requests_in_epoch) = (self.epoch + 1, 0);
        }
        self.requests_in_epoch += 1;
        match self.release(id) {
            Some(held) => self.hold(id, Held { count: held.count.plus_one(self.epoch), ..held }),
            None => self.history.update(id, |count| count.plus_one(self.epoch), self.history_limit()),
        }
    }

    /// The rank of an object that is not held.
    pub(crate) fn rank(&self, id: ObjectId) -> u64 {
        self.history.get(id).rank()
    }

    /// The objects of a part, the least asked for first, for as long as their rank is `below`.
    pub(crate) fn weakest(&self, part: usize, below: u64) -> impl Iterator<Item = Victim> {
        let order = self
            .parts
            .get(part)
            .into_iter()
            .flat_map(|part| &part.order)
            .take_while(move |((rank, _), _)| *rank < below);
        order.map(move |((rank, _), id)| Victim { id: *id, size: self.held[id].size, part, rank: *rank })
    }

    /// Like [`Self::weakest`], merged over several parts.
    pub(crate) fn weakest_of(
        &self,
        parts: impl IntoIterator<Item = usize>,
        below: u64,
    ) -> impl Iterator<Item = Victim> {
        let mut queues: Vec<_> = parts.into_iter().map(|part| self.weakest(part, below).peekable()).collect();
        std::iter::from_fn(move || {
            queues
                .iter_mut()
                .filter_map(|queue| Some((queue.peek()?.rank, queue)))
                .min_by_key(|(rank, _)| *rank)?
                .1
                .next()
        })
    }

    /// Holds an object in place of `victims`.
    pub(crate) fn admit(&mut self, id: ObjectId, size: u64, part: usize, victims: &[ObjectId]) {
        let count = self.history.get(id);
        self.history.forget(id);
        victims.iter().for_each(|victim| self.remove(*victim));
        self.hold(id, Held { size, count, last_request: 0, part });
    }

    pub(crate) fn move_to(&mut self, id: ObjectId, part: usize) {
        if let Some(held) = self.release(id) {
            self.hold(id, Held { part, ..held });
        }
    }

    pub(crate) fn remove(&mut self, id: ObjectId) {
        if let Some(held) = self.release(id) {
            self.history.update(id, |_| held.count, self.history_limit());
        }
    }

    pub(crate) fn holds(&self, id: ObjectId) -> bool {
        self.held.contains_key(&id)
    }

    pub(crate) fn used(&self) -> u64 {
        self.parts.iter().map(|part| part.used).sum()
    }

    pub(crate) fn used_by(&self, part: usize) -> u64 {
        self.parts.get(part).map_or(0, |part| part.used)
    }

    fn hold(&mut self, id: ObjectId, held: Held) {
        self.clock += 1;
        self.held.insert(id, Held { last_request: self.clock, ..held });
        self.parts.resize_with(self.parts.len().max(held.part + 1), Part::default);
        self.parts[held.part].order.insert((held.count.rank(), self.clock), id);
        self.parts[held.part].used += held.size;
    }

    fn release(&mut self, id: ObjectId) -> Option<Held> {
        let held = self.held.remove(&id)?;
        self.parts[held.part].order.remove(&(held.count.rank(), held.last_request));
        self.parts[held.part].used -= held.size;
        Some(held)
    }

    fn history_limit(&self) -> usize {
        (self.scale() * HISTORY_PER_OBJECT).min(MAX_HISTORY)
    }

    fn scale(&self) -> usize {
        self.held.len().max(MIN_OBJECTS)
    }
}

impl From<Victim> for (ObjectId, u64) {
    fn from(victim: Victim) -> Self {
        (victim.id, victim.size)
    }
}

/// The first of `candidates` that free so many bytes; `None` if all of them do not.
pub(crate) fn enough(
    mut candidates: impl Iterator<Item: Into<(ObjectId, u64)>>,
    mut bytes: u64,
) -> Option<Vec<ObjectId>> {
    let mut victims = Vec::new();
    while bytes > 0 {
        let (id, size) = candidates.next()?.into();
        bytes = bytes.saturating_sub(size);
        victims.push(id);
    }
    Some(victims)
}
