//! Belady's rule: give up what will be asked for last, which may be the object that has just come.
//!
//! That is the best possible for objects of one size. With several sizes the best is NP-hard to find, and this rule is
//! the usual stand-in for it.

use std::collections::BTreeMap;
use std::io;

use foldhash::HashMap;

use crate::content::{Access, Outcome, Trace};

const NEVER: u64 = u64::MAX;

/// For each access, the place of the next one to the same object.
#[derive(Default)]
pub(crate) struct Future(Vec<u64>);

pub(crate) struct Belady<'a> {
    future: &'a Future,
    place: u64,
    capacity: u64,
    used: u64,
    /// The size of each held object, by the place of its next access.
    held: BTreeMap<u64, u64>,
}

impl Future {
    pub(crate) fn of(trace: &Trace) -> io::Result<Self> {
        let mut next = Vec::new();
        let mut last = HashMap::default();
        trace.replay(|access| {
            if let Some(before) = last.insert(access.object.id, next.len()) {
                next[before] = next.len() as u64;
            }
            next.push(NEVER);
            Outcome::Hit
        })?;
        Ok(Self(next))
    }
}

impl<'a> Belady<'a> {
    pub(crate) fn new(future: &'a Future, capacity: u64) -> Self {
        Self { future, place: 0, capacity, used: 0, held: BTreeMap::new() }
    }

    pub(crate) fn access(&mut self, access: &Access) -> Outcome {
        let next = self.future.0[self.place as usize];
        let held = self.held.remove(&self.place);
        self.place += 1;
        self.used -= held.unwrap_or(0);
        let size = access.object.size.0;
        let is_kept = next != NEVER && (held.is_some() || access.has_body) && self.make_room(size, next);
        if is_kept {
            self.held.insert(next, size);
            self.used += size;
        }
        match (held, is_kept) {
            (Some(_), _) => Outcome::Hit,
            (None, true) => Outcome::Stored,
            (None, false) => Outcome::Passed,
        }
    }

    /// Evicts objects that are wanted after `next`, if that makes enough room. Tells whether there is room.
    fn make_room(&mut self, size: u64, next: u64) -> bool {
        if size > self.capacity {
            return false;
        }
        let mut lacking = (self.used + size).saturating_sub(self.capacity);
        let mut later = self.held.range(next..).rev();
        while lacking > 0 {
            let Some((_, size)) = later.next() else { return false };
            lacking = lacking.saturating_sub(*size);
        }
        while self.used + size > self.capacity
            && let Some((_, size)) = self.held.pop_last()
        {
            self.used -= size;
        }
        true
    }
}
