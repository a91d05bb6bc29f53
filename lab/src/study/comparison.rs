//! The trials of a study, brought together as a row for each combination.

use std::collections::BTreeMap;

use riffle_placement::layered::Method;
use riffle_player::results::{Failure, Failures, Row, RunInfo, Summary, rounded};
use serde::Serialize;

use super::detail::Detail;
use super::plan::{Combination, Plan};
use super::statistics::estimate;
use crate::trial::Outcome;

const MAX_WARNINGS: usize = 20;

/// The results of a study, or of as much of it as has run.
pub struct Comparison {
    /// A row for each combination, with the means over its runs.
    pub summary: Summary,
    /// The detail of each row of the summary.
    pub(crate) details: Vec<Detail>,
    pub(crate) plan: Plan,
    /// The trials' outcomes, in the order of the trials' numbers.
    pub(super) outcomes: Vec<Outcome>,
}

impl Comparison {
    /// Each outcome is of a trial of the plan.
    pub(super) fn new(plan: Plan, mut info: RunInfo, mut outcomes: Vec<Outcome>) -> Self {
        outcomes.sort_by_key(|outcome| outcome.run);
        let (trials, mut groups) = (plan.trials().collect::<Vec<_>>(), BTreeMap::<Combination, Vec<_>>::new());
        outcomes.iter().for_each(|outcome| groups.entry(trials[outcome.run as usize].0).or_default().push(outcome));
        let (mut rows, mut details, mut failures, mut warnings) =
            (Vec::new(), Vec::new(), Failures::default(), Vec::new());
        for (combination, runs) in &groups {
            let point = &plan.points[combination.point];
            let baseline =
                point.policies.iter().position(|name| *name == point.baseline).filter(|own| *own != combination.policy);
            let baseline = baseline.and_then(|policy| groups.get(&Combination { policy, ..*combination }));
            details.push(Detail::new(*combination, point, runs, baseline.map_or(&[], Vec::as_slice)));
            let (mut row, policy) = (mean_of(runs), &point.policies[combination.policy]);
            row.label = (!point.swept.is_empty()).then(|| format!("{policy}, {}", point.label()));
            runs.iter().flat_map(|run| &run.failures).for_each(|failure| failures.add(failure));
            let doubted: Vec<_> = runs.iter().filter(|run| !run.warnings.is_empty()).collect();
            let name = format!("{}, {}", row.label.as_ref().unwrap_or(policy), row.abr);
            warnings.extend(doubted.first().map(|run| {
                format!("{name}, in {} of {} runs: {}", doubted.len(), runs.len(), run.warnings.join("; and "))
            }));
            rows.push(row);
        }
        info.players = plan
            .points
            .iter()
            .map(|point| point.nodes.iter().map(|node| node.viewers as u32).fold(0, u32::saturating_add))
            .max()
            .unwrap_or(0);
        let mut summary = Summary::new(rows, failures.list(), vec![info]);
        summary.warnings.extend(warnings.into_iter().take(MAX_WARNINGS));
        Self { summary, details, plan, outcomes }
    }

    /// The document that `--json` prints and `summary.json` holds, with a line end.
    pub fn to_json(&self) -> String {
        #[derive(Serialize)]
        struct Document<'a> {
            schema: u32,
            results: Vec<FullRow<'a>>,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            failures: &'a [Failure],
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            warnings: &'a [String],
            runs: &'a [RunInfo],
            scenario: &'a Plan,
        }
        #[derive(Serialize)]
        struct FullRow<'a> {
            #[serde(flatten)]
            row: &'a Row,
            #[serde(flatten)]
            detail: &'a Detail,
        }
        let Summary { schema, failures, warnings, runs, .. } = &self.summary;
        let results = self.rows().map(|(row, detail)| FullRow { row, detail }).collect();
        let document = Document { schema: *schema, results, failures, warnings, runs, scenario: &self.plan };
        serde_json::to_string_pretty(&document).expect("every key is a string") + "\n"
    }

    /// For each row that has a baseline, the name of that and a row of the paired differences from it.
    pub fn differences(&self) -> impl Iterator<Item = (&str, Row)> {
        self.rows()
            .filter_map(|(row, detail)| Some((detail.versus.as_ref()?.baseline.as_str(), detail.difference(row)?)))
    }

    /// The paired differences for each operator's viewers, with the operator's name, under the policies that cooperate.
    pub fn differences_by_operator(&self) -> impl Iterator<Item = (&str, Row)> {
        let cooperates = |row: &Row| row.policy.as_deref().and_then(Method::of).is_some_and(Method::cooperates);
        let edges = self.rows().filter(move |(row, _)| cooperates(row)).flat_map(|(row, detail)| detail.by_edge(row));
        edges.filter_map(|(name, _, difference)| Some((name, difference?)))
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = (&Row, &Detail)> {
        self.summary.results.iter().zip(&self.details)
    }
}

fn mean_of(runs: &[&Outcome]) -> Row {
    let (mut row, sum) = (runs[0].means.clone(), |count: fn(&Row) -> u64| {
        runs.iter().map(|run| count(&run.means)).fold(0, u64::saturating_add)
    });
    (row.figures, row.ci95) = estimate(&runs.iter().map(|run| run.means.figures).collect::<Vec<_>>());
    (row.runs, row.viewings) = (runs.len() as u32, sum(|row| row.viewings));
    (row.failed_viewings, row.unstarted_viewings) = (sum(|row| row.failed_viewings), sum(|row| row.unstarted_viewings));
    let levels = runs.iter().map(|run| run.means.level_percent.len()).max().unwrap_or(0);
    let at_level = |level: usize| runs.iter().filter_map(|run| run.means.level_percent.get(level)).sum::<f64>();
    row.level_percent = (0..levels).map(|level| rounded(at_level(level) / runs.len() as f64)).collect();
    row
}
