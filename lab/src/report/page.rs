//! `report.html`: one file, with no script and nothing to load.

use std::path::{Path, PathBuf};

use minijinja::{Environment, Value, context};
use riffle_net::file::FileError;
use riffle_player::event::Event;
use riffle_player::results::{Folder, Metric, Row, Summary, Viewing, percentile};

use super::activity::Activity;
use super::chart::{line_chart, stairs};
use super::merge::{Merged, alone};
use super::sources::Sources;
use super::timeline::Timeline;
use super::verdict::verdict;

const PERCENTS: [f64; 5] = [5.0, 25.0, 50.0, 95.0, 99.0];
const DISTRIBUTED: [Metric; 6] =
    [Metric::Qoe, Metric::Bitrate, Metric::Switches, Metric::Startup, Metric::RebufferPercent, Metric::Latency];
/// Rows beyond this many are in the tables and curves, but get no timelines.
const MAX_TIMELINE_ROWS: usize = 8;

/// Draws the results in a folder, and returns the path of the page. `breaches` are the gates that the run failed.
pub fn draw(path: &Path, breaches: &[String]) -> Result<PathBuf, FileError> {
    let folder = Folder::open(path)?;
    let Merged { summary, viewings, .. } = alone(&folder)?;
    let (mut sources, mut activity, mut timelines) =
        (Sources::default(), Activity::default(), examples(&summary, &viewings));
    folder.read_events(|record| {
        activity.observe(&record);
        timelines
            .iter_mut()
            .filter(|timeline| timeline.viewing.id == record.id)
            .for_each(|timeline| timeline.observe(&record));
        if let Event::Segment(segment) | Event::Layer(segment) = &record.event {
            sources.count(record.id.run, segment);
        }
        Ok(())
    })?;

    let rows = &summary.results;
    let measured = |metric: &Metric| rows.iter().any(|row| row.figures[*metric].is_some());
    let mean = |metric: Metric| {
        (metric.title(), rows.iter().map(|row| shown(metric, row.figures[metric])).collect::<Vec<_>>())
    };
    let distribution = |metric: Metric| {
        let values: Vec<_> = rows.iter().map(|row| row.values(&viewings, metric)).collect();
        let percentiles: Vec<_> =
            values.iter().map(|values| PERCENTS.map(|percent| shown(metric, percentile(values, percent)))).collect();
        context! { chart => cdf(metric, &values), percentiles }
    };
    let runs = (0..).zip(&summary.runs).map(|(run, info)| {
        context! { name => info.label, bars => sources.bars(run), info }
    });
    let verdict = verdict(&summary, &viewings, breaches);
    let page = context! {
        headline => verdict.headline,
        verdict,
        names => rows.iter().map(|row| row.name(&summary)).collect::<Vec<_>>(),
        rows,
        means => Metric::all().filter(measured).map(mean).collect::<Vec<_>>(),
        levels => riffle_player::results::time_at_levels(rows.iter()),
        percents => PERCENTS.map(|percent| percent as u32),
        distributions => DISTRIBUTED.into_iter().filter(measured).map(distribution).collect::<Vec<_>>(),
        activity => (viewings.len() > 1).then(|| activity.charts(summary.runs.len() as u32)),
        servers => sources.servers(),
        runs => runs.collect::<Vec<_>>(),
        timelines => timelines.into_iter().map(Timeline::draw).collect::<Vec<_>>(),
    };
    write(path, include_str!("page.html"), page)
}

/// Fills a template in, as the report of the folder at `path`.
pub(super) fn write(path: &Path, template: &str, values: Value) -> Result<PathBuf, FileError> {
    let (file, mut templates) = (path.join(Folder::REPORT), Environment::new());
    // The names' endings turn on escaping.
    let html = templates
        .add_template("head.html", include_str!("head.html"))
        .and_then(|()| templates.render_named_str(Folder::REPORT, template, values));
    std::fs::write(&file, html.map_err(|error| FileError::new(&file, error))?)
        .map_err(|error| FileError::new(&file, error))?;
    Ok(file)
}

/// For each row, the viewings of median and of lowest QoE among those that fetched anything.
fn examples<'a>(summary: &Summary, viewings: &'a [Viewing]) -> Vec<Timeline<'a>> {
    let of_row = |row: &Row| {
        let mut ranked: Vec<_> =
            viewings.iter().filter(|viewing| row.covers(viewing) && viewing.segments > 0).collect();
        let qoe = |viewing: &Viewing| viewing.figures[Metric::Qoe].unwrap_or_default();
        ranked.sort_by(|a, b| qoe(a).total_cmp(&qoe(b)).then(a.id.cmp(&b.id)));
        let chosen = match ranked[..] {
            [] => vec![],
            [only] => vec![("the viewing", only)],
            [worst, ..] => vec![("a typical viewing", ranked[ranked.len() / 2]), ("the worst viewing", worst)],
        };
        let name = row.name(summary);
        chosen.into_iter().map(move |(role, viewing)| Timeline::new(format!("{name}: {role}"), viewing))
    };
    summary.results.iter().take(MAX_TIMELINE_ROWS).flat_map(of_row).collect()
}

fn cdf(metric: Metric, sorted: &[Vec<f64>]) -> String {
    let curve = |values: &Vec<f64>| {
        let shares = (1..).map(|rank| f64::from(rank) * 100.0 / values.len() as f64);
        stairs(values.first().map(|lowest| (*lowest, 0.0)).into_iter().chain(values.iter().copied().zip(shares)))
    };
    line_chart(metric.title(), "", &sorted.iter().map(curve).collect::<Vec<_>>(), &[])
}

fn shown(metric: Metric, value: Option<f64>) -> String {
    value.map_or_else(|| "–".to_owned(), |value| metric.format(value))
}
