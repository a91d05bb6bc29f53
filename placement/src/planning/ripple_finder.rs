//! RippleFinder (Li, Oteafy, Fayed and Hassanein, IEEE/ACM ToN 2021, section V).
//!
//! An edge treats the caches on its path to an origin as one, fills that with what is most useful, and nominates the
//! high bitrates for the near caches and the low ones for the far. Each cache chooses among all its nominations and says
//! how much each path got; the edge nominates again for those volumes, which can only shrink, until they stand still.

use std::collections::BTreeMap;

use super::key::{Class, Map, NodeId};
use super::limits::MAX_ENTRIES;
use super::message::Body;
use super::payloads::ripple_finder::{Candidate, Candidates, Table};
use super::plan::{Plan, Planned};
use super::scheme::{Heard, PlanningContext, Scheme};
use super::summary::Library;

/// After so many nominations in a row, a path waits for the next beat.
const MAX_ITERATIONS: u32 = 64;

#[derive(Default)]
pub(crate) struct RippleFinder {
    /// The path to each origin, if this node is an edge.
    paths: BTreeMap<usize, Path>,
    /// The segments nominated for this node, by edge and path.
    nominations: Heard<(NodeId, usize), Vec<Candidate>>,
    placement: Vec<Planned>,
    changed: bool,
}

struct Path {
    /// The highest class first, and in each the most useful first.
    rankings: Vec<Vec<Candidate>>,
    volumes: Vec<(NodeId, u64)>,
    iterations: u32,
}

impl Scheme for RippleFinder {
    fn beat(&mut self, at: &PlanningContext<'_>, beat: usize, _: &dyn Library) -> Vec<(usize, Body)> {
        if !self.nominations.expire(at.now).is_empty() {
            self.negotiate(at);
        }
        if beat == 0 {
            let path = |(origin, rankings): (usize, _)| {
                (
                    origin,
                    Path {
                        rankings,
                        volumes: at.routes[origin].hops.iter().map(|hop| (hop.id, hop.capacity)).collect(),
                        iterations: 0,
                    },
                )
            };
            self.paths = rank(at).into_iter().map(path).collect();
        }
        self.paths.values_mut().for_each(|path| path.iterations = 0);
        self.paths.iter().map(|(origin, path)| (*origin, path.nominate(at.node.id, *origin))).collect()
    }

    fn relay(&mut self, at: &PlanningContext<'_>, _: usize, body: &mut Body) -> bool {
        let Body::Candidates(Candidates { edge, path, tables }) = body else { return false };
        let Some(table) = tables.iter_mut().find(|table| table.node == at.node.id) else { return true };
        let mut candidates = std::mem::take(&mut table.candidates);
        candidates.truncate(MAX_ENTRIES);
        let speaker = (*edge, *path);
        if self.nominations.note(speaker, candidates, at.now).as_ref() != self.nominations.get(&speaker) {
            self.negotiate(at);
        }
        let placed: foldhash::HashSet<_> = self.placement.iter().map(|Planned(key, _)| *key).collect();
        let own =
            self.nominations.get(&speaker).into_iter().flatten().filter(|Candidate(key, ..)| placed.contains(key));
        table.granted = Some(own.fold(0, |sum, Candidate(_, size, _)| size.saturating_add(sum)));
        true
    }

    /// Step 6 of the paper: shrinks the volumes to what was granted, and nominates again.
    fn on_answer(&mut self, at: &PlanningContext<'_>, origin: usize, body: Body) -> Option<Body> {
        let (Body::Candidates(Candidates { tables, .. }), Some(path)) = (body, self.paths.get_mut(&origin)) else {
            return None;
        };
        let mut shrunk = false;
        for ((_, volume), granted) in
            path.volumes.iter_mut().zip(tables).filter_map(|(volume, table)| Some((volume, table.granted?)))
        {
            shrunk |= granted < *volume;
            *volume = granted.min(*volume);
        }
        path.iterations += 1;
        (shrunk && path.iterations < MAX_ITERATIONS).then(|| path.nominate(at.node.id, origin))
    }

    fn take_plan(&mut self, _: &PlanningContext<'_>) -> Option<Plan> {
        std::mem::take(&mut self.changed).then(|| Plan::keeping(self.placement.clone()))
    }
}

impl RippleFinder {
    fn negotiate(&mut self, at: &PlanningContext<'_>) {
        (self.placement, self.changed) =
            (negotiate(self.nominations.iter().flat_map(|(_, table)| table), at.node.capacity.0), true);
    }
}

impl Path {
    /// Steps 2 to 4 of the paper: fills the path's volumes, and builds each cache's candidate table.
    fn nominate(&self, edge: NodeId, path: usize) -> Body {
        let mut room: Vec<_> = self.volumes.iter().map(|(_, volume)| *volume).collect();
        let mut tables: Vec<_> =
            self.volumes.iter().map(|(node, _)| Table { node: *node, candidates: Vec::new(), granted: None }).collect();
        let depths = push_and_pop(&self.rankings, room.iter().fold(0, |sum, volume| volume.saturating_add(sum)));
        for candidate in self.rankings.iter().zip(depths).flat_map(|(ranking, depth)| &ranking[..depth]) {
            if let Some(hop) = room.iter().position(|room| *room >= candidate.1) {
                room[hop] -= candidate.1;
                tables[hop].candidates.push(*candidate);
            }
        }
        Body::Candidates(Candidates { edge, path, tables })
    }
}

/// Step 1, for each origin. Utility is requests times μ, which is in proportion to the bitrate.
fn rank(at: &PlanningContext<'_>) -> BTreeMap<usize, Vec<Vec<Candidate>>> {
    let mut all: Vec<_> = at
        .statistics
        .segments
        .iter()
        .map(|(key, wanted)| (wanted.origin, Candidate(*key, wanted.size, wanted.count * key.bitrate.kbps())))
        .collect();
    all.sort_unstable_by(|(_, a), (_, b)| by_utility(a, b));
    let mut tables = BTreeMap::<usize, BTreeMap<Class, Vec<_>>>::new();
    for (origin, candidate) in all.into_iter().take(MAX_ENTRIES) {
        tables.entry(origin).or_default().entry(candidate.0.class()).or_default().push(candidate);
    }
    tables.into_iter().map(|(origin, by_class)| (origin, by_class.into_values().rev().collect())).collect()
}

/// Step 3: how deep each ranking's stack ends up.
fn push_and_pop(rankings: &[Vec<Candidate>], capacity: u64) -> Vec<usize> {
    let (mut depths, mut stacked) = (vec![0; rankings.len()], 0u128);
    for (filling, ranking) in rankings.iter().enumerate() {
        let mut complete = false;
        while !complete && depths[filling] < ranking.len() {
            stacked += u128::from(ranking[depths[filling]].1);
            depths[filling] += 1;
            while stacked > capacity.into() {
                let tops =
                    (0..=filling).filter_map(|stack| Some((stack, rankings[stack][depths[stack].checked_sub(1)?])));
                let (stack, top) = tops.max_by(|(_, a), (_, b)| b.2.total_cmp(&a.2)).expect("something is stacked");
                (depths[stack], stacked) = (depths[stack] - 1, stacked - u128::from(top.1));
                complete |= stack == filling;
            }
        }
    }
    depths
}

/// Step 5: by the sum of the utilities, as far as the capacity allows.
fn negotiate<'a>(nominated: impl Iterator<Item = &'a Candidate>, mut room: u64) -> Vec<Planned> {
    let mut sums = Map::<_, Candidate>::default();
    nominated.for_each(|one| sums.entry(one.0).or_insert(Candidate(one.0, one.1, 0.0)).2 += one.2);
    let mut merged: Vec<_> = sums.into_values().collect();
    merged.sort_unstable_by(by_utility);
    merged.retain(|Candidate(_, size, _)| room.checked_sub(*size).map(|left| room = left).is_some());
    merged.into_iter().map(|Candidate(key, size, _)| Planned(key, size)).collect()
}

/// The most useful first, and of equals those that viewers come to first.
fn by_utility(a: &Candidate, b: &Candidate) -> std::cmp::Ordering {
    b.2.total_cmp(&a.2).then(a.0.cmp(&b.0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::planning::tests::{Network, key};

    /// B3, B2 and B1 take 3, 2 and 1.
    fn candidate(video: u64, level: u64, utility: f64) -> Candidate {
        Candidate(key(video, 1, 1000 << level), level, utility)
    }

    fn figure_five() -> Vec<Vec<Candidate>> {
        let table = |level, rows: &[(u64, f64)]| {
            rows.iter().map(|(video, utility)| candidate(*video, level, *utility)).collect()
        };
        vec![
            table(3, &[(1, 100.0), (2, 70.0), (3, 40.0), (10, 15.0)]),
            table(2, &[(1, 80.0), (3, 60.0), (24, 16.0), (25, 14.0)]),
            table(1, &[(2, 40.0), (4, 35.0), (5, 30.0), (20, 20.0)]),
        ]
    }

    #[test]
    fn figure_five_pops_video_25_and_then_makes_room_for_the_lowest_bitrate() {
        assert_eq!(push_and_pop(&figure_five()[..2], 18), [4, 3]);
        assert_eq!(push_and_pop(&figure_five(), 18), [3, 2, 4]);
    }

    #[test]
    fn figure_five_nominates_the_highest_bitrate_for_the_edge_and_lets_it_overflow() {
        let path =
            Path { rankings: figure_five(), volumes: (1..=3).map(|node| (NodeId(node), 6)).collect(), iterations: 0 };
        let Body::Candidates(Candidates { tables, .. }) = path.nominate(NodeId(1), 0) else { panic!() };
        let levels: Vec<Vec<_>> =
            tables.iter().map(|table| table.candidates.iter().map(|one| one.1).collect()).collect();
        assert_eq!(levels, [vec![3, 3], vec![3, 2, 1], vec![2, 1, 1, 1]]);
    }

    #[test]
    fn figure_five_sums_the_utility_of_two_paths() {
        let (left, right) = (
            [candidate(2, 3, 70.0), candidate(1, 2, 50.0), candidate(2, 1, 40.0)],
            [candidate(7, 2, 60.0), candidate(2, 1, 40.0)],
        );
        let placed = negotiate(left.iter().chain(&right), 6);
        assert_eq!(placed, [left[2], left[0], right[0]].map(|one| Planned(one.0, one.1)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn it_ends_within_every_capacity(seed: u64) {
            let mut network = Network::random("ripple-finder", seed);
            network.run_rounds(2);
            network.assert_plans_fit();
            // Nothing is left to say by the last beat of a round: each path sends its tables once, and stops.
            prop_assert!(network.longest_exchange < MAX_ITERATIONS && network.last_exchange <= 1);
        }
    }
}
