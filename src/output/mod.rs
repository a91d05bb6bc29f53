//! Results on standard output; everything else on standard error.

pub(crate) mod analysis;
pub(crate) mod manifest;
pub(crate) mod placement;

use std::fmt::Display;
use std::io::{self, Write};

use comfy_table::{CellAlignment, Table, presets};
use riffle_dash::text::printable;
use riffle_lab::Comparison;
use riffle_player::results::{Metric, Row, Summary, time_at_levels};

use crate::exit::{Failure, Outcome};

/// As many rules or runs as fit a narrow terminal.
const COLUMNS_PER_BLOCK: usize = 5;

const COMPARED: [Metric; 6] =
    [Metric::Qoe, Metric::Bitrate, Metric::Switches, Metric::RebufferPercent, Metric::HitPercent, Metric::OriginLoad];

/// A reader that has gone, as `head` does, is no error.
pub(crate) fn print(text: impl Display) -> Outcome {
    match write!(io::stdout(), "{text}").and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::failed(format_args!("cannot write the results: {error}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub(crate) fn warnings(summary: &Summary) {
    summary.warnings.iter().for_each(|warning| note(format_args!("warning: {}", printable(warning))));
}

/// A table without rules, in which the columns at `numeric` are flush right. The first row is the header.
pub(crate) fn table(rows: impl IntoIterator<Item = Vec<String>>, numeric: impl Fn(usize) -> bool) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .add_rows(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()));
    for (_, column) in table.column_iter_mut().enumerate().filter(|(position, _)| numeric(*position)) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt() + "\n"
}

/// A line for each combination, and then one for each of their paired differences from the baseline.
pub(crate) fn comparison_tables(comparison: &Comparison) -> String {
    let summary = &comparison.summary;
    let header = |first: String| [first].into_iter().chain(COMPARED.map(|metric| metric.title().to_owned())).collect();
    let line = |row: &Row, signed: bool| {
        [row.name(summary)].into_iter().chain(COMPARED.map(|metric| row.shown(metric, signed))).collect()
    };
    let mut text = table(
        [header(String::new())].into_iter().chain(summary.results.iter().map(|row| line(row, false))),
        |column| column > 0,
    );
    let differences: Vec<_> = comparison.differences().collect();
    if let Some((baseline, _)) = differences.first() {
        let at_operator = |(name, difference): (&str, Row)| {
            let mut line: Vec<String> = line(&difference, true);
            line[0] += &format!(" at {name}");
            line
        };
        let lines = differences
            .iter()
            .map(|(_, difference)| line(difference, true))
            .chain(comparison.differences_by_operator().map(at_operator));
        text += &format!(
            "\n{}",
            table([header(format!("Against {baseline}"))].into_iter().chain(lines), |column| column > 0)
        );
    }
    if summary.results.iter().any(|row| row.ci95.is_some()) {
        text += "\n ± is the 95% confidence interval over the runs. Differences are paired by seed.\n";
    }
    text
}

/// The rows of the summary side by side, so that it fits a terminal.
pub(crate) fn summary_table(summary: &Summary) -> String {
    let line = |title: &str, cell: &dyn Fn(&Row) -> String| {
        [title.to_owned()].into_iter().chain(summary.results.iter().map(cell)).collect()
    };
    let counts = [
        line("", &|row| row.name(summary)),
        line("Viewings", &|row| row.viewings.to_string()),
        line("Failed", &|row| row.failed_viewings.to_string()),
    ];
    let measured = Metric::all().filter(|metric| summary.results.iter().any(|row| row.figures[*metric].is_some()));
    let figures = measured.map(|metric| {
        line(metric.title(), &|row| row.figures[metric].map_or("-".to_owned(), |value| metric.format(value)))
    });
    let unstarted = summary
        .results
        .iter()
        .any(|row| row.unstarted_viewings > 0)
        .then(|| line("Never played", &|row| row.unstarted_viewings.to_string()));
    let levels = time_at_levels(summary.results.iter()).into_iter().map(|(title, cells)| [vec![title], cells].concat());
    let lines: Vec<Vec<String>> = counts.into_iter().chain(unstarted).chain(figures).chain(levels).collect();
    let block = |first: usize| {
        let cut = |line: &Vec<String>| {
            line[..1].iter().chain(line[first..].iter().take(COLUMNS_PER_BLOCK)).cloned().collect()
        };
        table(lines.iter().map(cut), |column| column > 0)
    };
    let overall = summary.runs.iter().filter_map(|run| {
        let name = run.label.as_ref().map(|label| format!(" in {}", printable(label))).unwrap_or_default();
        Some(format!(" Fairness across all rules{name}: {}\n", Metric::Fairness.format(run.fairness?)))
    });
    (1..=summary.results.len()).step_by(COLUMNS_PER_BLOCK).map(block).chain(overall).collect::<Vec<_>>().join("\n")
}
