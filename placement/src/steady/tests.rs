use std::time::Duration;

use foldhash::HashSet;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use riffle_dash::{Bitrate, ByteSize, Part, Rung, SegmentIdentity, TitleId};

use super::digest::{Hop, MAX_HOPS};
use super::*;
use crate::planning::SegmentKey;
use crate::policies::steady::Steady;
use crate::{Admission, Context, Object, ObjectId, Path, Policy, Settings};

const KBPS: [u64; 4] = [1000, 2500, 5000, 8000];
const SEGMENTS: u64 = 100;
const LENGTH: Duration = Duration::from_secs(4);

struct Cache {
    policy: Steady,
    held: HashSet<ObjectId>,
    /// Every weight that the pacer has passed on.
    weights: Vec<f64>,
}

/// A cache with its pacer, and a clock.
struct Node {
    cache: Cache,
    pacer: Pacer,
    now: Duration,
}

fn segment(title: u64, level: usize, index: u64) -> SegmentIdentity {
    SegmentIdentity::video(TitleId(title), Bitrate(KBPS[level] * 1000), Part::Media(1 + index), LENGTH)
}

fn object(title: u64, level: usize, index: u64) -> Object {
    let segment = segment(title, level, index);
    Object::new(ObjectId(title << 32 | index << 8 | level as u64), segment.bitrate.bytes_in(LENGTH), Some(segment))
}

fn upstream() -> UpstreamId {
    UpstreamId::new(0, 0)
}

impl Node {
    fn new(megabytes: u64, without: &[Lever]) -> Self {
        let mut settings = Settings::new(ByteSize(megabytes * 1_000_000));
        settings.levers = Levers::without(without);
        let cache = Cache { policy: Steady::new(&settings), held: HashSet::default(), weights: Vec::new() };
        Self { cache, pacer: Pacer::new(settings.capacity, settings.levers), now: Duration::ZERO }
    }

    /// Tells whether it was a hit.
    fn request(&mut self, object: Object, unasked: bool) -> bool {
        let (mut rng, Cache { policy, held, .. }) = (ChaCha8Rng::seed_from_u64(1), &mut self.cache);
        let context = &mut Context::new(self.now, &mut rng);
        context.path = Some(Path { unasked, ..Path::default() });
        policy.on_request(object.id, object.segment.as_ref(), context);
        if held.contains(&object.id) {
            return true;
        }
        if let Admission::Keep { evict } = policy.offer(&object, context) {
            assert!(evict.iter().all(|victim| held.remove(victim)), "a victim was not held");
            held.insert(object.id);
        }
        false
    }

    /// Returns the hits.
    fn watch(&mut self, title: u64, level: usize) -> usize {
        self.watch_for(SEGMENTS, title, level)
    }

    fn watch_for(&mut self, segments: u64, title: u64, level: usize) -> usize {
        let is_hit = |index: &u64| {
            self.now += LENGTH;
            self.request(object(title, level, *index), false)
        };
        (0..segments).filter(is_hit).count()
    }

    /// The uplink has just delivered at this rate.
    fn fetch_at(&mut self, kbps: u64) {
        self.pacer.on_fetched(upstream(), ByteSize(kbps * 125), Duration::from_secs(1), 0, self.now);
    }

    fn ask(&mut self, title: u64, level: usize, index: u64) -> Pacing {
        self.pacer.pace(1, upstream(), &segment(title, level, index), &mut self.cache, self.now)
    }

    /// In kbit/s, for a new viewer of a title, once the cache has been looked at anew.
    fn ceiling(&mut self, title: u64) -> Option<u64> {
        self.now += Duration::from_secs(600);
        self.ask(title, 0, 0).ceiling.map(|ceiling| ceiling.0 / 1000)
    }

    fn hear(&mut self, parent: &mut Self, title: u64) {
        parent.now += Duration::from_secs(5);
        self.pacer
            .report(upstream())
            .into_iter()
            .for_each(|viewings| parent.pacer.count(upstream(), viewings, parent.now));
        let digest = parent.pacer.digest(upstream(), &segment(title, 0, 0), &mut parent.cache, parent.now);
        self.pacer.hear(upstream(), &segment(title, 0, 0), CacheDigest::from_header(&digest.to_header()).unwrap());
    }
}

impl CacheView for Cache {
    fn rungs(&self, TitleId(title): TitleId) -> Vec<Rung> {
        (0..KBPS.len()).rev().map(|level| Rung::new(segment(title, level, 0), SEGMENTS)).collect()
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.policy.presence(rungs)
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        self.weights.push(weight);
        self.policy.weigh(title, weight);
    }

    fn lacks(&self, _: SegmentKey) -> bool {
        true
    }
}

#[test]
fn the_ceiling_is_what_the_uplink_or_the_cache_can_sustain() {
    let mut node = Node::new(1000, &[Lever::Growth]);
    assert_eq!(node.ask(1, 0, 0), Pacing::default(), "nothing is paced before the uplink has been seen");
    node.fetch_at(3000);
    assert_eq!(node.ceiling(1), Some(2500));
    assert_eq!(node.ask(1, 0, 1).pace, Some(Bitrate(4_750_000)));
    assert_eq!(node.ask(1, 2, 2).pace, Some(Bitrate(7_600_000)), "a viewer who is higher is not pushed down");
    node.watch(1, 2);
    assert_eq!((node.ceiling(1), node.ceiling(2)), (Some(5000), Some(2500)));
    node.watch(1, 3);
    assert_eq!((node.ceiling(1), node.ask(1, 0, 1).pace), (None, None));
}

#[test]
fn what_a_reopened_store_holds_counts_at_once() {
    let (mut node, mut rng) = (Node::new(1000, &[Lever::Growth]), ChaCha8Rng::seed_from_u64(1));
    node.fetch_at(3000);
    (0..SEGMENTS).for_each(|index| {
        _ = node.cache.policy.offer(&object(1, 2, index), &mut Context::new(Duration::ZERO, &mut rng))
    });
    assert_eq!(node.ceiling(1), Some(5000));
}

#[test]
fn a_title_that_would_be_kept_may_outgrow_the_uplink() {
    for (megabytes, kbps, without, expected) in [
        (260, 3000, &[][..], (None, Some(2500))),
        (1000, 3000, &[], (None, None)),
        (260, 3000, &[Lever::Growth], (Some(2500), Some(2500))),
        (260, 700, &[], (Some(2500), Some(1000))),
    ] {
        let mut node = Node::new(megabytes, without);
        _ = [1, 1, 1, 2, 2, 3].map(|title| node.watch(title, 1));
        node.fetch_at(kbps);
        assert_eq!((node.ceiling(1), node.ceiling(3)), expected, "{megabytes} {kbps} {without:?}");
    }
}

#[test]
fn a_link_is_crowded_only_by_our_own_traffic_and_only_in_a_chain() {
    for (fetches, has_parent, expected) in [(10, true, Some(5000)), (100, true, Some(1000)), (100, false, Some(5000))] {
        let mut node = Node::new(0, &[]);
        if has_parent {
            node.hear(&mut Node::new(0, &[]), 1);
        }
        node.fetch_at(30_000);
        (0..fetches).for_each(|_| node.fetch_at(if fetches > 10 { 6000 } else { 5500 }));
        assert_eq!(node.ask(1, 0, 0).ceiling.map(|ceiling| ceiling.0 / 1000), expected);
        assert_eq!(node.ceiling(1), None, "after a quiet while it is taken to be free again");
    }
}

#[test]
fn an_edge_sees_past_its_parent() {
    for (without, expected) in [(&[Lever::Growth], [Some(5000), Some(1000)]), (&[Lever::Outlook], [None, None])] {
        let (mut edge, mut parent) = (Node::new(0, without), Node::new(1000, &[]));
        edge.fetch_at(50_000);
        parent.watch(1, 2);
        parent.fetch_at(1500);
        [1, 2].into_iter().for_each(|title| edge.hear(&mut parent, title));
        assert_eq!([1, 2].map(|title| edge.ceiling(title)), expected);
    }
}

#[test]
fn a_settled_ceiling_rises_only_after_two_good_minutes() {
    let mut node = Node::new(0, &[Lever::Prefetch]);
    node.fetch_at(3000);
    let mut is_paced = |index| {
        (0..usize::from(index >= 10) * 50).for_each(|_| node.fetch_at(50_000));
        node.now += LENGTH;
        node.ask(1, usize::from(index > 0), index).pace.is_some()
    };
    assert_eq!((0..SEGMENTS).find(|index| !is_paced(*index)), Some(40));
}

#[test]
fn downloads_are_let_go() {
    let paced = |level: fn(u64) -> usize, interval: Duration| {
        let mut node = Node::new(0, &[]);
        node.fetch_at(3000);
        (0..SEGMENTS)
            .filter(|index| {
                node.now += interval;
                node.ask(1, level(*index), *index).pace.is_some()
            })
            .count()
    };
    assert_eq!(paced(|index| usize::from(index > 0), LENGTH), 100, "a player");
    assert_eq!(paced(|_| 0, LENGTH), 8, "one that does not adapt");
    assert_eq!(paced(|_| 1, Duration::ZERO), 37, "one that runs ahead");
    assert_eq!(paced(|_| 3, Duration::ZERO), 0, "one at the top");
}

#[test]
fn the_next_segment_is_fetched_only_with_room_and_an_idle_link() {
    for (megabytes, kbps, without, expected) in
        [(400, 9000, &[][..], 95), (400, 6000, &[], 0), (100, 9000, &[], 0), (400, 9000, &[Lever::Prefetch], 0)]
    {
        let mut node = Node::new(megabytes, without);
        node.fetch_at(kbps);
        let is_next = |index: &u64| {
            node.now += LENGTH;
            node.ask(1, usize::from(*index > 0), *index)
                .next
                .inspect(|next| assert_eq!(next.number, index + 2))
                .is_some()
        };
        assert_eq!((0..SEGMENTS).filter(is_next).count(), expected);
    }
}

#[test]
fn over_an_ample_link_prefetching_stops_once_viewers_turn_away_from_it() {
    for (kbps, expected) in [(100_000, false), (20_000, true)] {
        let mut node = Node::new(1000, &[]);
        let prefetches = Vec::from_iter((0..SEGMENTS).map(|index| {
            node.now += LENGTH;
            node.fetch_at(kbps);
            node.ask(1, index as usize / 6 % 2, index).next.is_some()
        }));
        assert_eq!([prefetches[..6].contains(&true), prefetches[50..].contains(&true)], [true, expected]);
    }
}

#[test]
fn a_run_follows_its_viewers_to_another_rung() {
    // The short title 1 was watched at 2.5 Mbit/s and title 2 half as often. There is room for little more than those two.
    let misses = |without: &[Lever]| {
        let mut node = Node::new(130, without);
        (0..10).flat_map(|_| [1, 1, 2]).for_each(|title| _ = node.watch_for(50, title, 1));
        (0..30).take_while(|_| node.watch_for(50, 1, 2) < 50).count()
    };
    let (with, without) = (misses(&[]), misses(&[Lever::Runs]));
    assert!(with <= 5 && without >= 3 * with, "{with} {without}");
}

#[test]
fn the_wider_audience_outvotes_a_chance_viewing() {
    for (without, expected) in [(&[][..], 100), (&[Lever::Audience], 0)] {
        let (mut edge, mut parent) = (Node::new(50, without), Node::new(0, &[]));
        parent.pacer.count(upstream(), Viewings::from_header("v=1, 1 90, 2 10").unwrap(), Duration::ZERO);
        for title in [2, 2, 1] {
            edge.ceiling(title);
            edge.hear(&mut parent, title);
            edge.ask(title, 0, 1);
            edge.watch(title, 0);
        }
        let hits = edge.watch(1, 0);
        assert!(hits.abs_diff(expected) <= 10, "{hits}");
    }
}

#[test]
fn live_segments_get_into_a_full_cache_and_leave_the_rest_alone() {
    let mut node = Node::new(50, &[]);
    (0..20).for_each(|_| _ = node.watch(1, 0));
    for index in 0..SEGMENTS {
        node.now += LENGTH;
        let live = Object { live: true, ..object(2, 0, index) };
        assert_eq!([(); 3].map(|()| node.request(live, false)), [false, true, true]);
    }
    let on_demand = node.cache.held.iter().filter(|id| id.0 >> 32 == 1).count();
    assert!(on_demand >= 85, "{on_demand}: a minute of them at most stays");
}

#[test]
fn a_long_chain_is_merged_into_its_last_hop() {
    let hop =
        |place: u64| Hop { spare: 1e6 * (20 - place) as f64, rungs: vec![Residency { held: 1 << place, welcome: 0 }] };
    let digest = CacheDigest::new((0..10).map(hop).collect(), Some(0.25));
    assert_eq!(digest.hops.len(), MAX_HOPS);
    assert!(
        digest.to_header().starts_with("v=1 2.500e-1, 20000 1/0, ") && digest.to_header().ends_with(", 11000 380/0")
    );
    assert_eq!(CacheDigest::from_header(&digest.to_header()), Some(digest));
    assert!(
        ["", "v=2, 1", "v=10, 1", "v=1 NaN, 1", "v=1, -1", "v=1, 1 f"]
            .iter()
            .all(|bad| CacheDigest::from_header(bad).is_none())
    );
}

#[test]
fn the_policy_hears_of_a_weight_only_when_it_changes() {
    let mut node = Node::new(100, &[]);
    for index in 0..10 {
        node.now += Duration::from_secs(1);
        node.ask(1, 0, index);
    }
    assert_eq!(node.cache.weights, [1.0]);

    let digest = CacheDigest::from_header("v=1 0.5, 1000").unwrap();
    for index in 10..20 {
        node.pacer.hear(upstream(), &segment(1, 0, index), digest.clone());
        node.ask(1, 0, index);
    }
    assert!(matches!(node.cache.weights[..], [_, weight] if (weight - 0.5).abs() < 0.001), "{:?}", node.cache.weights);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, ..Default::default() })]

    #[test]
    fn live_and_prefetched_segments_keep_within_the_capacity(
        megabytes in 0..40u64,
        steps in prop::collection::vec((0..3u64, 0..4usize, 0..6u64, prop::bool::weighted(0.05), 0..20u64), 0..300),
    ) {
        let (mut node, mut has_prefetched) = (Node::new(megabytes, &[]), false);
        for (title, level, index, unasked, seconds) in steps {
            node.now += Duration::from_secs(seconds);
            let wanted = Object { live: title == 0, ..object(title, level, index) };
            let was_hit = node.request(wanted, unasked);
            has_prefetched |= unasked && !wanted.live;
            let held: u64 = node.cache.held.iter().map(|id| KBPS[id.0 as usize & 3] * 500).sum();
            prop_assert!(node.cache.policy.used().0 == held && held <= megabytes * 1_000_000);
            let is_let_in = !was_hit && wanted.live && !has_prefetched && wanted.size.0 <= megabytes * 1_000_000;
            prop_assert!(!is_let_in || node.cache.held.contains(&wanted.id));
        }
    }

    #[test]
    fn whatever_is_heard_a_pace_lets_the_viewer_keep_up(
        digest in "v=1( 0| 1| 0[.]5)?(, [0-9]{1,9}( [0-9a-f]{1,16}/[0-9a-f]{1,16}){0,6}){1,12}",
        viewings in "v=1(, [0-2] [0-9]{1,9}){1,20}",
        (level, index) in (0..4usize, 0..SEGMENTS + 2),
    ) {
        let mut node = Node::new(100, &[]);
        node.pacer.count(upstream(), Viewings::from_header(&viewings).unwrap(), node.now);
        node.pacer.hear(upstream(), &segment(1, level, index), CacheDigest::from_header(&digest).unwrap());
        prop_assert!(node.ask(1, level, index).pace.is_none_or(|pace| pace.0 >= KBPS[level] * 1100));
        let report = node.pacer.report(upstream()).unwrap();
        prop_assert_eq!(Viewings::from_header(&report.to_header()), Some(report));
    }
}
