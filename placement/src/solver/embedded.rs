//! The planner that needs no library. With a price on each node's bytes in place of its capacity, every item can be
//! placed alone and exactly, and the sum is a bound. The prices move until the capacities nearly hold; placements that
//! do hold are made from them, and improved node by node.

use std::collections::HashMap;

use super::problem::{Item, Problem};
use super::solution::{Effort, Solution};
use super::tree::{Scratch, Subtree};

const METHOD: &str = "embedded, keeping the capacities";
const METHOD_WITHOUT_POPULARITY: &str = "embedded, keeping the capacities but not the popularity constraint";
/// A price changes by at most this power of e in a step, from the first to the last.
const STEPS: (f64, f64) = (0.5, 0.004);
/// It stops once the gain is this near to its bound.
const CLOSE_ENOUGH: f64 = 0.001;
const MAX_SWEEPS: usize = 6;

type Placement = Vec<Vec<usize>>;

struct Search<'a> {
    problem: &'a Problem,
    subtrees: Vec<Subtree>,
    /// For each item: its subtree, and the most that it could gain for each byte.
    items: Vec<(usize, f64)>,
    /// For each node, the items that could gain from it.
    candidates: Vec<Vec<usize>>,
    scratch: Scratch,
}

pub(super) fn solve(problem: &Problem, effort: Effort, like: Option<&Solution>) -> Solution {
    let known_prices = like.map(|like| &like.prices).filter(|prices| !prices.is_empty());
    let (iterations, tries, first_step) = match (effort, known_prices) {
        (Effort::Thorough, None) => (400, 8, STEPS.0),
        (Effort::Thorough, Some(_)) => (160, 4, STEPS.0 / 2.0),
        (Effort::Round, None) => (40, 1, STEPS.0),
        (Effort::Round, Some(_)) => (8, 1, STEPS.0 / 2.0),
    };
    let (mut search, mut best) = (Search::new(problem), vec![Vec::new(); problem.items.len()]);
    let mut prices = known_prices.cloned().unwrap_or_else(|| search.improve(&mut best));
    let (mut gain, mut bound, mut drift) = (problem.gain(&best), search.most_gain(), vec![0.0; prices.len()]);
    // Prices move by factors, so none may start from nothing.
    let floor = 0.01 * gain / problem.capacities.iter().map(|capacity| *capacity as f64).sum::<f64>().max(1.0);
    prices.iter_mut().for_each(|price| *price = price.max(floor));
    for iteration in 1..=iterations {
        if bound - gain <= CLOSE_ENOUGH * gain {
            break;
        }
        let (value, used, _) = search.relax(&prices);
        bound = bound.min(value);
        if iteration % (iterations / tries) == 0 {
            let mut placement = search.within_capacities(&prices);
            search.improve(&mut placement);
            if problem.gain(&placement) > gain {
                (gain, best) = (problem.gain(&placement), placement);
            }
        }
        let step = first_step * (STEPS.1 / first_step).powf(f64::from(iteration) / f64::from(iterations));
        for (node, capacity) in problem.capacities.iter().enumerate() {
            drift[node] = 0.5 * drift[node] + 0.5 * (used[node] / (*capacity as f64).max(1.0) - 1.0).clamp(-1.0, 1.0);
            prices[node] *= (step * drift[node]).exp();
        }
    }
    let method = if problem.by_popularity { METHOD_WITHOUT_POPULARITY } else { METHOD };
    Solution {
        objective: problem.objective_at(gain),
        bound: problem.objective_at(bound.max(gain)),
        method,
        holders: best,
        prices,
    }
}

impl<'a> Search<'a> {
    fn new(problem: &'a Problem) -> Self {
        let (mut subtrees, mut known, mut candidates) =
            (Vec::new(), HashMap::new(), vec![Vec::new(); problem.capacities.len()]);
        let describe = |(number, item): (usize, &Item)| {
            let edges = if problem.off_path {
                Vec::new()
            } else {
                item.demands.iter().map(|demand| problem.profiles[demand.profile].edge).collect()
            };
            let subtree = *known.entry((item.tree, edges)).or_insert_with_key(|(tree, edges)| {
                subtrees.push(Subtree::new(problem, *tree, edges));
                subtrees.len() - 1
            });
            let nodes = subtrees[subtree].nodes.iter().copied().filter(|node| problem.capacities[*node] >= item.size);
            let helps =
                |node: &usize| item.demands.iter().any(|demand| problem.profiles[demand.profile].gains[*node] > 0.0);
            nodes.clone().filter(helps).for_each(|node| candidates[node].push(number));
            (
                subtree,
                item.demands.iter().map(|demand| problem.gain_of(demand, nodes.clone())).sum::<f64>()
                    / item.size as f64,
            )
        };
        let items = problem.items.iter().enumerate().map(describe).collect();
        Self { problem, subtrees, items, candidates, scratch: Scratch::default() }
    }

    /// The gain if every node had room for everything.
    fn most_gain(&self) -> f64 {
        self.items.iter().zip(&self.problem.items).map(|((_, per_byte), item)| per_byte * item.size as f64).sum()
    }

    /// The bound at these prices, the bytes that each node would hold, and the placed items with their profit per byte.
    fn relax(&mut self, prices: &[f64]) -> (f64, Vec<f64>, Vec<(f64, usize)>) {
        let capacities = &self.problem.capacities;
        let cheapest = prices
            .iter()
            .zip(capacities)
            .filter(|(_, capacity)| **capacity > 0)
            .map(|(price, _)| *price)
            .fold(f64::MAX, f64::min);
        let mut bound: f64 = prices.iter().zip(capacities).map(|(price, capacity)| price * *capacity as f64).sum();
        let (mut used, mut placed, mut holders) = (vec![0.0; prices.len()], Vec::new(), Vec::new());
        for number in 0..self.items.len() {
            if self.items[number].1 > cheapest {
                let (profit, size) =
                    (self.place(number, prices, capacities, &mut holders), self.problem.items[number].size as f64);
                holders.iter().for_each(|node| used[*node] += size);
                placed.extend((!holders.is_empty()).then(|| (profit / size / holders.len() as f64, number)));
                bound += profit;
            }
        }
        (bound, used, placed)
    }

    /// The most profitable items choose first.
    fn within_capacities(&mut self, prices: &[f64]) -> Placement {
        let (mut order, mut room, mut placement) =
            (self.relax(prices).2, self.problem.capacities.clone(), vec![Vec::new(); self.items.len()]);
        order.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (_, number) in order {
            self.place(number, prices, &room, &mut placement[number]);
            // A neighbour's absurd counts can make a gain infinite, and then no price keeps the item out.
            let size = self.problem.items[number].size;
            placement[number].retain(|node| room[*node] >= size);
            placement[number].iter().for_each(|node| room[*node] -= size);
        }
        placement
    }

    fn place(&mut self, number: usize, prices: &[f64], room: &[u64], holders: &mut Vec<usize>) -> f64 {
        let item = &self.problem.items[number];
        let price = |node: usize| if room[node] >= item.size { prices[node] * item.size as f64 } else { f64::INFINITY };
        self.subtrees[self.items[number].0].best(self.problem, item, price, &mut self.scratch, holders)
    }

    /// Packs each node anew for what the others hold, until that gains nothing. Returns what a byte more would be
    /// worth to each.
    fn improve(&self, placement: &mut Placement) -> Vec<f64> {
        let mut worth = vec![0.0; self.candidates.len()];
        for _ in 0..MAX_SWEEPS {
            if (0..worth.len()).filter(|node| self.repack(*node, placement, &mut worth[*node])).count() == 0 {
                break;
            }
        }
        worth
    }

    fn repack(&self, node: usize, placement: &mut Placement, worth: &mut f64) -> bool {
        let added_gain = |number: usize| {
            let others = || placement[number].iter().copied().filter(|other| *other != node);
            let added = |demand| {
                (self.problem.gain_of(demand, [node].into_iter()) - self.problem.gain_of(demand, others())).max(0.0)
            };
            self.problem.items[number].demands.iter().map(added).sum::<f64>()
        };
        let size = |number: usize| self.problem.items[number].size;
        let mut options: Vec<_> = self.candidates[node]
            .iter()
            .map(|number| (added_gain(*number), *number))
            .filter(|(gain, _)| *gain > 0.0)
            .collect();
        let before: f64 =
            options.iter().filter(|(_, number)| placement[*number].contains(&node)).map(|(gain, _)| gain).sum();
        options.sort_by_cached_key(|(gain, number)| std::cmp::Reverse((gain / size(*number) as f64).to_bits()));
        let mut room = self.problem.capacities[node];
        *worth = 0.0;
        options.retain(|(gain, number)| {
            let fits = room.checked_sub(size(*number)).map(|left| room = left).is_some();
            *worth = if fits { *worth } else { worth.max(gain / size(*number) as f64) };
            fits
        });
        let improves = options.iter().map(|(gain, _)| gain).sum::<f64>() > before * (1.0 + 1e-9);
        if improves {
            self.candidates[node].iter().for_each(|number| placement[*number].retain(|holder| *holder != node));
            options.into_iter().for_each(|(_, number)| placement[number].push(node));
        }
        improves
    }
}
