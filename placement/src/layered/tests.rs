//! The methods against the paper's example, against brute force, and against their guarantees.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::knapsack::{Choice, pack, undominated};
use super::*;

fn delay(region: &Region, holdings: &Holdings, cooperating: bool) -> f64 {
    Service::total(&region.serve(holdings, cooperating)).delay
}

fn used(region: &Region, holdings: &Holdings, cache: usize) -> u64 {
    region.videos.iter().enumerate().map(|(number, video)| video.size_of(holdings.of(number)[cache])).sum()
}

fn fits(region: &Region, holdings: &Holdings) -> bool {
    region.caches.iter().enumerate().all(|(place, cache)| used(region, holdings, place) <= cache.capacity)
}

/// Over every placement, by a table of the bytes used in each of two caches.
fn optimum(region: &Region, cooperating: bool) -> f64 {
    let [first, second] = [0, 1].map(|cache| region.caches[cache].capacity as usize);
    let mut least = vec![vec![0.0; second + 1]; first + 1];
    for video in &region.videos {
        let (before, subsets) = (least.clone(), 0..1u8 << video.sizes.len());
        least.iter_mut().for_each(|row| row.fill(f64::MAX));
        for held in subsets.clone().flat_map(|a| subsets.clone().map(move |b| [a, b])) {
            let alone = region.delay_alone(video, 0, held[0]) + region.delay_alone(video, 1, held[1]);
            let (own, [a, b]) = (
                if cooperating { region.delay_together(video, &held) } else { alone },
                held.map(|layers| video.size_of(layers) as usize),
            );
            for (x, y) in (a..=first).flat_map(|x| (b..=second).map(move |y| (x, y))) {
                least[x][y] = f64::min(least[x][y], before[x - a][y - b] + own);
            }
        }
    }
    least[first][second]
}

/// Two caches. Layers grow as often as they shrink.
fn random_region(seed: u64, videos: usize, capacities: std::ops::Range<u64>) -> Region {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut cache = |_| Cache {
        capacity: rng.random_range(capacities.clone()),
        origin_delay: rng.random_range(1.0..2.0),
        peer_delays: vec![rng.random_range(0.05..1.0); 2],
    };
    let caches = [0, 1].map(&mut cache).to_vec();
    let video = |_| {
        let (layers, popularity) = (rng.random_range(1..=3), rng.random_range(0.0..2f64).powi(3));
        Video {
            sizes: (0..layers).map(|_| rng.random_range(1..=3)).collect(),
            demand: (0..2 * layers).map(|_| popularity * rng.random_range(-1.0..3f64).max(0.0)).collect(),
        }
    };
    Region { caches, videos: (0..videos).map(video).collect() }
}

#[test]
fn section_two_three_gives_56_alone_and_41_together() {
    let region = Region {
        caches: vec![Cache { capacity: 1, origin_delay: 2.0, peer_delays: vec![1.0; 2] }; 2],
        videos: [[0.0, 10.0, 9.0, 9.0], [1.0, 0.0, 10.0, 0.0]]
            .map(|demand| Video { sizes: vec![1, 1], demand: demand.to_vec() })
            .to_vec(),
    };
    let [alone, together] =
        [Method::Independent, Method::Cooperative].map(|method| method.place(&region, Sharing::Sweep, 0.0).holdings);
    assert_eq!((delay(&region, &alone, false), optimum(&region, false), alone.of(1)), (56.0, 56.0, &[0b01, 0b01][..]));
    assert_eq!(
        (delay(&region, &together, true), optimum(&region, true), together.of(0)),
        (41.0, 41.0, &[0b10, 0b01][..])
    );
}

#[test]
fn the_knapsack_is_exact_and_its_approximation_is_within_epsilon() {
    let mut short_of_the_best = 0;
    for seed in 0..400 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // Profits close to the weights make the hard cases.
        let noise = [0.01, 5.0, 60.0][seed as usize % 3];
        let mut class = |_| {
            let weights: Vec<u64> = (0..rng.random_range(0..5)).map(|_| rng.random_range(1..60)).collect();
            let some = weights.into_iter().map(|weight| Choice {
                weight,
                profit: weight as f64 + rng.random_range(0.0..noise),
                layers: 0,
            });
            some.chain([Choice { weight: 0, profit: 0.0, layers: 0 }]).collect::<Vec<_>>()
        };
        let (all, capacity): (Vec<_>, _) = ((0..1 + seed % 25).map(&mut class).collect(), seed * 7 % 300);
        let best = all.iter().fold(vec![0.0; capacity as usize + 1], |before, class| {
            let at = |room: u64| {
                class
                    .iter()
                    .filter_map(|choice| Some(before[room.checked_sub(choice.weight)? as usize] + choice.profit))
                    .fold(0.0, f64::max)
            };
            (0..=capacity).map(at).collect()
        })[capacity as usize];
        let classes: Vec<_> = all.into_iter().map(undominated).collect();
        for epsilon in [0.0, 0.02, 0.3] {
            let packing = pack(&classes.iter().map(Vec::as_slice).collect::<Vec<_>>(), capacity, epsilon);
            let picked = || classes.iter().zip(&packing.picks).map(|(class, pick)| class[*pick]);
            let profit: f64 = picked().map(|choice| choice.profit).sum();
            assert!(
                picked().map(|choice| choice.weight).sum::<u64>() <= capacity && (profit - packing.profit).abs() < 1e-6
            );
            assert!(
                profit >= (1.0 - epsilon) * best - 1e-6 && packing.bound >= best - 1e-6,
                "seed {seed}, ε {epsilon}: {profit} of {best}"
            );
            short_of_the_best += u32::from(profit < best - 1e-6);
        }
    }
    assert!(short_of_the_best > 0, "ε never saved any work");
}

#[test]
fn independent_caching_equals_brute_force_whether_layers_shrink_or_grow() {
    let mut gaps = 0;
    for seed in 0..150 {
        let region = random_region(seed, 6, 0..10);
        let (holdings, best) =
            (Method::Independent.place(&region, Sharing::Sweep, 0.0).holdings, optimum(&region, false));
        assert!(fits(&region, &holdings) && (delay(&region, &holdings, false) - best).abs() < 1e-6, "seed {seed}");
        gaps += (0..6).filter(|video| !(holdings.of(*video)[0] + 1).is_power_of_two()).count();
    }
    assert!(gaps > 0, "lemma 1 always held");
}

#[test]
fn lcc_keeps_the_promise_of_theorem_three() {
    for seed in 0..12 {
        let region = random_region(seed, 40, 40..50);
        let (nothing, best, guarantee) =
            (delay(&region, &Holdings::none(&region), true), optimum(&region, true), lcc::Guarantee::of(&region));
        let saved = |sharing| {
            let holdings = Method::Cooperative.place(&region, sharing, 0.0).holdings;
            assert!(fits(&region, &holdings));
            (nothing - delay(&region, &holdings, true)) / (nothing - best)
        };
        let (promise, shares) =
            (guarantee.ratio(guarantee.best_share()), (0..=10).map(|tenths| f64::from(tenths) / 10.0));
        assert!(
            promise > 0.2 && saved(Sharing::Bound) >= promise && saved(Sharing::Sweep) <= 1.0 + 1e-9,
            "seed {seed}"
        );
        for share in shares {
            assert!(
                (guarantee.ratio(share)..=saved(Sharing::Sweep)).contains(&saved(Sharing::Given(share)))
                    && guarantee.ratio(share) <= promise + 1e-12
            );
        }
        let requests = Service::total(&region.serve(&Holdings::none(&region), true)).requests;
        assert!(Method::Cooperative.bound(&region) * requests <= best + 1e-6);
    }
}

#[test]
fn femtocaching_equals_a_greedy_that_tries_everything_at_each_step() {
    let mut steps_compared = 0;
    for seed in 0..100 {
        let region = random_region(seed, 5, 0..12);
        let mut holdings = Holdings::none(&region);
        loop {
            let steps = (0..5).flat_map(|video| {
                (0..region.videos[video].sizes.len()).flat_map(move |layer| [0, 1].map(|cache| (video, layer, cache)))
            });
            let tried = steps.map(|(video, layer, cache)| {
                let mut more = holdings.clone();
                more.of_mut(video)[cache] |= 1 << layer;
                (delay(&region, &more, true), more)
            });
            let mut tried: Vec<_> = tried.filter(|(_, more)| fits(&region, more) && *more != holdings).collect();
            tried.sort_by(|a, b| b.0.total_cmp(&a.0));
            // From a tie on, either step is right.
            match tried.pop() {
                Some((after, more))
                    if after < delay(&region, &holdings, true) - 1e-9
                        && tried.last().is_none_or(|(second, _)| after < second - 1e-9) =>
                {
                    holdings = more
                }
                _ => break,
            }
            steps_compared += 1;
        }
        let placed = Method::Greedy.place(&region, Sharing::Sweep, 0.0).holdings;
        let has_all = (0..5).all(|video| {
            placed.of(video).iter().zip(holdings.of(video)).all(|(placed, expected)| placed & expected == *expected)
        });
        assert!(fits(&region, &placed) && has_all, "seed {seed}");
    }
    assert!(steps_compared > 300, "{steps_compared}");
}
