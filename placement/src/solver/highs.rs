//! The exact model, solved by HiGHS.

use std::time::Duration;

use highs::{RowProblem, Sense};

use super::embedded;
use super::linear::Linear;
use super::problem::Problem;
use super::solution::{Effort, Solution};

const METHOD: &str = "HiGHS, keeping the capacities";
const METHOD_WITH_POPULARITY: &str = "HiGHS, keeping the capacities and the popularity constraint";

/// If HiGHS finds no placement in time, the embedded planner's stands in, under its own name.
pub(super) fn solve(problem: &Problem, effort: Effort, time_limit: Duration) -> Solution {
    let (linear, mut programme) = (Linear::new(problem), RowProblem::default());
    // Its tolerances are absolute, so gains and rows are scaled to about 1.
    let scale = 1.0 / linear.columns.iter().map(|column| column.gain.abs()).fold(f64::MIN_POSITIVE, f64::max);
    let columns: Vec<_> = linear
        .columns
        .iter()
        .map(|column| programme.add_column_with_integrality(scale * column.gain, 0.0..=1.0, column.is_whole))
        .collect();
    for (terms, most) in &linear.rows {
        let unit = terms.iter().map(|(_, factor)| factor.abs()).fold(f64::MAX, f64::min);
        programme.add_row(..=most / unit, terms.iter().map(|(column, factor)| (columns[*column], factor / unit)));
    }
    let solved = programme.try_optimise(Sense::Maximise).ok().and_then(|mut model| {
        model.make_quiet();
        model.set_option("time_limit", time_limit.as_secs_f64());
        model.set_option("mip_rel_gap", if effort == Effort::Round { 0.01 } else { 1e-4 });
        model.try_solve().ok()
    });
    let Some(solved) = solved.filter(|solved| !linear.holds.is_empty() && solved.mip_gap().is_finite()) else {
        return embedded::solve(problem, effort, None);
    };
    let (values, mut holders, mut room) =
        (solved.get_solution(), vec![Vec::new(); problem.items.len()], problem.capacities.clone());
    for ((item, node), _) in linear.holds.iter().filter(|(_, column)| values.columns()[**column] > 0.5) {
        // A row may be over by its tolerance, and a node may not.
        if let Some(left) = room[*node].checked_sub(problem.items[*item].size) {
            room[*node] = left;
            holders[*item].push(*node);
        }
    }
    let bound =
        problem.objective_at((solved.objective_value() / scale * (1.0 + solved.mip_gap())).max(problem.gain(&holders)));
    let method = if problem.by_popularity { METHOD_WITH_POPULARITY } else { METHOD };
    Solution { objective: problem.objective(&holders), bound, method, holders, prices: Vec::new() }
}
