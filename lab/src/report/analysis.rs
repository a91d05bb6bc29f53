//! The report of `riffle analyze`: each policy's figures against the size of the cache.

use std::fs;
use std::path::{Path, PathBuf};

use minijinja::context;
use riffle_analyze::{Row, Summary};
use riffle_dash::ByteSize;
use riffle_net::file::FileError;
use riffle_player::results::Folder;

use super::chart::{Series, Stop, curves};
use super::page::write;

const SUMMARY: &str = "summary.json";
/// The page lists no more logs than this.
const MAX_LOGS: usize = 20;

/// Makes the folder. One with the results of viewings is refused, as their summary would be lost.
pub fn prepare_for_analysis(folder: &Path) -> Result<(), FileError> {
    if Folder::open(folder).is_ok() {
        return Err(FileError::new(folder, "a run has its results here; give the analysis a folder of its own"));
    }
    fs::create_dir_all(folder).map_err(|error| FileError::new(folder, error))
}

/// Writes the summary and the page into a folder, and returns the path of the page.
pub fn draw_analysis(folder: &Path, summary: &Summary) -> Result<PathBuf, FileError> {
    let file = folder.join(SUMMARY);
    fs::write(&file, summary.to_json()).map_err(|error| FileError::new(&file, error))?;

    let policies = summary.policies();
    let rows: Vec<_> = policies.iter().map(|policy| summary.curve(policy)).collect();
    let capacities: Vec<_> = rows.first().into_iter().flatten().map(|row| ByteSize(row.capacity_bytes)).collect();
    let labels: Vec<_> = capacities.iter().map(ToString::to_string).collect();
    let stop = |(size, label): (&ByteSize, _)| Stop { at: (size.0.max(1) as f64).ln(), label };
    let stops: Vec<_> = capacities.iter().zip(labels.iter().map(String::as_str)).map(stop).collect();
    let figure = |title: &str, value: fn(&Row) -> f64| {
        let series = |(colour, rows): (usize, &[&Row]), dash| Series {
            name: rows[0].policy.to_owned(),
            colour,
            dash,
            points: rows.iter().map(|row| [value(row); 3]).enumerate().collect(),
        };
        let mut lines: Vec<_> = rows.iter().map(Vec::as_slice).enumerate().map(|own| series(own, 0)).collect();
        lines.push(series((rows.len(), &vec![&summary.unlimited; stops.len()]), 2));
        let values = |place: usize| rows.iter().map(|rows| format!("{:.1}", value(rows[place]))).collect::<Vec<_>>();
        context! {
            chart => curves(title, "capacity (logarithmic)", &stops, &lines),
            lines => labels.iter().zip((0..).map(values)).collect::<Vec<_>>(),
        }
    };
    let findings = summary.describe_results();
    let is_doubtful = !summary.warnings.is_empty() || summary.traffic.bad_lines > 0;
    let page = context! {
        headline => findings[0],
        details => findings[1..],
        tone => if is_doubtful { "mixed" } else { "good" },
        policies,
        figures => [
            figure("Bytes from the origin (%)", |row| row.origin_byte_percent),
            figure("Requests that hit (%)", |row| row.hit_percent),
        ],
        input => summary.describe_input(),
        warnings => summary.warnings,
        bad_lines => summary.first_bad_lines().collect::<Vec<_>>(),
        logs => summary.logs.iter().take(MAX_LOGS).collect::<Vec<_>>(),
        further_logs => summary.logs.len().saturating_sub(MAX_LOGS),
    };
    write(folder, include_str!("analysis.html"), page)
}
