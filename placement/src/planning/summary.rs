//! Demand in a few numbers, as StreamCache and DaCPlace model it: segment `k` of title `f` at bitrate `b` is asked for
//! in proportion to q(f) · p^(k−1) · π(b).

use std::collections::BTreeMap;

use riffle_dash::{Rung, TitleId};
use serde::{Deserialize, Serialize};

use super::key::{Class, SegmentKey};
use super::statistics::Statistics;

const MAX_TITLES: usize = 5000;
const MAX_RUNS_PER_TITLE: usize = 64;

/// What the manifests say of titles.
pub trait Library {
    /// The representations of an on-demand title; none if it is not known.
    fn rungs(&self, title: TitleId) -> Vec<Rung>;
}

/// The video file table and the bitrate table of one origin's titles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Summary {
    pub(super) titles: Vec<Title>,
    /// The requests for each class.
    pub(super) classes: Vec<(Class, f64)>,
    /// The chance of going on to the next segment.
    pub(super) p: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Title {
    pub(super) id: TitleId,
    /// The requests for its first segment.
    pub(super) starts: f64,
    pub(super) runs: Vec<Run>,
}

/// The segments of one representation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) first: SegmentKey,
    pub(super) count: u64,
    /// The segments that a viewer has watched before the first.
    pub(super) before: u64,
    pub(super) size: u64,
}

impl Summary {
    pub(super) fn of(statistics: &Statistics, origin: usize, library: &dyn Library) -> Self {
        let classes = || {
            statistics.classes.iter().filter(|((own, _), _)| *own == origin).map(|((_, class), rung)| (*class, rung))
        };
        let nominal: f64 = classes().map(|(_, rung)| rung.bitrate * rung.seconds / rung.count / 8.0).sum();
        let size_ratio = classes().map(|(_, rung)| rung.size).sum::<f64>() / nominal.max(1.0);
        let (mut titles, mut could_go_on, mut went_on) = (BTreeMap::new(), 0.0, 0.0);
        for (key, wanted) in statistics.segments.iter().filter(|(key, wanted)| wanted.origin == origin && !key.audio) {
            let Title { starts, runs, .. } =
                titles.entry(key.title).or_insert_with(|| Title::new(key.title, library, size_ratio));
            let Some(run) = runs.iter().find(|run| run.first.rung() == key.rung()) else { continue };
            let length = runs
                .iter()
                .filter(|run| !run.first.audio)
                .map(|run| run.before.saturating_add(run.count))
                .max()
                .unwrap_or(0);
            let place = run.before.saturating_add(key.number.saturating_sub(run.first.number));
            *if place == 0 { starts } else { &mut went_on } += wanted.count;
            could_go_on += if place < length.saturating_sub(1) { wanted.count } else { 0.0 };
        }
        // The maximum-likelihood estimate, in which reaching the end of a title is not a choice to stop.
        let p = if could_go_on > 0.0 { (went_on / could_go_on).min(1.0) } else { 1.0 };
        Self::trimmed(titles.into_values().collect(), classes().map(|(class, rung)| (class, rung.count)).collect(), p)
    }

    /// Counts add up, and the largest `p` stands.
    pub(super) fn join<'a>(summaries: impl IntoIterator<Item = &'a Self>) -> Self {
        let (mut titles, mut classes, mut p) = (BTreeMap::<_, Title>::new(), BTreeMap::<_, f64>::new(), 0f64);
        for summary in summaries.into_iter().filter(|summary| !summary.titles.is_empty()) {
            for title in &summary.titles {
                titles
                    .entry(title.id)
                    .and_modify(|known| known.starts += title.starts)
                    .or_insert_with(|| title.clone());
            }
            summary.classes.iter().for_each(|(class, count)| *classes.entry(*class).or_default() += count);
            p = p.max(summary.p);
        }
        Self::trimmed(titles.into_values().collect(), classes.into_iter().collect(), p.min(1.0))
    }

    /// Each run, with the requests that are expected for its first segment. Each further one has `p` times as many.
    pub(super) fn runs(&self) -> impl Iterator<Item = (Run, f64)> {
        let requests = |run: &Run| {
            self.classes.iter().find(|(class, _)| *class == run.first.class()).map_or(0.0, |(_, count)| *count)
        };
        self.titles.iter().flat_map(move |title| {
            title.runs.iter().filter_map(move |run| {
                // A viewer takes one bitrate of each kind, from those that the title has.
                let rivals = title
                    .runs
                    .iter()
                    .filter(|other| (other.first.period, other.first.audio) == (run.first.period, run.first.audio));
                let share = requests(run) / rivals.map(requests).sum::<f64>();
                Some((*run, title.starts * share * self.p.powf(run.before as f64)))
                    .filter(|(run, expected)| *expected > 0.0 && run.count > 0)
            })
        })
    }

    fn trimmed(mut titles: Vec<Title>, classes: Vec<(Class, f64)>, p: f64) -> Self {
        titles.retain(|title| title.starts > 0.0);
        titles.sort_by(|a, b| b.starts.total_cmp(&a.starts));
        titles.truncate(MAX_TITLES);
        Self { titles, classes, p }
    }
}

impl Title {
    fn new(id: TitleId, library: &dyn Library, size_ratio: f64) -> Self {
        let rungs = library.rungs(id);
        let lengths: BTreeMap<_, _> =
            rungs.iter().map(|rung| ((rung.first.kind.as_str(), rung.first.period), rung.count)).collect();
        let run = |Rung { first, count, .. }: &Rung| {
            let earlier =
                lengths.range((first.kind.as_str(), 0)..(first.kind.as_str(), first.period)).map(|(_, count)| *count);
            let size = (first.bitrate.bytes_in(first.duration).0 as f64 * size_ratio).round().max(1.0) as u64;
            Some(Run {
                first: SegmentKey::of(first)?,
                count: *count,
                before: earlier.fold(0, u64::saturating_add),
                size,
            })
        };
        Self { id, starts: 0.0, runs: rungs.iter().filter_map(run).take(MAX_RUNS_PER_TITLE).collect() }
    }
}

impl Run {
    /// The segment so many places after the first.
    pub(super) fn segment(&self, place: u64) -> SegmentKey {
        SegmentKey { number: self.first.number.saturating_add(place), ..self.first }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::planning::tests::{FixedLibrary, SEGMENTS, request};

    #[test]
    fn p_is_found_although_titles_end() {
        let (mut statistics, mut rng) = (Statistics::default(), ChaCha8Rng::seed_from_u64(1));
        for viewing in 0..4000 {
            let watched = (1..=SEGMENTS).take_while(|number| *number == 1 || rng.random_bool(0.9));
            watched.for_each(|number| statistics.count(&request(viewing % 2, number, 1000)));
        }
        let summary = Summary::of(&statistics, 0, &FixedLibrary);
        assert!((summary.p - 0.9).abs() < 0.01, "{}", summary.p);
        assert_eq!(
            summary.runs().map(|(run, expected)| (run.size, expected)).collect::<Vec<_>>(),
            [(500_000, 2000.0); 2]
        );
    }
}
