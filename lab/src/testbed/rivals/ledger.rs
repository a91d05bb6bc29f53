//! The media that one rival holds, and whether that keeps to its room.

use std::collections::HashMap;
use std::sync::Arc;

use riffle_dash::{Bitrate, ByteSize};

use crate::scenario::Content;
use crate::testbed::pieces::Pieces;
use crate::trial::{HeldOverTime, Trial};

/// A cache may be off its room by this share, and by one object, without a warning.
const TOLERANCE: f64 = 0.03;

/// Tells the bitrate of a segment from its cache key, which is its path, a space, and its `Range` if it has one.
pub(super) struct Bitrates {
    trial: Arc<Trial>,
    /// A synthetic catalogue needs none, as its paths have the bitrate in them.
    pieces: Option<Pieces>,
}

/// The segments in a store, each under the store's own name for it.
pub(super) struct Ledger {
    bitrates: Arc<Bitrates>,
    segments: HashMap<u128, (Bitrate, u64)>,
    largest: u64,
    has_evicted: bool,
    /// The fetches that broke off because the store could not make room.
    pub(super) refusals: u64,
}

/// The readings of one router's ledgers over the measured time.
#[derive(Default)]
pub(super) struct Samples {
    all: Vec<u64>,
    /// Those that were taken after the first eviction.
    when_full: Vec<u64>,
    largest: u64,
}

impl Bitrates {
    pub(super) fn of(trial: &Arc<Trial>) -> Self {
        let is_folder = matches!(trial.scenario.catalogue.content, Content::Folder { .. });
        Self { trial: Arc::clone(trial), pieces: is_folder.then(|| Pieces::of(trial)) }
    }

    fn find(&self, key: &str) -> Option<Bitrate> {
        let (path, range) = key.split_once(' ').unwrap_or((key, ""));
        let Some(pieces) = &self.pieces else {
            return path.rsplit('/').nth(1)?.strip_prefix("video-")?.parse().ok().map(Bitrate);
        };
        let piece = pieces.find(path, (!range.is_empty()).then_some(range))?;
        Some(self.trial.scenario.catalogue.object(piece).segment?.bitrate)
    }
}

impl Ledger {
    pub(super) fn new(bitrates: Arc<Bitrates>) -> Self {
        Self { bitrates, segments: HashMap::new(), largest: 0, has_evicted: false, refusals: 0 }
    }

    /// Notes an object, unless it is no media segment.
    pub(super) fn add(&mut self, name: u128, key: &str, bytes: u64) {
        if let Some(bitrate) = self.bitrates.find(key) {
            self.segments.insert(name, (bitrate, bytes));
            self.largest = self.largest.max(bytes);
        }
    }

    pub(super) fn has(&self, name: u128) -> bool {
        self.segments.contains_key(&name)
    }

    /// Forgets an object that never arrived whole.
    pub(super) fn cancel(&mut self, name: u128) {
        self.segments.remove(&name);
    }

    /// Tells whether the object was there.
    pub(super) fn evict(&mut self, name: u128) -> bool {
        self.has_evicted = true;
        self.segments.remove(&name).is_some()
    }

    pub(super) fn evict_all_but(&mut self, stays: impl Fn(u128) -> bool) {
        let before = self.segments.len();
        self.segments.retain(|name, _| stays(*name));
        self.has_evicted |= self.segments.len() < before;
    }

    pub(super) fn held(&self) -> impl Iterator<Item = (Bitrate, u64)> {
        self.segments.values().copied()
    }
}

impl Samples {
    pub(super) fn take(&mut self, ledger: &Ledger) {
        let bytes = ledger.held().map(|(_, bytes)| bytes).sum();
        self.all.push(bytes);
        self.when_full.extend(ledger.has_evicted.then_some(bytes));
        self.largest = self.largest.max(ledger.largest);
    }

    /// `None` if there are none.
    pub(super) fn summary(&self) -> Option<HeldOverTime> {
        Some(HeldOverTime { mean_bytes: mean(&self.all)?, peak_bytes: *self.all.iter().max()? })
    }

    /// What the cache held on average, if that is too far from its room. One that has evicted nothing may hold less.
    pub(super) fn off(&self, ByteSize(room): ByteSize) -> Option<ByteSize> {
        let held = mean(&self.when_full).or(mean(&self.all).filter(|held| *held > room))?;
        (held.abs_diff(room) > (room as f64 * TOLERANCE) as u64 + self.largest).then_some(ByteSize(held))
    }
}

fn mean(samples: &[u64]) -> Option<u64> {
    samples.iter().sum::<u64>().checked_div(samples.len() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_is_off_its_room_if_it_holds_too_much_or_evicts_too_soon() {
        let cases: [(&[u64], &[u64], _); 6] = [
            (&[100, 500], &[], None),
            (&[100, 965], &[965], None),
            (&[100, 900, 920], &[900, 920], Some(910)),
            (&[1035], &[1035], None),
            (&[1100], &[1100], Some(1100)),
            (&[1100], &[], Some(1100)),
        ];
        for (all, when_full, expected) in cases {
            let samples = Samples { all: all.to_vec(), when_full: when_full.to_vec(), largest: 10 };
            assert_eq!(samples.off(ByteSize(1000)), expected.map(ByteSize), "{all:?}");
        }
    }
}
