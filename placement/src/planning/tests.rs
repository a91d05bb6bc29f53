//! A small tree of planners for the tests, with no caches.

use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::{Bitrate, ByteSize, Part, Rung, SegmentIdentity, TitleId};

use super::{Fill, Library, Node, NodeId, Planned, Planner, Request, SegmentKey, Tuning};
use crate::{PolicyKind, Settings};

pub(super) const SEGMENTS: u64 = 6;
const LADDER: [u64; 3] = [1000, 2500, 5000];

/// Every title has [`SEGMENTS`] of 4 s at each bitrate of [`LADDER`].
pub(super) struct FixedLibrary;

pub(super) struct Network {
    pub(super) parents: Vec<Option<usize>>,
    pub(super) planners: Vec<Planner>,
    capacities: Vec<u64>,
    /// The most messages in a row of any path: in any beat, and in the last.
    pub(super) longest_exchange: u32,
    pub(super) last_exchange: u32,
}

pub(super) fn request(title: u64, number: u64, kbps: u64) -> Request {
    let segment =
        SegmentIdentity::video(TitleId(title), Bitrate(kbps * 1000), Part::Media(number), Duration::from_secs(4));
    Request { origin: 0, segment, size: segment.bitrate.bytes_in(segment.duration), edge: None, hit: false }
}

pub(super) fn key(title: u64, number: u64, kbps: u64) -> SegmentKey {
    SegmentKey::of(&request(title, number, kbps).segment).unwrap()
}

impl Library for FixedLibrary {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        LADDER.map(|kbps| Rung::new(request(title.0, 1, kbps).segment, SEGMENTS)).to_vec()
    }
}

impl Network {
    /// Any node may have viewers, and a further cache is slower.
    pub(super) fn random(policy: &str, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let parents: Vec<_> =
            (0..rng.random_range(1..8)).map(|node| (node > 0).then(|| rng.random_range(0..node))).collect();
        let capacities: Vec<u64> = parents.iter().map(|_| rng.random_range(0..20_000_000)).collect();
        let mut planner = |(node, capacity): (u64, &u64)| {
            let mut settings = Settings::new(ByteSize(*capacity));
            settings.tuning.off_path = true;
            let node = Node::new(NodeId(node), settings.capacity, vec![Some(Bitrate(20_000_000))], seed);
            let mut planner = policy.parse::<PolicyKind>().unwrap().planner(node, &settings, Duration::ZERO).unwrap();
            for _ in 0..rng.random_range(0..30) {
                let (title, kbps) = (rng.random_range(0..3) * rng.random_range(0..3), LADDER[rng.random_range(0..3)]);
                (1..=rng.random_range(1..=SEGMENTS))
                    .for_each(|number| planner.on_request(&request(title, number, kbps)));
                let (Request { segment, size, .. }, caches_above) = (request(title, 1, kbps), rng.random_range(0..4));
                let elapsed = Duration::from_millis(kbps * u64::from(caches_above + 1) * 2 / 3);
                planner.on_fill(&Fill { origin: 0, bitrate: segment.bitrate, size, caches_above, peer: None, elapsed });
            }
            planner
        };
        let planners = (0..).zip(&capacities).map(&mut planner).collect();
        Self { parents, planners, capacities, longest_exchange: 0, last_exchange: 0 }
    }

    /// A root and an edge that have seen nothing.
    pub(super) fn pair(policy: &str, tuning: Tuning) -> Self {
        let settings = Settings { tuning, ..Settings::new(ByteSize(20_000_000)) };
        let node = |node| Node::new(NodeId(node), settings.capacity, vec![None], node);
        let planners = [0, 1]
            .map(|id| policy.parse::<PolicyKind>().unwrap().planner(node(id), &settings, Duration::ZERO).unwrap());
        Self {
            parents: vec![None, Some(0)],
            planners: planners.into(),
            capacities: vec![settings.capacity.0; 2],
            longest_exchange: 0,
            last_exchange: 0,
        }
    }

    /// Until so many have passed since the start.
    pub(super) fn run_rounds(&mut self, rounds: u32) {
        while self.planners[0].next_beat() < Duration::from_secs(60) * rounds {
            let now = self.planners[0].next_beat();
            self.last_exchange = 0;
            for node in (0..self.planners.len()).rev() {
                self.planners[node].greet().into_iter().for_each(|hello| self.exchange(node, hello, now));
                self.planners[node]
                    .beat(now, &FixedLibrary)
                    .into_iter()
                    .for_each(|envelope| self.exchange(node, envelope, now));
            }
            self.planners.iter_mut().for_each(|planner| drop(planner.take_orders()));
        }
    }

    #[track_caller]
    pub(super) fn assert_plans_fit(&self) {
        for (planner, capacity) in self.planners.iter().zip(&self.capacities) {
            assert!(planner.plan().segments.iter().map(|Planned(_, size)| size).sum::<u64>() <= *capacity);
        }
    }

    /// Every message goes through JSON, as it does between proxies.
    fn exchange(&mut self, sender: usize, first: super::Envelope, now: Duration) {
        let (mut next, mut count) = (Some(first), 0);
        while let Some(mut envelope) = next {
            let mut node = self.parents[sender];
            while let Some(parent) = node {
                envelope.message = serde_json::from_str(&serde_json::to_string(&envelope.message).unwrap()).unwrap();
                node = self.parents[parent];
                if self.planners[parent].relay(0, &mut envelope.message, now) != Some(true) {
                    break;
                }
            }
            (next, count) = (self.planners[sender].on_answer(envelope, now), count + 1);
        }
        (self.longest_exchange, self.last_exchange) = (self.longest_exchange.max(count), self.last_exchange.max(count));
    }
}
