use std::time::Duration;

use foldhash::HashMap;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp, Zipf};
use riffle_dash::{Bitrate, Part};

use super::*;
use crate::steady::{Lever, Levers};
use crate::{Path, PolicyKind};

/// A time in seconds, and what was asked for.
type Request = (f64, Object);

const SECONDS: f64 = 4.0;

struct Cache<P: ?Sized> {
    held: HashMap<ObjectId, u64>,
    rng: ChaCha8Rng,
    policy: Box<P>,
}

impl<P: Policy + ?Sized> Cache<P> {
    fn new(policy: Box<P>) -> Self {
        Self { policy, held: HashMap::default(), rng: rng() }
    }

    /// Tells whether it was a hit.
    fn request(&mut self, (time, object): &Request) -> bool {
        let context = &mut Context::new(Duration::from_secs_f64(*time), &mut self.rng);
        context.path = Some(Path::default());
        self.policy.on_request(object.id, object.segment.as_ref(), context);
        if self.held.contains_key(&object.id) {
            return true;
        }
        if let Admission::Keep { evict } = self.policy.offer(object, context) {
            assert!(evict.iter().all(|victim| self.held.remove(victim).is_some()), "a victim was not held");
            self.held.insert(object.id, object.size.0);
        }
        false
    }

    /// The bytes that were missed.
    fn replay(&mut self, requests: &[Request]) -> f64 {
        requests.iter().filter(|request| !self.request(request)).map(|(_, object)| object.size.0 as f64).sum()
    }
}

fn rng() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(1)
}

fn unpaced(capacity: u64, without: &[Lever]) -> Cache<Steady> {
    let mut settings = Settings::new(ByteSize(capacity));
    settings.levers = Levers::without(&[without, &[Lever::Pacing, Lever::Cmsd]].concat());
    Cache::new(Box::new(Steady::new(&settings)))
}

/// The bytes that the default policy misses, for each that the better of `lru` and `lfu` misses.
fn against_the_best(capacity: u64, requests: &[Request]) -> f64 {
    let missed = |kind: PolicyKind| Cache::new(kind.build(&Settings::new(ByteSize(capacity)))).replay(requests);
    missed(PolicyKind::default()) / missed("lru".parse().unwrap()).min(missed("lfu".parse().unwrap()))
}

/// A segment whose size is its rung, from 1.
fn segment(title: u64, rung: u64, number: u64) -> Object {
    let duration = Duration::from_secs_f64(SECONDS);
    let identity = SegmentIdentity::video(TitleId(title), Bitrate(rung << 20), Part::Media(number), duration);
    Object::new(ObjectId(title << 40 ^ number.rotate_left(8) ^ rung), ByteSize(rung), Some(identity))
}

fn viewing(start: f64, title: u64, rung: u64, numbers: std::ops::Range<u64>) -> impl Iterator<Item = Request> {
    numbers.zip(0..).map(move |(number, step)| (start + SECONDS * f64::from(step), segment(title, rung, number)))
}

fn in_order(requests: impl Iterator<Item = Request>) -> Vec<Request> {
    let mut requests: Vec<_> = requests.collect();
    requests.sort_by(|a, b| a.0.total_cmp(&b.0));
    requests
}

/// 600 viewings of 60 titles of 40 minutes, each at one of three rungs, by viewers who stay for a mean of `stay` seconds.
fn audience(stay: f64) -> Vec<Request> {
    let (mut rng, titles) = (rng(), Zipf::new(60.0, 0.9).unwrap());
    in_order((0..600).flat_map(|arrival| {
        let segments = (rng.sample(Exp::new(SECONDS / stay).unwrap()) as u64).clamp(1, 600);
        viewing(f64::from(arrival) * 30.0, rng.sample(titles) as u64, rng.random_range(1..=3), 0..segments)
    }))
}

#[test]
fn following_viewers_saves_bytes_that_no_count_of_requests_does() {
    let requests = audience(900.0);
    let ratio = against_the_best(6000, &requests);
    assert!(ratio < 0.95, "{ratio}");
    let [with, without] = [&[][..], &[Lever::Lookahead]].map(|without| unpaced(6000, without).replay(&requests));
    assert!(with < 0.97 * without, "{with} {without}");
}

#[test]
fn retention_is_learned() {
    for stay in [300.0, 1500.0] {
        let mut cache = unpaced(0, &[]);
        cache.replay(&audience(stay));
        let (learned, truth) = (cache.policy.forecast.retention.survival(0.0, 400.0), (-400.0 / stay).exp() as f32);
        assert!((learned - truth).abs() < 0.05, "{learned} {truth}");
    }
}

#[test]
fn a_second_viewer_is_served_from_a_cache_that_only_spans_the_gap() {
    // Twenty titles that are watched once pass through meanwhile. The gap is 30 segments.
    let others = (1..=20).flat_map(|title| viewing(0.0, title, 1, 0..500));
    let requests = in_order(others.chain([0.0, 121.0].into_iter().flat_map(|start| viewing(start, 0, 1, 0..500))));
    let mut cache = unpaced(40, &[]);
    let hits = requests.iter().filter(|request| cache.request(request)).count();
    assert!((460..=500).contains(&hits), "{hits}");
}

#[test]
fn a_viewer_who_has_left_holds_no_room() {
    let mut cache = unpaced(100, &[]);
    let one_pair = viewing(0.0, 0, 1, 0..300).chain(viewing(400.0, 0, 1, 0..50));
    let next_pair = [1200.0, 1500.0].into_iter().flat_map(|start| viewing(start, 1, 1, 0..300));
    cache.replay(&in_order(one_pair));
    let hits = in_order(next_pair).iter().filter(|request| cache.request(request)).count();
    assert!(hits >= 225, "{hits}: not all that was fetched while the second viewer was following");
}

#[test]
fn a_language_that_few_choose_is_told_from_the_usual_one_of_its_bitrate() {
    let requests = in_order((0..40).flat_map(|viewer| {
        let language = u64::from(viewer % 10 == 5) << 63;
        let dub = move |(time, object): Request| (time, Object { id: ObjectId(object.id.0 | language), ..object });
        viewing(f64::from(viewer) * 1000.0, 1, 1, 0..100).map(dub)
    }));
    assert_eq!(unpaced(100, &[]).replay(&requests), 500.0, "the first viewer, and the four who chose the other");
}

#[test]
fn plain_objects_are_kept_as_well_as_by_the_better_of_lru_and_lfu() {
    let (mut rng, zipf) = (rng(), Zipf::new(10_000.0, 0.9).unwrap());
    type Workload = fn(u64, u64, u64) -> u64;
    let workloads: [(&str, Workload); 6] = [
        ("fixed popularity", |_, rank, _| rank),
        ("drifting popularity", |turn, rank, _| 10_000 + turn / 10 - rank),
        ("new favourites", |turn, rank, _| turn / 10_000 * 10_000 + rank),
        ("scans", |turn, rank, _| if turn / 1000 % 2 == 0 { rank } else { 10_000 + turn }),
        ("a loop", |turn, _, _| turn % 300),
        ("a moving window", |turn, _, any| turn / 5 + any % 150),
    ];
    for (name, id) in workloads {
        let request = |turn| {
            let id = ObjectId(id(turn, rng.sample(zipf) as u64, rng.random()));
            (turn as f64 / 100.0, Object::new(id, ByteSize(1), None))
        };
        let ratio = against_the_best(200, &Vec::from_iter((0..50_000).map(request)));
        assert!(ratio < 1.02, "{name}: {ratio}");
    }
}

#[test]
fn without_a_reason_to_do_otherwise_the_latest_plain_objects_stay() {
    for (capacity, times) in [(7, 1), (7, 2), (60, 1), (60, 2), (200, 2)] {
        let mut cache = unpaced(capacity, &[]);
        let requests =
            (0..2 * capacity).flat_map(|id| vec![(0.0, Object::new(ObjectId(id), ByteSize(1), None)); times]);
        assert_eq!(cache.replay(&requests.collect::<Vec<_>>()), 2.0 * capacity as f64, "{capacity} {times}");
        let mut latest = (capacity + capacity / 4..2 * capacity).map(ObjectId);
        assert!(latest.all(|id| cache.held.contains_key(&id)), "{capacity} {times}");
    }
}

#[test]
fn live_streams_are_kept_better_than_by_lru_and_lfu() {
    for (max_lag, capacity) in [(20.0, 60), (20.0, 400), (600.0, 400)] {
        let (mut rng, channels) = (rng(), Zipf::new(10.0, 1.0).unwrap());
        let requests = in_order((0..100).flat_map(|_| {
            let requests =
                viewing(rng.random_range(0.0..max_lag), rng.sample(channels) as u64, rng.random_range(1..=2), 0..300);
            requests.map(|(time, object)| (time, Object { live: true, ..object }))
        }));
        let ratio = against_the_best(capacity, &requests);
        assert!(ratio <= 1.0, "{max_lag} {capacity}: {ratio}");
    }
}

#[test]
fn what_is_remembered_is_bounded() {
    let mut cache = unpaced(50, &[]);
    for turn in 0..40_000 {
        cache.request(&(turn as f64, segment(turn, 1, 0)));
        cache.request(&(turn as f64, Object::new(ObjectId(u64::MAX - turn), ByteSize(1), None)));
    }
    let tracks = (0..40_000).filter(|title| {
        let key = SegmentKey::of(&segment(*title, 1, 0).segment.unwrap()).unwrap();
        cache.policy.forecast.history.find(key).is_some()
    });
    let plain = (0..40_000).filter(|turn| cache.policy.value(ObjectId(u64::MAX - turn), &Kind::Plain) > 0.0);
    assert!(tracks.count() <= HISTORY.0 / 4 && plain.count() <= HISTORY.0 + 100);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn any_numbers_and_times_give_finite_values(
        steps in prop::collection::vec(
            (
                prop_oneof![0..8u64, u64::MAX - 8..=u64::MAX, any::<u64>()],
                1..24u64,
                prop_oneof![Just(0), Just(1), Just(4_000_000_000), any::<u64>()],
                prop_oneof![Just(0.0), 0.0..10.0, 0.0..1e9],
                any::<bool>(),
            ),
            0..300,
        ),
    ) {
        let (mut cache, mut now) = (unpaced(100, &[]), 0.0);
        for (number, rung, nanoseconds, pause, live) in steps {
            let mut object = Object { live, ..segment(u64::from(live), rung, number) };
            object.segment.iter_mut().for_each(|segment| segment.duration = Duration::from_nanos(nanoseconds));
            now += pause;
            cache.request(&(now, object));
            prop_assert!(cache.policy.used().0 == cache.held.values().sum::<u64>() && cache.policy.used().0 <= 100);
            let values: Vec<_> = cache.policy.held.ascending().map(|position| cache.policy.held.get(position).1).collect();
            prop_assert!(values.len() == cache.held.len() && values.iter().all(|value| value.is_finite()), "{values:?}");
            prop_assert!(values.is_sorted_by(|a, b| *a <= 1.13 * b + f32::MIN_POSITIVE), "{values:?}");
        }
    }
}
