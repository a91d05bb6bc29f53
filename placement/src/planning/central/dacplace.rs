//! DaCPlace (section 3.4 of W. Li's dissertation) and its on-path form, DASCache: the placement of least delay per bit.
//!
//! A hop takes a segment's transmission time plus the wait of an M/G/1 queue. The wait depends on the placement, so the
//! model is solved again with the last placement's waits until the objective stands still. On busy links that can
//! swing for ever between sparing a link and flooding it, so once the objective has risen, the loads are averaged.

use std::collections::BTreeMap;

use super::atlas::Atlas;
use super::instance::Instance;
use crate::planning::key::{Class, SegmentKey};
use crate::planning::payloads::central::Facts;
use crate::solver::{Demand, Effort, Item, Problem, Profile, Sense, Solution, Solver};

/// κ of algorithm 1, as a share of the objective.
const CONVERGED: f64 = 0.005;
const MAX_ITERATIONS: usize = 8;
/// The queue's formula has no value from a load of 1. Beyond this load, the wait goes on along its tangent.
const HIGHEST_LOAD: f64 = 0.95;
/// For a link of which neither the configuration nor any fill has told the rate.
const UNKNOWN_RATE: f64 = 1e9;
const MAX_DEMANDS: usize = 1_000_000;
/// A segment that is expected less often than this in the statistics' window is left out.
const NEGLIGIBLE: f64 = 0.01;

/// One direction of a link, by its sender and its receiver. An origin is numbered after the nodes, by its tree.
type Way = (usize, usize);
/// For each way: its load, and its sum of rate × service time².
type Traffic = BTreeMap<Way, (f64, f64)>;

struct Network {
    atlas: Atlas,
    off_path: bool,
    /// The rate of each way, in bit/s.
    rates: BTreeMap<Way, f64>,
    /// For each profile: its edge, its tree, and a segment's bits.
    kinds: Vec<(usize, usize, f64)>,
    /// Requests a second, over all the demands.
    total_rate: f64,
}

/// The objective is the mean delay from the edge on, in nanoseconds for each bit. The waits are found with quick
/// solutions of the embedded planner, and `finish` gets the last model with the last of those.
pub(super) fn solve(
    atlas: Atlas,
    facts: &[&Facts],
    off_path: bool,
    finish: impl FnOnce(&Problem, Solution) -> Solution,
) -> (Instance, Solution) {
    let mut problem = Problem::new(atlas.capacities.clone(), atlas.parents.clone(), Sense::Minimise);
    let mut network = Network { atlas, off_path, rates: BTreeMap::new(), kinds: Vec::new(), total_rate: 0.0 };
    let keys = network.read(facts, &mut problem);
    let mut traffic = network.traffic(&problem, &vec![Vec::new(); keys.len()], &BTreeMap::new());
    let (mut last, mut averaged) = (None::<Solution>, 1.0);
    for _ in 0..MAX_ITERATIONS {
        let waits = traffic.iter().map(|(way, (load, second))| (*way, wait(*load, *second))).collect();
        network.price(&mut problem, &waits);
        let solution = Solver::Embedded.solve(&problem, Effort::Round, last.as_ref(), Default::default());
        let change = last.map_or(-1.0, |last| solution.objective / last.objective.max(f64::MIN_POSITIVE) - 1.0);
        let new = network.traffic(&problem, &solution.holders, &waits);
        last = Some(solution);
        if change.abs() <= CONVERGED {
            break;
        }
        averaged += f64::from(change > 0.0 || averaged > 1.0);
        traffic.values_mut().for_each(|old| *old = (old.0 - old.0 / averaged, old.1 - old.1 / averaged));
        for (way, (load, second)) in new {
            let sum = traffic.entry(way).or_default();
            *sum = (sum.0 + load / averaged, sum.1 + second / averaged);
        }
    }
    let solution = finish(&problem, last.expect("there is one iteration at least"));
    (Instance { atlas: network.atlas, keys, problem }, solution)
}

impl Network {
    /// Fills in the links and the items, and returns the items' keys.
    fn read(&mut self, facts: &[&Facts], problem: &mut Problem) -> Vec<SegmentKey> {
        let (mut items, share) =
            (BTreeMap::new(), MAX_DEMANDS / facts.iter().map(|facts| facts.uplinks.len()).sum::<usize>().max(1));
        for (edge, window, uplink) in facts
            .iter()
            .enumerate()
            .flat_map(|(edge, facts)| facts.uplinks.iter().map(move |uplink| (edge, facts.window, uplink)))
        {
            let (tree, rate) = (self.atlas.tree(uplink.tree), uplink.rate.unwrap_or(UNKNOWN_RATE).max(1.0));
            let above = self.above(tree, edge);
            self.rates.extend([((above, edge), rate), ((edge, above), rate)]);
            let (mut kinds, p) = (BTreeMap::<Class, usize>::new(), uplink.summary.p.clamp(0.0, 1.0));
            let segments = uplink.summary.runs().flat_map(|(run, first)| {
                (0..run.count)
                    .map(move |place| (run, place, first * p.powf(place as f64)))
                    .take_while(|(.., expected)| *expected > NEGLIGIBLE)
            });
            for (run, place, expected) in segments.take(share) {
                let profile = *kinds.entry(run.first.class()).or_insert_with(|| {
                    self.kinds.push((edge, tree, 8.0 * run.size.max(1) as f64));
                    self.kinds.len() - 1
                });
                let item = items.entry((run.segment(place), tree)).or_insert(Item {
                    size: run.size.max(1),
                    tree,
                    demands: Vec::new(),
                });
                item.demands.push(Demand { profile, weight: expected / window.max(1.0) });
                self.total_rate += expected / window.max(1.0);
            }
        }
        let keys = items.keys().map(|(key, _)| *key).collect();
        (problem.items, problem.off_path) = (items.into_values().collect(), self.off_path);
        problem.items.iter_mut().flat_map(|item| &mut item.demands).for_each(|demand| demand.weight /= self.total_rate);
        keys
    }

    /// Gives the problem the gains that follow from these waits.
    fn price(&self, problem: &mut Problem, waits: &BTreeMap<Way, f64>) {
        let mut from_origin = Vec::new();
        let profile = |&(edge, tree, bits): &(usize, usize, f64)| {
            let per_bit = |server| {
                Some(
                    1e9 / bits
                        * self
                            .ways(tree, server, edge)?
                            .into_iter()
                            .map(|way| self.delay(way, bits, waits))
                            .sum::<f64>(),
                )
            };
            let worst = per_bit(None).unwrap_or(0.0);
            from_origin.push(worst);
            Profile {
                edge,
                gains: (0..self.atlas.ids.len())
                    .map(|node| per_bit(Some(node)).map_or(0.0, |own| (worst - own).max(0.0)))
                    .collect(),
            }
        };
        problem.profiles = self.kinds.iter().map(profile).collect();
        problem.base = problem
            .items
            .iter()
            .flat_map(|item| &item.demands)
            .map(|demand| demand.weight * from_origin[demand.profile])
            .sum();
    }

    /// What equation (3.18) needs of a placement. Requests that find another under way go no further, which thins them
    /// by equation (3.17).
    fn traffic(&self, problem: &Problem, holders: &[Vec<usize>], old: &BTreeMap<Way, f64>) -> Traffic {
        let (mut moments, mut routes) = (Traffic::new(), BTreeMap::new());
        for (item, holders) in problem.items.iter().zip(holders) {
            // For each node that passes requests on, the furthest from its server first: its way in, the delay from
            // the server to there, and the rate of the requests that come to it.
            let (bits, mut nodes) =
                (8.0 * item.size as f64, BTreeMap::<(std::cmp::Reverse<usize>, Way), (f64, f64)>::new());
            for demand in &item.demands {
                let server =
                    if holders.is_empty() { None } else { problem.service(demand, holders).map(|(_, server)| server) };
                let edge = self.kinds[demand.profile].0;
                let ways: &Vec<Way> = routes
                    .entry((item.tree, server, edge))
                    .or_insert_with(|| self.ways(item.tree, server, edge).unwrap_or_default());
                let mut residual = 0.0;
                for (hops, way) in ways.iter().enumerate() {
                    residual += self.delay(*way, bits, old);
                    let asked = &mut nodes.entry((std::cmp::Reverse(hops), *way)).or_insert((residual, 0.0)).1;
                    *asked += if way.1 == edge { demand.weight * self.total_rate } else { 0.0 };
                }
            }
            while let Some(((_, way), (residual, asked))) = nodes.pop_first() {
                let (passed, service) = (asked * (-asked * residual).exp(), bits / self.rate(way));
                let (load, second) = moments.entry(way).or_default();
                (*load, *second) = (*load + passed * service, *second + passed * service * service);
                nodes
                    .iter_mut()
                    .find(|((_, next), _)| next.1 == way.0)
                    .into_iter()
                    .for_each(|(_, (_, asked))| *asked += passed);
            }
        }
        moments
    }

    /// The ways from a server down to an edge, in that order. `None` if the edge cannot fetch from there.
    fn ways(&self, tree: usize, server: Option<usize>, edge: usize) -> Option<Vec<Way>> {
        let own = self.atlas.path(tree, edge);
        let theirs = server.map_or_else(|| vec![self.atlas.ids.len() + tree], |server| self.atlas.path(tree, server));
        let (up, down) = match server {
            None => (1, own.len()),
            Some(_) => theirs
                .iter()
                .enumerate()
                .find_map(|(up, node)| Some((up + 1, own.iter().position(|other| other == node)?)))?,
        };
        let nodes: Vec<_> = theirs[..up].iter().chain(own[..down].iter().rev()).copied().collect();
        (up == 1 || self.off_path).then(|| nodes.windows(2).map(|pair| (pair[0], pair[1])).collect())
    }

    /// Equation (3.16).
    fn delay(&self, way: Way, bits: f64, waits: &BTreeMap<Way, f64>) -> f64 {
        bits / self.rate(way) + waits.get(&way).unwrap_or(&0.0)
    }

    fn rate(&self, way: Way) -> f64 {
        self.rates.get(&way).copied().unwrap_or(UNKNOWN_RATE)
    }

    fn above(&self, tree: usize, node: usize) -> usize {
        self.atlas.parents[tree][node].unwrap_or(self.atlas.ids.len() + tree)
    }
}

/// Pollaczek and Khinchin's formula, from the load and from the sum of rate × service time².
fn wait(load: f64, second_moment: f64) -> f64 {
    let slack = 1.0 - load.min(HIGHEST_LOAD);
    second_moment / (2.0 * slack) * (1.0 + (load - HIGHEST_LOAD).max(0.0) / slack)
}

#[cfg(test)]
mod tests {
    use riffle_dash::TitleId;

    use super::*;
    use crate::planning::NodeId;
    use crate::planning::payloads::central::Uplink;
    use crate::planning::scheme::Heard;
    use crate::planning::summary::{Run, Summary, Title};
    use crate::planning::tests::key;

    /// A root, and two edges of which one has room for the only segment. That takes 1 s over any link.
    fn objective(requests_per_second: f64, room: u64, off_path: bool) -> f64 {
        let run = Run { first: key(1, 1, 1000), count: 1, before: 0, size: 125_000 };
        let titles = vec![Title { id: TitleId(1), starts: 1e6 * requests_per_second, runs: vec![run] }];
        let summary = Summary { titles, classes: vec![(run.first.class(), 1.0)], p: 1.0 };
        let mut heard = Heard::default();
        for (node, capacity) in [(0, 0), (1, room), (2, 0)] {
            let summary = if node > 0 { summary.clone() } else { Summary::default() };
            let rate = Some(if node == 0 { 0.25e6 } else { 1e6 });
            let uplinks = vec![Uplink { parent: (node > 0).then_some(NodeId(0)), rate, summary, ..Uplink::default() }];
            heard.note(NodeId(node), Facts { capacity, window: 1e6, uplinks }, 0.0);
        }
        let (atlas, facts) = Atlas::new(&heard);
        solve(atlas, &facts, off_path, |problem, last| {
            Solver::Embedded.solve(problem, Effort::Thorough, Some(&last), Default::default())
        })
        .1
        .objective
    }

    #[test]
    fn delays_add_up_over_idle_links() {
        // From the origin takes 4 s + 1 s, and from the other edge 1 s + 1 s.
        let objectives = [(0, false), (125_000, false), (125_000, true)]
            .map(|(room, off_path)| objective(1e-6, room, off_path).round());
        assert_eq!(objectives, [5000.0, 2500.0, 1000.0]);
    }

    #[test]
    fn a_busy_link_adds_the_wait_of_its_thinned_requests() {
        // The fixed point of equations (3.17) and (3.18) for the edge that holds nothing.
        let waits = (0..50).fold([0.0; 2], |[upper, lower]: [f64; 2], _| {
            let from_edge = 0.05 * (-0.05 * (5.0 + upper + lower)).exp();
            let from_root = from_edge * (-from_edge * (4.0 + upper)).exp();
            [from_root * 16.0 / (2.0 - 2.0 * from_root * 4.0), from_edge / (2.0 - 2.0 * from_edge)]
        });
        let expected = 1000.0 * (5.0 + waits[0] + waits[1]) / 2.0;
        assert!((objective(0.05, 125_000, false) / expected - 1.0).abs() < 0.002);
        assert!(wait(0.5, 0.5) == 0.5 && wait(1.5, 1.0) > wait(1.0, 1.0) && wait(1.5, 1.0).is_finite());
    }
}
