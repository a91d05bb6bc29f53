//! The solvers against trying every placement.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::tree::{Scratch, Subtree};
use super::*;

/// A forest whose links have different costs in their two directions.
fn random_problem(seed: u64, nodes: usize, items: usize) -> Problem {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let parents: Vec<_> =
        (0..nodes).map(|node| (node > 0 && rng.random_bool(0.9)).then(|| rng.random_range(0..node))).collect();
    let mut problem =
        Problem::new((0..nodes).map(|_| rng.random_range(0..6)).collect(), vec![parents], Sense::Maximise);
    (problem.off_path, problem.by_popularity) = (seed.is_multiple_of(3), seed % 3 == 1);
    let costs: Vec<[f64; 2]> = (0..nodes).map(|_| [rng.random_range(0.0..4.0), rng.random_range(0.0..2.0)]).collect();
    for edge in 0..nodes {
        let own: Vec<_> = problem.climb(0, edge).collect();
        let gain = |server: usize| {
            let joint = problem
                .climb(0, server)
                .find(|node| own.contains(node))
                .filter(|joint| problem.off_path || *joint == server)?;
            let up: f64 = problem.climb(0, server).take_while(|node| *node != joint).map(|node| costs[node][1]).sum();
            Some((problem.climb(0, joint).map(|node| costs[node][0]).sum::<f64>() - up).max(0.0))
        };
        let gains = (0..nodes).map(|server| gain(server).unwrap_or(0.0)).collect();
        problem.add_profile(Profile { edge, gains });
    }
    for _ in 0..items {
        let demands = (0..nodes)
            .map(|profile| Demand { profile, weight: rng.random_range(-2.0..3.0) })
            .filter(|demand| demand.weight > 0.0)
            .collect();
        problem.items.push(Item { size: rng.random_range(1..4), tree: 0, demands });
    }
    problem
}

fn every_placement(problem: &Problem) -> impl Iterator<Item = Vec<Vec<usize>>> {
    let (nodes, items) = (problem.capacities.len(), problem.items.len());
    (0..1u32 << (nodes * items)).map(move |bits| {
        (0..items).map(|item| (0..nodes).filter(|node| bits >> (item * nodes + node) & 1 == 1).collect()).collect()
    })
}

fn fits(problem: &Problem, holders: &[Vec<usize>]) -> bool {
    let load = |node| {
        problem.items.iter().zip(holders).filter(|(_, own)| own.contains(&node)).map(|(item, _)| item.size).sum::<u64>()
    };
    (0..problem.capacities.len()).all(|node| load(node) <= problem.capacities[node])
}

fn keeps_popularity(problem: &Problem, holders: &[Vec<usize>]) -> bool {
    problem.popularity_pairs().into_iter().all(|(profile, more, less)| {
        let hop = |item: usize| {
            problem.climb(0, problem.profiles[profile].edge).position(|node| holders[item].contains(&node))
        };
        hop(more).zip(hop(less)).is_none_or(|(more, less)| more <= less)
    })
}

fn optimum(problem: &Problem, with_popularity: bool) -> f64 {
    let allowed = |holders: &Vec<_>| fits(problem, holders) && (!with_popularity || keeps_popularity(problem, holders));
    every_placement(problem).filter(allowed).map(|holders| problem.objective(&holders)).fold(0.0, f64::max)
}

#[test]
fn one_item_at_any_prices_is_placed_exactly() {
    for seed in 0..600 {
        let (problem, mut rng, mut holders) =
            (random_problem(seed, 7, 1), ChaCha8Rng::seed_from_u64(seed), vec![Vec::new()]);
        let prices: Vec<_> =
            (0..7).map(|_| if rng.random_bool(0.1) { f64::INFINITY } else { rng.random_range(0.0..8.0) }).collect();
        let profit = |holders: &[Vec<usize>]| {
            problem.objective(holders) - holders[0].iter().map(|node| prices[*node]).sum::<f64>()
        };
        let edges: Vec<_> = problem.items[0].demands.iter().map(|demand| demand.profile).collect();
        let found = Subtree::new(&problem, 0, &edges).best(
            &problem,
            &problem.items[0],
            |node| prices[node],
            &mut Scratch::default(),
            &mut holders[0],
        );
        let best = every_placement(&problem).map(|holders| profit(&holders)).fold(0.0, f64::max);
        assert!(
            (found - best).abs() < 1e-9 && (profit(&holders) - best).abs() < 1e-9,
            "seed {seed}: {found} against {best}"
        );
    }
}

#[test]
fn the_embedded_planner_fits_and_its_bound_holds() {
    let (mut found, mut best) = (0.0, 0.0);
    for seed in 0..60 {
        let problem = random_problem(seed, 3, 4);
        let (solution, optimum) = (embedded::solve(&problem, Effort::Thorough, None), optimum(&problem, false));
        assert!(fits(&problem, &solution.holders) && solution.bound >= optimum - 1e-9, "seed {seed}");
        (found, best) = (found + problem.objective(&solution.holders), best + optimum);
    }
    assert!(found > 0.97 * best, "{found} against {best}");
}

#[test]
fn the_linear_model_allows_what_the_problem_does_and_values_it_alike() {
    for problem in (0..30).map(|seed| random_problem(seed, 3, 3)).filter(|problem| !problem.off_path) {
        let linear = linear::Linear::new(&problem);
        for holders in every_placement(&problem).filter(|holders| {
            (0..3).all(|item| holders[item].iter().all(|node| linear.holds.contains_key(&(item, *node))))
        }) {
            let mut values = vec![0.0; linear.columns.len()];
            linear
                .holds
                .iter()
                .for_each(|((item, node), column)| values[*column] = f64::from(holders[*item].contains(node)));
            // Each indicator is as low as its rows let it be, and they come in order.
            for (terms, _) in linear.rows.iter().filter(|(terms, most)| {
                terms.len() == 2 && *most == 0.0 && terms[1].1 < 0.0 && !linear.columns[terms[1].0].is_whole
            }) {
                values[terms[1].0] = f64::max(values[terms[1].0], values[terms[0].0]);
            }
            let allowed = linear.rows.iter().all(|(terms, most)| {
                terms.iter().map(|(column, factor)| factor * values[*column]).sum::<f64>() <= *most
            });
            assert_eq!(allowed, fits(&problem, &holders) && keeps_popularity(&problem, &holders));
            assert!(
                (linear.columns.iter().zip(values).map(|(column, value)| column.gain * value).sum::<f64>()
                    - problem.objective(&holders))
                .abs()
                    < 1e-9
            );
        }
    }
}

#[cfg(feature = "highs")]
#[test]
fn highs_equals_brute_force() {
    let mut binding = 0;
    for seed in 0..150 {
        let problem = random_problem(seed, 3, 4);
        let (solution, best) =
            (Solver::Highs.solve(&problem, Effort::Thorough, None, Duration::from_secs(60)), optimum(&problem, true));
        assert!(fits(&problem, &solution.holders) && keeps_popularity(&problem, &solution.holders), "seed {seed}");
        assert!((solution.objective - best).abs() <= 2e-4 * best, "seed {seed}: {} against {best}", solution.objective);
        binding += u32::from(best < optimum(&problem, false) - 1e-9);
    }
    assert!(binding > 0, "the popularity constraint never mattered");
}
