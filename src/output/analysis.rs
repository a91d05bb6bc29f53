//! What `riffle analyze` prints.

use riffle_analyze::{Row, Summary};
use riffle_dash::ByteSize;
use riffle_dash::text::printable;

use super::{note, table};

/// What was read and recognised, the first bad lines, and the warnings.
pub(crate) fn notes(summary: &Summary) {
    summary.describe_input().iter().for_each(note);
    for (file, bad) in summary.first_bad_lines() {
        note(format_args!("warning: {}: line {}: {}", printable(file), bad.line, bad.cause));
    }
    summary.warnings.iter().for_each(|warning| note(format_args!("warning: {}", printable(warning))));
}

/// A table for each figure, with a line for each capacity and a column for each policy, and then what they mean.
pub(crate) fn tables(summary: &Summary) -> String {
    let policies = summary.policies();
    let curves: Vec<_> = policies.iter().map(|policy| summary.curve(policy)).collect();
    let figure = |title: &str, value: fn(&Row) -> f64| {
        let header = ["Capacity"].iter().chain(&policies).map(ToString::to_string).collect();
        let line = |place: usize| {
            let values = curves.iter().map(|curve| format!("{:.1}", value(curve[place])));
            [ByteSize(curves[0][place].capacity_bytes).to_string()].into_iter().chain(values).collect()
        };
        format!("\n {title}\n{}", table([header].into_iter().chain((0..curves[0].len()).map(line)), |_| true))
    };
    let findings: String = summary.describe_results().iter().map(|sentence| format!(" {sentence}\n")).collect();
    let origin = figure("Bytes from the origin (%)", |row| row.origin_byte_percent);
    format!("{origin}{}\n{findings}", figure("Requests that hit (%)", |row| row.hit_percent))
}
