//! Every policy against its contract, and each against a plain model or its defining behaviour.

use std::collections::HashMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::{Bitrate, ByteSize, Part, SegmentIdentity, TitleId};
use riffle_placement::planning::{Class, Order, SegmentKey};
use riffle_placement::{Admission, Context, Eviction, Object, ObjectId, Path, Policy, PolicyKind, Settings};

/// Does what a policy says, and checks that it keeps its word.
struct Cache {
    policy: Box<dyn Policy>,
    capacity: u64,
    held: HashMap<u64, u64>,
    rng: ChaCha8Rng,
    path: Option<Path>,
}

impl Cache {
    fn new(name: &str, capacity: u64) -> Self {
        Self { path: None, ..Self::with(name, capacity, false) }
    }

    fn with(name: &str, capacity: u64, strict: bool) -> Self {
        let mut settings = Settings::new(ByteSize(capacity));
        settings.tuning.strict = strict;
        settings.eviction = if name == "sabr-local" { Eviction::AdaptiveTtl } else { Eviction::FixedTtl };
        settings.shares = "..2M=25%,4M..=50%".parse().unwrap();
        let policy = name.parse::<PolicyKind>().unwrap().build(&settings);
        Self { policy, capacity, held: HashMap::new(), rng: ChaCha8Rng::seed_from_u64(1), path: Some(Path::default()) }
    }

    /// Tells whether it was a hit. The thousands of `id` are the object's bitrate in Mbit/s; 0 is plain HTTP.
    fn request(&mut self, id: u64, size: u64) -> bool {
        let (segment, context) = (segment(id), &mut Context::new(Duration::ZERO, &mut self.rng));
        context.path = self.path;
        self.policy.on_request(ObjectId(id), segment.as_ref(), context);
        if self.held.contains_key(&id) {
            return true;
        }
        if let Admission::Keep { evict } =
            self.policy.offer(&Object::new(ObjectId(id), ByteSize(size), segment), context)
        {
            assert!(evict.iter().all(|victim| self.held.remove(&victim.0).is_some()), "a victim was not held");
            self.held.insert(id, size);
        }
        assert_eq!(self.policy.used().0, self.held.values().sum::<u64>());
        assert!(self.policy.used().0 <= self.capacity);
        false
    }

    fn held(&self) -> Vec<u64> {
        let mut held: Vec<_> = self.held.keys().copied().collect();
        held.sort_unstable();
        held
    }

    fn misses(&mut self, ids: impl IntoIterator<Item = u64>) -> usize {
        ids.into_iter().filter(|id| !self.request(*id, 1)).count()
    }
}

fn segment(id: u64) -> Option<SegmentIdentity> {
    let bitrate = Some(Bitrate(id / 1000 * 1_000_000)).filter(|bitrate| bitrate.0 > 0);
    bitrate.map(|b| SegmentIdentity::video(TitleId(0), b, Part::Media(id), Duration::from_secs(1)))
}

fn key(id: u64) -> SegmentKey {
    segment(id).as_ref().and_then(SegmentKey::of).unwrap()
}

fn quota(mbps: u64, bytes: u64) -> Order {
    Order::Quota { origin: 0, class: Class::of(Bitrate(mbps * 1_000_000)), bytes }
}

fn zipf(requests: usize) -> Vec<u64> {
    let (mut rng, zipf) = (ChaCha8Rng::seed_from_u64(7), rand_distr::Zipf::new(999.0, 0.9).unwrap());
    (0..requests).map(|_| rng.sample(zipf) as u64).collect()
}

#[test]
fn lru_misses_as_in_the_textbook_example() {
    // Silberschatz, Galvin and Gagne's reference string has 12 faults in three frames.
    assert_eq!(Cache::new("lru", 3).misses([7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1]), 12);
}

#[test]
fn frequency_comes_close_to_knowing_the_popularity() {
    let trace = zipf(40_000);
    let [none, lru, lfu, tinylfu] =
        ["none", "lru", "lfu", "tinylfu"].map(|name| Cache::new(name, 100).misses(trace.clone()));
    let best = trace.iter().filter(|id| **id > 100).count();
    assert_eq!(none, trace.len());
    assert!(
        lfu < best * 105 / 100 && tinylfu < best * 115 / 100 && lru > best * 125 / 100,
        "{best} {lfu} {tinylfu} {lru}"
    );
    assert_eq!(Cache::new("tinylfu", 100).misses(trace), tinylfu, "the same trace gives the same result");
}

#[test]
fn lfu_survives_a_loop_that_defeats_lru() {
    let trace = || (0..10).flat_map(|_| 0..12);
    assert_eq!(Cache::new("lru", 10).misses(trace()), 120);
    assert_eq!(Cache::new("lfu", 10).misses(trace()), 12 + 9 * 2);
}

#[test]
fn lfu_lets_go_of_old_favourites() {
    let mut cache = Cache::new("lfu", 1);
    cache.misses([1].repeat(200_000));
    let misses = cache.misses([2].repeat(200_000));
    assert!((1000..30_000).contains(&misses), "{misses}");
}

#[test]
fn a_partition_is_not_disturbed_by_the_others() {
    let mut cache = Cache::new("partition", 8);
    cache.misses(4000..4010);
    cache.misses((0..20).flat_map(|_| [1000, 1001, 1002, 3000, 1, 2]));
    assert_eq!(cache.held(), [1, 1000, 1001, 3000, 4000, 4001, 4002, 4003]);
}

#[test]
fn a_plan_comes_first_and_lfu_has_the_rest_unless_it_is_strict() {
    for (strict, expected) in [(false, &[1001, 1002, 2000][..]), (true, &[2000])] {
        let mut cache = Cache::with("ripple-finder", 3, strict);
        cache.misses([1000, 1001, 1002, 1001, 1002].repeat(3));
        cache.policy.obey(&Order::Keep(key(2000)));
        cache.misses([2000].into_iter().chain([1003].repeat(4)));
        assert_eq!(cache.held(), expected);
    }
}

#[test]
fn a_share_that_shrinks_gives_way_as_the_other_needs_it() {
    let mut cache = Cache::with("predictive-ripple", 4, false);
    cache.misses((1000..1004).chain(1000..1002));
    [quota(1, 2), quota(4, 2)].iter().for_each(|order| cache.policy.obey(order));
    assert_eq!(cache.held(), [1000, 1001, 1002, 1003]);
    cache.misses([4000, 4001, 4002, 4002, 4001]);
    assert_eq!(cache.held(), [1000, 1001, 4001, 4002]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn every_policy_keeps_within_its_capacity(
        capacity in 0..400u64,
        steps in prop::collection::vec((0..6u64, 0..8u64, 1..120u64, prop::bool::weighted(0.1)), 0..400),
    ) {
        for kind in PolicyKind::all() {
            let mut cache = Cache::new(kind.name(), capacity);
            for &(class, number, size, purge) in &steps {
                let id = class * 1000 + number;
                cache.request(id, size);
                if purge {
                    cache.held.remove(&id);
                    cache.policy.remove(ObjectId(id));
                    let victim = cache.policy.evict();
                    prop_assert_eq!(victim.is_none(), cache.held.is_empty());
                    prop_assert!(victim.is_none_or(|victim| cache.held.remove(&victim.0).is_some()));
                }
            }
        }
    }

    #[test]
    fn capacity_holds_whatever_the_orders(
        (capacity, strict) in (0..400u64, any::<bool>()),
        steps in prop::collection::vec((1..4u64, 0..8u64, 1..120u64, 0..8u8), 0..400),
    ) {
        for name in ["ripple-finder", "predictive-ripple"] {
            let mut cache = Cache::with(name, capacity, strict);
            for &(class, number, size, action) in &steps {
                let id = class * 1000 + number;
                match action {
                    0 => cache.policy.obey(&Order::Keep(key(id))),
                    1 => cache.policy.obey(&Order::Release(key(id))),
                    2 => cache.policy.obey(&quota(class, 3 * size)),
                    _ => _ = cache.request(id, size),
                }
            }
        }
    }

    #[test]
    fn lru_and_lfu_equal_models_that_sort_everything(trace in prop::collection::vec(0..20u64, 0..400)) {
        let size = |id: u64| 1 + id % 7;
        for name in ["lru", "lfu"] {
            let mut cache = Cache::new(name, 25);
            let (mut counts, mut by_recency) = ([0; 20], Vec::new());
            for &id in &trace {
                counts[id as usize] += 1;
                let hit = by_recency.contains(&id);
                prop_assert_eq!(cache.request(id, size(id)), hit);
                by_recency.retain(|other| *other != id);
                let mut victims = by_recency.clone();
                if name == "lfu" {
                    victims.retain(|other| counts[*other as usize] < counts[id as usize]);
                    victims.sort_by_key(|other| counts[*other as usize]);
                }
                let without = |n| by_recency.iter().copied().filter(|o| !victims[..n].contains(o)).collect::<Vec<_>>();
                let fits = |rest: &Vec<u64>| rest.iter().copied().map(size).sum::<u64>() + size(id) <= 25;
                if let Some(rest) = (0..=victims.len()).map(without).find(fits) {
                    by_recency = [rest, vec![id]].concat();
                }
            }
        }
    }
}
