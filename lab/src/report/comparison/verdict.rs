//! A study's result in a sentence.

use std::collections::BTreeMap;

use riffle_player::results::{Metric, Row};

use crate::study::{Comparison, Detail};

/// Says which policy is best among the rows of the same sweep point and rule, and how certain that is.
pub(super) fn headline(comparison: &Comparison) -> String {
    let rows: Vec<_> = comparison.rows().collect();
    let same_demand = |a: &(&Row, &Detail), b: &(&Row, &Detail)| {
        (a.1.combination.point, &a.0.abr) == (b.1.combination.point, &b.0.abr)
    };
    let qoe = |row: &Row| row.figures[Metric::Qoe].unwrap_or(f64::MIN);
    let contests = rows.chunk_by(same_demand).filter(|contest| contest.len() > 1);
    let winners: Vec<_> =
        contests.filter_map(|contest| contest.iter().rev().max_by(|a, b| qoe(a.0).total_cmp(&qoe(b.0)))).collect();
    let name = |row: &Row| row.policy.clone().unwrap_or_default();
    match (&winners[..], &rows[..]) {
        ([], []) => "No run has finished.".to_owned(),
        ([], [(row, _)]) => format!("{} has a QoE of {}.", name(row), row.shown(Metric::Qoe, false)),
        ([], [(row, _), ..]) => format!("{} in {} settings.", name(row), rows.len()),
        ([(row, detail)], _) => {
            format!("{} has the best QoE, {}{}.", name(row), row.shown(Metric::Qoe, false), margin(row, detail))
        }
        _ => {
            let mut wins = BTreeMap::<_, usize>::new();
            winners.iter().for_each(|(row, _)| *wins.entry(name(row)).or_default() += 1);
            let (best, count) = wins.into_iter().max_by_key(|(_, count)| *count).unwrap_or_default();
            format!("{best} has the best QoE in {count} of {} comparisons.", winners.len())
        }
    }
}

fn margin(row: &Row, detail: &Detail) -> String {
    let Some((versus, difference)) = detail.versus.as_ref().zip(detail.difference(row)) else { return String::new() };
    let doubt = match is_certain(&difference, Metric::Qoe) {
        Some(true) => "",
        Some(false) => ", which may be chance",
        None => ", in a single run",
    };
    format!(": {} against {}{doubt}", difference.shown(Metric::Qoe, true), versus.baseline)
}

/// Whether a difference's interval excludes zero, if it has one.
pub(super) fn is_certain(difference: &Row, metric: Metric) -> Option<bool> {
    Some(difference.figures[metric]?.abs() > difference.ci95?[metric]?)
}
