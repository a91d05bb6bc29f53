//! StreamCache (Li, Oteafy and Hassanein; and section 3.5 of Li's dissertation).
//!
//! From the edges up, each node keeps the segments of most utility, requests × delay / size, that nobody below it
//! keeps, and passes its tables on. On-path, as in the paper, it stops at the first segment that does not fit. Off-path,
//! as in the dissertation, it goes on, and a request for what a child or a sibling keeps is sent there.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::key::{NodeId, SegmentKey};
use super::limits::MAX_ENTRIES;
use super::message::Body;
use super::payloads::streamcache::{Listed, Tables};
use super::plan::{Plan, Planned};
use super::scheme::{Heard, PlanningContext, Scheme};
use super::summary::{Library, Run, Summary};

/// For the first segment of each run, how many from there on are kept at a node or below it.
type Decisions = BTreeMap<SegmentKey, u64>;

#[derive(Default)]
pub(crate) struct StreamCache {
    /// The demand of this node's own viewers, for each origin.
    own: Vec<Summary>,
    children: Heard<(usize, NodeId), (Summary, Listed)>,
    siblings: Heard<usize, Vec<(NodeId, Listed)>>,
    placement: Vec<Planned>,
    changed: bool,
}

impl Scheme for StreamCache {
    fn beat(&mut self, at: &PlanningContext<'_>, beat: usize, library: &dyn Library) -> Vec<(usize, Body)> {
        self.children.expire(at.now);
        self.siblings.expire(at.now);
        if beat == 0 {
            self.own = (0..at.routes.len()).map(|origin| Summary::of(at.statistics, origin, library)).collect();
        }
        // The second time, siblings hear of each other's new decisions. A node without viewers speaks for its children.
        let speaks = |origin: &usize| beat == 0 && !self.own[*origin].titles.is_empty() || beat == 1;
        let blank =
            || Body::Tables(Tables { from: None, summary: Summary::default(), decisions: Vec::new(), siblings: None });
        (0..self.own.len()).filter(speaks).map(|origin| (origin, blank())).collect()
    }

    fn relay(&mut self, at: &PlanningContext<'_>, origin: usize, body: &mut Body) -> bool {
        let Body::Tables(tables) = body else { return false };
        let mut is_news = true;
        if let Some(child) = tables.from {
            let word = (std::mem::take(&mut tables.summary), std::mem::take(&mut tables.decisions));
            is_news = self.children.note((origin, child), word, at.now).as_ref() != self.children.get(&(origin, child));
            let others = self
                .children
                .iter()
                .filter(|((own, other), _)| at.tuning.off_path && *own == origin && *other != child);
            tables
                .siblings
                .get_or_insert_with(|| others.map(|((_, other), (_, listed))| (*other, listed.clone())).collect());
        }
        if is_news {
            let (summary, decisions) = self.decide(at).swap_remove(origin);
            (tables.from, tables.summary, tables.decisions) =
                (Some(at.node.id), summary, decisions.into_iter().collect());
        }
        is_news
    }

    fn on_answer(&mut self, at: &PlanningContext<'_>, origin: usize, body: Body) -> Option<Body> {
        if let Body::Tables(Tables { siblings: Some(siblings), .. }) = body {
            self.siblings.note(origin, siblings, at.now);
            self.changed = true;
        }
        None
    }

    fn take_plan(&mut self, at: &PlanningContext<'_>) -> Option<Plan> {
        let mut plan = std::mem::take(&mut self.changed).then(|| Plan::keeping(self.placement.clone()))?;
        if !at.tuning.off_path {
            return Some(plan);
        }
        let children = self.children.iter().map(|((_, child), (_, listed))| (child, listed));
        let siblings =
            self.siblings.iter().flat_map(|(_, siblings)| siblings).map(|(sibling, listed)| (sibling, listed));
        for (peer, listed) in children.chain(siblings) {
            for (first, count) in listed.iter().filter(|(_, count)| *count > 0) {
                plan.redirect(*first, first.number.saturating_add(count - 1), *peer);
            }
        }
        Some(plan)
    }
}

impl StreamCache {
    /// Chooses over all origins at once, and returns the tables for each.
    fn decide(&mut self, at: &PlanningContext<'_>) -> Vec<(Summary, Decisions)> {
        let joined = |origin: usize| {
            let below = self.children.iter().filter(move |((own, _), _)| *own == origin).map(|(_, word)| word);
            (
                Summary::join(self.own.get(origin).into_iter().chain(below.clone().map(|(summary, _)| summary))),
                merge(below.map(|(_, listed)| listed)),
            )
        };
        let mut tables: Vec<_> = (0..at.routes.len()).map(joined).collect();
        let mut delays = BTreeMap::new();
        // Before any fill is timed, every bitrate is taken to come at one rate.
        let delay_per_byte = |origin: usize, run: &Run| {
            let measure = || at.statistics.delay(origin, None, run.first.class(), run.size as f64);
            delays
                .entry((origin, run.first.class()))
                .or_insert_with(measure)
                .map_or(1e-6, |delay| delay / run.size as f64)
        };
        (self.placement, self.changed) =
            (select(&mut tables, at.node.capacity.0, at.tuning.off_path, delay_per_byte), true);
        tables
    }
}

fn merge<'a>(children: impl Iterator<Item = &'a Listed>) -> Decisions {
    let mut merged = Decisions::new();
    for (first, count) in children.flatten() {
        merged.entry(*first).and_modify(|known| *known = (*known).max(*count)).or_insert(*count);
    }
    merged
}

/// Utility falls along a run, so only the next segment of each is a candidate at any time.
fn select(
    tables: &mut [(Summary, Decisions)],
    mut room: u64,
    goes_on: bool,
    mut delay_per_byte: impl FnMut(usize, &Run) -> f64,
) -> Vec<Planned> {
    let runs: Vec<_> = tables
        .iter()
        .enumerate()
        .flat_map(|(origin, (summary, _))| {
            summary.runs().map(move |(run, requests)| (origin, run, requests, summary.p))
        })
        .collect();
    let utilities: Vec<_> =
        runs.iter().map(|(origin, run, requests, _)| requests * delay_per_byte(*origin, run)).collect();
    // Utilities are never negative, so their bits sort as they do.
    let candidate = |number: usize, place: u64| {
        let (_, run, _, p) = runs[number];
        let utility = utilities[number] * p.powf(place as f64);
        (place < run.count && utility > 0.0).then_some((utility.to_bits(), Reverse(place), Reverse(number)))
    };
    let kept_below = |number: usize| tables[runs[number].0].1.get(&runs[number].1.first).copied().unwrap_or(0);
    let mut candidates: BinaryHeap<_> =
        (0..runs.len()).filter_map(|number| candidate(number, kept_below(number))).collect();
    let mut placement = Vec::new();
    while placement.len() < MAX_ENTRIES
        && let Some((_, Reverse(place), Reverse(number))) = candidates.pop()
    {
        let (origin, run, ..) = runs[number];
        match room.checked_sub(run.size) {
            Some(left) => room = left,
            None if goes_on => continue,
            None => break,
        }
        placement.push(Planned(run.segment(place), run.size));
        tables[origin].1.insert(run.first, place + 1);
        candidates.extend(candidate(number, place + 1));
    }
    placement
}

#[cfg(test)]
mod tests {
    use riffle_dash::{Bitrate, TitleId};

    use super::*;
    use crate::planning::Class;
    use crate::planning::summary::Title;
    use crate::planning::tests::{Network, key};

    fn summary(starts: [f64; 2], requests: [f64; 3], p: f64) -> Summary {
        let title = |(id, starts)| {
            let runs =
                [250, 900].map(|kbps| Run { first: key(id, 1, kbps), count: 60, before: 0, size: kbps }).to_vec();
            Title { id: TitleId(id), starts, runs }
        };
        let classes = [250, 900, 1200].map(|kbps| Class::of(Bitrate(kbps * 1000))).into_iter().zip(requests).collect();
        Summary { titles: (1..).zip(starts).map(title).collect(), classes, p }
    }

    #[test]
    fn figure_three_six_of_the_dissertation() {
        let joined = Summary::join(&[
            summary([200.0, 150.0], [50.0, 180.0, 20.0], 0.8),
            summary([75.0, 70.0], [100.0, 35.0, 10.0], 0.9),
        ]);
        assert_eq!(joined, summary([275.0, 220.0], [150.0, 215.0, 30.0], 0.9));
        let [first, second] =
            [vec![(key(1, 1, 900), 15), (key(1, 1, 250), 10)], vec![(key(1, 1, 250), 30), (key(2, 1, 250), 25)]];
        let merged = merge([first, second].iter());
        assert_eq!(merged, [(key(1, 1, 900), 15), (key(1, 1, 250), 30), (key(2, 1, 250), 25)].into());

        // The figure gives no delays. With the same for every byte, the parent takes title 2 at 900k up to where it is
        // worth less than the 16th segment of title 1: 220 × 0.9^13 < 275 × 0.9^15.
        let mut tables = [(joined, merged)];
        let placed = select(&mut tables, 14 * 900, false, |_, _| 1.0);
        assert_eq!(placed.last(), Some(&Planned(key(1, 16, 900), 900)));
        assert_eq!(
            tables[0].1,
            [(key(1, 1, 900), 15 + 1), (key(1, 1, 250), 30), (key(2, 1, 250), 25), (key(2, 1, 900), 13)].into()
        );
    }

    #[test]
    fn only_the_dissertations_form_goes_past_a_segment_that_does_not_fit() {
        let placed = |goes_on| {
            select(&mut [(summary([9.0, 1.0], [1.0, 9.0, 0.0], 0.9), Decisions::new())], 1200, goes_on, |_, _| 1.0)
                .len()
        };
        assert_eq!([placed(false), placed(true)], [1, 2]);
    }

    #[test]
    fn no_node_keeps_what_one_below_it_does() {
        for seed in 0..20 {
            let mut network = Network::random("streamcache", seed);
            network.run_rounds(3);
            network.assert_plans_fit();
            for (child, parent) in
                network.parents.iter().enumerate().filter_map(|(child, parent)| Some((child, (*parent)?)))
            {
                let [own, above] = [child, parent].map(|node| network.planners[node].plan());
                assert!(own.segments.iter().all(|segment| !above.segments.contains(segment)));
                assert!(
                    own.segments
                        .iter()
                        .all(|Planned(key, _)| above.peers_for(*key).any(|peer| peer == NodeId(child as u64)))
                );
            }
        }
    }
}
