//! Means over viewings, and the causes of their failures.

use std::collections::BTreeMap;

use super::metric::rounded;
use super::{Failure, Figures, Metric, Row, Viewing};
use crate::event::Ending;

/// The most causes of failure that are told apart. Further ones are counted together.
const MAX_CAUSES: usize = 50;

/// Accumulates the viewings of one row.
#[derive(Default)]
pub struct Tally {
    viewings: u64,
    failed: u64,
    unstarted: u64,
    means: [Mean; Metric::COUNT],
    player_bitrates: BTreeMap<u32, Mean>,
    /// Each level's share is summed here, and all have the count of the first.
    levels: Vec<Mean>,
}

/// Failures by their cause.
#[derive(Default)]
pub struct Failures(BTreeMap<String, Failure>);

/// A mean that is summed in millionths, so that the order in which viewings end, or shards are merged, cannot change a
/// digit.
#[derive(Clone, Copy, Default)]
struct Mean {
    millionths: i128,
    count: u64,
}

impl Tally {
    /// Adds a viewing to the counts and means.
    pub fn add(&mut self, viewing: &Viewing) {
        self.viewings += 1;
        self.failed += u64::from(matches!(viewing.ending, Ending::Failed { .. }));
        self.unstarted += u64::from(viewing.figures[Metric::Startup].is_none());
        Metric::all().for_each(|metric| self.means[metric as usize].add(viewing.figures[metric]));
        self.levels.resize(self.levels.len().max(viewing.level_percent.len()), Mean::default());
        self.levels.iter_mut().zip(&viewing.level_percent).for_each(|(mean, percent)| mean.add(Some(*percent)));
        self.player_bitrates.entry(viewing.id.player).or_default().add(viewing.figures[Metric::Bitrate]);
    }

    /// The counts and means, as a row of one run.
    pub fn row(&self, abr: &str, engine: &str) -> Row {
        let mut figures = Figures::from_fn(|metric| self.means[metric as usize].value());
        figures[Metric::Fairness] = Self::fairness([self]);
        Row {
            run: 0,
            label: None,
            policy: None,
            abr: abr.to_owned(),
            engine: engine.to_owned(),
            runs: 1,
            viewings: self.viewings,
            failed_viewings: self.failed,
            unstarted_viewings: self.unstarted,
            figures,
            ci95: None,
            level_percent: self
                .levels
                .iter()
                .filter_map(|level| Mean { count: self.levels[0].count, ..*level }.value())
                .collect(),
        }
    }

    /// Jain's index over the players' mean bitrates.
    pub(super) fn fairness<'a>(tallies: impl IntoIterator<Item = &'a Self>) -> Option<f64> {
        let bitrates =
            tallies.into_iter().flat_map(|tally| tally.player_bitrates.values()).filter_map(|mean| mean.value());
        let (count, sum, squares) =
            bitrates.fold((0.0, 0.0, 0.0), |(count, sum, squares), x| (count + 1.0, sum + x, squares + x * x));
        (squares > 0.0).then(|| rounded(sum * sum / (count * squares)))
    }
}

impl Failures {
    /// Counts a viewing's ending, if it is a failure.
    pub fn count(&mut self, ending: &Ending) {
        if let Ending::Failed { cause, url, bad_input } = ending {
            self.add(&Failure { cause: cause.clone(), viewings: 1, url: url.clone(), bad_input: *bad_input });
        }
    }

    /// Adds failures that another run has counted.
    pub fn add(&mut self, more: &Failure) {
        let listed = self.0.len() < MAX_CAUSES || self.0.contains_key(&more.cause);
        let cause = if listed { more.cause.clone() } else { "other causes".to_owned() };
        let failure = self.0.entry(cause.clone()).or_insert(Failure { cause, viewings: 0, ..more.clone() });
        failure.viewings = failure.viewings.saturating_add(more.viewings);
        failure.url = more.url.clone().min(std::mem::take(&mut failure.url));
    }

    /// The failures, the most common cause first.
    pub fn list(&self) -> Vec<Failure> {
        let mut failures: Vec<_> = self.0.values().cloned().collect();
        failures.sort_by_key(|failure| std::cmp::Reverse(failure.viewings));
        failures
    }
}

impl Mean {
    fn add(&mut self, value: Option<f64>) {
        if let Some(value) = value {
            (self.millionths, self.count) =
                (self.millionths.saturating_add((value * 1e6).round() as i128), self.count + 1);
        }
    }

    fn value(self) -> Option<f64> {
        (self.count > 0).then(|| rounded(self.millionths as f64 / self.count as f64 / 1e6))
    }
}
