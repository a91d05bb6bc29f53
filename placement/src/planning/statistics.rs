//! What a node has seen: requests by segment, and the delays of its fills. All of it ages, and is bounded.

use std::collections::BTreeMap;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize, SegmentIdentity};

use super::key::{Class, Map, NodeId, SegmentKey};

const MAX_SEGMENTS: usize = 1_000_000;
/// A count that has aged to this is dropped.
const NEGLIGIBLE: f64 = 0.01;
const MAX_DISTANCE: u32 = 64;

/// A request for a segment of an on-demand title.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The index of the segment's origin among the node's origins.
    pub origin: usize,
    /// The segment that was asked for.
    pub segment: SegmentIdentity,
    /// The capacity that the segment takes.
    pub size: ByteSize,
    /// The first planner that the request passed; `None` if that is this one.
    pub edge: Option<NodeId>,
    /// Whether the node held it.
    pub hit: bool,
}

/// A segment that has come whole.
#[derive(Clone, Copy, Debug)]
pub struct Fill {
    /// The index of the segment's origin among the node's origins.
    pub origin: usize,
    /// The segment's bitrate.
    pub bitrate: Bitrate,
    /// The size of the segment's body.
    pub size: ByteSize,
    /// The caches between this one and whoever answered.
    pub caches_above: u32,
    /// The peer that it came from, if not from upstream.
    pub peer: Option<NodeId>,
    /// The time from the request to the last byte.
    pub elapsed: Duration,
}

#[derive(Default)]
pub(crate) struct Statistics {
    pub(super) segments: Map<SegmentKey, Wanted>,
    /// The requests of each origin and class.
    pub(super) classes: BTreeMap<(usize, Class), Rung>,
    /// By origin, distance in caches from 1, and class.
    delays: BTreeMap<(usize, u32, Class), Delay>,
    /// The delay of all the fills from each peer, and under `None` from upstream.
    sources: BTreeMap<Option<NodeId>, Delay>,
    /// For each origin, the highest rate of a fill in bit/s.
    fastest: BTreeMap<usize, f64>,
    /// The seconds that the counts stand for.
    pub(super) window: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) count: f64,
    pub(super) size: u64,
    pub(super) origin: usize,
}

/// Sums over the requests of one class.
#[derive(Clone, Copy, Default)]
pub(super) struct Rung {
    pub(super) count: f64,
    pub(super) bitrate: f64,
    pub(super) size: f64,
    pub(super) seconds: f64,
}

/// Sums over fills.
#[derive(Clone, Copy, Default)]
struct Delay {
    count: f64,
    seconds: f64,
    bytes: f64,
}

impl Statistics {
    pub(super) fn count(&mut self, &Request { origin, segment, size, .. }: &Request) {
        let Some(key) = SegmentKey::of(&segment) else { return };
        if self.segments.len() >= MAX_SEGMENTS {
            self.drop_the_rarest();
        }
        let wanted = self.segments.entry(key).or_insert(Wanted { count: 0.0, size: 0, origin });
        *wanted = Wanted { count: wanted.count + 1.0, size: size.0, origin };
        let one = Rung {
            count: 1.0,
            bitrate: segment.bitrate.0 as f64,
            size: size.0 as f64,
            seconds: segment.duration.as_secs_f64(),
        };
        self.classes.entry((origin, key.class())).or_default().add(one);
    }

    pub(super) fn time(&mut self, &Fill { origin, bitrate, size, caches_above, peer, elapsed }: &Fill) {
        let (seconds, bytes) = (elapsed.as_secs_f64().max(1e-6), size.0 as f64);
        let source = self.sources.entry(peer).or_default();
        *source = source.plus(&Delay { count: 1.0, seconds, bytes });
        let delay = self.delays.entry((origin, caches_above.min(MAX_DISTANCE) + 1, Class::of(bitrate))).or_default();
        *delay = delay.plus(&Delay { count: 1.0, seconds, bytes });
        if peer.is_none() {
            let fastest = self.fastest.entry(origin).or_default();
            *fastest = fastest.max(8.0 * bytes / seconds);
        }
    }

    /// Ends a round of this length, and multiplies every count by `kept`.
    pub(super) fn age(&mut self, kept: f64, round: Duration) {
        let fade = |count: &mut f64, others: &mut [&mut f64]| {
            others.iter_mut().for_each(|sum| **sum *= kept);
            *count *= kept;
            *count > NEGLIGIBLE
        };
        self.segments.retain(|_, wanted| fade(&mut wanted.count, &mut []));
        self.classes.retain(|_, Rung { count, bitrate, size, seconds }| fade(count, &mut [bitrate, size, seconds]));
        self.delays.retain(|_, Delay { count, seconds, bytes }| fade(count, &mut [seconds, bytes]));
        self.sources.retain(|_, Delay { count, seconds, bytes }| fade(count, &mut [seconds, bytes]));
        self.fastest.values_mut().for_each(|rate| *rate *= kept);
        self.window = (self.window + round.as_secs_f64()) * kept;
    }

    /// The classes that have been asked for, rising, over all origins.
    pub(super) fn ladder(&self) -> BTreeMap<Class, Rung> {
        let mut ladder = BTreeMap::<_, Rung>::new();
        self.classes.iter().for_each(|((_, class), rung)| ladder.entry(*class).or_default().add(*rung));
        ladder
    }

    /// The mean seconds for a segment of this class and size to come from a distance, or from any. Where no segment of
    /// the class has come that way, the others' rate stands in.
    pub(super) fn delay(&self, origin: usize, distance: Option<u32>, class: Class, size: f64) -> Option<f64> {
        let sum = |only: Option<Class>| {
            let fits = |(own, far, of): &(usize, u32, Class)| {
                *own == origin && distance.is_none_or(|d| d == *far) && only.is_none_or(|c| c == *of)
            };
            self.delays.iter().filter(|(key, _)| fits(key)).map(|(_, delay)| *delay).reduce(|a, b| a.plus(&b))
        };
        sum(Some(class))
            .map(|own| own.seconds / own.count)
            .or_else(|| sum(None).map(|all| all.seconds / all.bytes.max(1.0) * size))
    }

    /// The mean seconds for a byte to come from a peer, or from upstream.
    pub(super) fn per_byte(&self, peer: Option<NodeId>) -> Option<f64> {
        self.sources.get(&peer).map(|all| all.seconds / all.bytes.max(1.0))
    }

    pub(super) fn fastest(&self, origin: usize) -> Option<f64> {
        self.fastest.get(&origin).copied()
    }

    fn drop_the_rarest(&mut self) {
        let mut counts: Vec<_> = self.segments.values().map(|wanted| wanted.count).collect();
        let mut left_to_drop = counts.len() / 4;
        let threshold = *counts.select_nth_unstable_by(left_to_drop, f64::total_cmp).1;
        self.segments.retain(|_, wanted| {
            let goes = wanted.count <= threshold && left_to_drop > 0;
            left_to_drop -= usize::from(goes);
            !goes
        });
    }
}

impl Rung {
    fn add(&mut self, more: Self) {
        (self.count, self.bitrate) = (self.count + more.count, self.bitrate + more.bitrate);
        (self.size, self.seconds) = (self.size + more.size, self.seconds + more.seconds);
    }
}

impl Delay {
    fn plus(&self, other: &Self) -> Self {
        Self { count: self.count + other.count, seconds: self.seconds + other.seconds, bytes: self.bytes + other.bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planning::tests::request;

    #[test]
    fn a_flood_of_segments_stays_bounded_and_spares_the_popular_ones() {
        let mut statistics = Statistics::default();
        for number in [0, 0].into_iter().chain(0..1_100_000) {
            statistics.count(&request(1, number, 1000));
        }
        let key = SegmentKey::of(&request(1, 0, 1000).segment).unwrap();
        assert!(statistics.segments.len() <= MAX_SEGMENTS && statistics.segments[&key].count == 3.0);
        statistics.age(0.005, Duration::from_secs(1));
        assert_eq!(statistics.segments.len(), 1);
    }
}
