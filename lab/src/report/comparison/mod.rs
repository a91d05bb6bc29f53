//! The lab's `report.html`, and its plots as files of their own.

mod figures;
mod map;
mod turns;
mod verdict;

use std::fs;
use std::path::{Path, PathBuf};

use minijinja::{Value, context};
use riffle_dash::ByteSize;
use riffle_net::file::FileError;
use riffle_player::results::{Metric, Row};

use self::figures::{Curve, Entry};
use super::page;
use crate::study::{Comparison, Detail, Point};

const PLOTS: &str = "plots";
const PLOTTED: [Metric; 8] = [
    Metric::Qoe,
    Metric::Bitrate,
    Metric::Switches,
    Metric::RebufferPercent,
    Metric::HitPercent,
    Metric::OriginLoad,
    Metric::Throughput,
    Metric::AccessTime,
];
const BY_EDGE: [Metric; 5] =
    [Metric::Qoe, Metric::Bitrate, Metric::RebufferPercent, Metric::SmoothPercent, Metric::HitPercent];
/// Beyond these, the page would be too large to use. `summary.json` has everything.
const MAX_CURVES: usize = 24;
const MAX_POINTS: usize = 40;
const MAX_DETAILED_ROWS: usize = 60;
const MAX_LISTED: usize = 100;

struct Drawing<'a> {
    comparison: &'a Comparison,
    /// The policies in the order of their colours.
    policies: Vec<&'a str>,
    /// Each plot's file name and SVG.
    plots: Vec<(String, String)>,
    detailed_rows: usize,
}

/// Draws a comparison into the folder `out`, and returns the path of the page. `breaches` are the gates that it failed.
pub fn draw_comparison(comparison: &Comparison, out: &Path, breaches: &[String]) -> Result<PathBuf, FileError> {
    let (summary, plan) = (&comparison.summary, &comparison.plan);
    let policies = distinct(plan.points.iter().flat_map(|point| &point.policies).map(String::as_str));
    let mut drawing = Drawing { comparison, policies, plots: Vec::new(), detailed_rows: 0 };
    let keys = distinct(plan.points.iter().flat_map(|point| &point.swept).map(|(key, _)| key.as_str()));
    let failures =
        summary.failures.iter().map(|failure| format!("{} viewings failed: {}", failure.viewings, failure.cause));
    let faults: Vec<_> = breaches.iter().cloned().chain(failures).collect();
    let values = context! {
        headline => verdict::headline(comparison),
        tone => if !faults.is_empty() { "bad" } else if summary.warnings.is_empty() { "good" } else { "mixed" },
        faults,
        warnings => summary.warnings,
        sweeps => keys.into_iter().map(|key| drawing.sweep(key)).collect::<Vec<_>>(),
        points => (0..plan.points.len().min(MAX_POINTS)).filter_map(|point| drawing.point(point)).collect::<Vec<_>>(),
        points_left_out => plan.points.len().saturating_sub(MAX_POINTS),
        sources => plan.sources,
    };
    save_plots(&out.join(PLOTS), &drawing.plots).map_err(|error| FileError::new(&out.join(PLOTS), error))?;
    page::write(out, include_str!("page.html"), values)
}

impl<'a> Drawing<'a> {
    /// A curve for each policy, rule and choice of the other swept values.
    fn sweep(&mut self, key: &str) -> Value {
        let points = &self.comparison.plan.points;
        let value_at =
            |point: &'a Point| point.swept.iter().find(|(own, _)| own == key).map(|(_, value)| value.as_str());
        let (values, mut curves) = (distinct(points.iter().filter_map(value_at)), Vec::<Curve<'_>>::new());
        for (row, detail) in self.comparison.rows() {
            let point = &points[detail.combination.point];
            let Some(place) = values.iter().position(|value| Some(*value) == value_at(point)) else { continue };
            let others =
                point.swept.iter().filter(|(own, _)| own != key).map(|(key, value)| format!(", {key}={value}"));
            let Entry { name, colour, .. } = self.entry(point, row);
            let name = name + &others.collect::<String>();
            match curves.iter().position(|curve| curve.name == name) {
                Some(known) => curves[known].rows.push((place, row)),
                None if curves.len() < MAX_CURVES => {
                    let dash = curves.iter().filter(|curve| curve.colour % 8 == colour % 8).count();
                    curves.push(Curve { name, colour, dash, rows: vec![(place, row)] });
                }
                None => {}
            }
        }
        let plots = PLOTTED
            .map(|metric| self.keep(&["sweep", key, metric.name()], figures::curves(metric, key, &values, &curves)));
        context! { key, plots }
    }

    fn point(&mut self, number: usize) -> Option<Value> {
        let point = &self.comparison.plan.points[number];
        let rows: Vec<_> = self.comparison.rows().filter(|(_, detail)| detail.combination.point == number).collect();
        let (entries, label) = (rows.iter().map(|(row, _)| self.entry(point, row)).collect::<Vec<_>>(), point.label());
        let differences: Vec<_> = rows.iter().map(|(row, detail)| detail.difference(row)).collect();
        let line = |metric: Metric| {
            let cell = |((row, _), difference): (&(&Row, _), &Option<Row>)| cell(metric, row, difference.as_ref());
            (metric.title(), rows.iter().zip(&differences).map(cell).collect::<Vec<_>>())
        };
        let measured = Metric::all().filter(|metric| rows.iter().any(|(row, _)| row.figures[*metric].is_some()));
        let shown = rows.len().min(MAX_DETAILED_ROWS - self.detailed_rows);
        self.detailed_rows += shown;
        (!rows.is_empty()).then(|| context! {
            point,
            label,
            viewers => point.nodes.iter().map(|node| node.viewers as f64).sum::<f64>() as u64,
            classes => (0..point.classes_kbps.len()).map(|class| figures::class_name(point, class)).collect::<Vec<_>>(),
            columns => entries.iter().map(|entry| context! { name => entry.name, colour => entry.colour % 8, row => entry.row }).collect::<Vec<_>>(),
            solvers => entries.iter().zip(&rows).filter_map(|(entry, (_, detail))| Some((&entry.name, detail.solver.as_ref()?))).collect::<Vec<_>>(),
            programs => distinct(rows.iter().filter_map(|(_, detail)| detail.program.as_deref())),
            learning => point.rules.iter().zip(&point.learning_curves).map(|(rule, curve)| self.keep(&["learning", &label, rule], figures::learning(&format!("Reward of an episode, with {rule}"), curve))).collect::<Vec<_>>(),
            lines => measured.map(line).collect::<Vec<_>>(),
            levels => riffle_player::results::time_at_levels(rows.iter().map(|(row, _)| *row)),
            edges => entries.iter().zip(&rows).take(shown).flat_map(|(entry, (row, detail))| edges(&entry.name, row, detail)).collect::<Vec<_>>(),
            by_edge => BY_EDGE.map(Metric::title),
            bars => PLOTTED.map(|metric| self.keep(&["compare", &label, metric.name()], figures::bars(metric, &entries))),
            details => entries.iter().zip(&rows).take(shown).map(|(entry, (_, detail))| self.detail(point, &entry.name, detail)).collect::<Vec<_>>(),
        })
    }

    fn detail(&mut self, point: &Point, name: &str, detail: &Detail) -> Value {
        let percent = |percent: Option<f64>| percent.map_or("–".to_owned(), |percent| format!("{percent:.1}"));
        let routers = detail.nodes.iter().take(MAX_LISTED).map(|router| context! {
            name => router.name,
            held => format!("{} of {}", ByteSize(router.all.held_bytes), ByteSize(router.capacity_bytes)),
            over_time => router.held.map(|held| format!("mean {}, peak {}", ByteSize(held.mean_bytes), ByteSize(held.peak_bytes))),
            hits => [&router.all].into_iter().chain(&router.bitrates).map(|class| percent(class.hit_percent)).collect::<Vec<_>>(),
        });
        let mut links: Vec<_> = detail.links.iter().collect();
        links.sort_by(|a, b| b.percent.total_cmp(&a.percent));
        links.truncate(MAX_LISTED);
        context! {
            name,
            map => map::draw(name, point, detail).map(|map| self.keep(&["topology", &point.label(), name], map)),
            turns => self.keep(&["switches", &point.label(), name], turns::draw(name, point, detail)),
            routers => routers.collect::<Vec<_>>(),
            links,
        }
    }

    fn entry<'r>(&self, point: &Point, row: &'r Row) -> Entry<'r> {
        let policy = row.policy.as_deref().unwrap_or_default();
        let name = if point.rules.len() > 1 { format!("{policy}, {}", row.abr) } else { policy.to_owned() };
        Entry { name, colour: self.policies.iter().position(|known| *known == policy).unwrap_or(0), row }
    }

    /// Notes a plot for saving under a name made of `parts`, and returns it for the page.
    fn keep(&mut self, parts: &[&str], svg: String) -> Value {
        let words = parts.iter().flat_map(|part| part.split(|c: char| !c.is_ascii_alphanumeric() && !"._".contains(c)));
        let mut name: String =
            words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-").chars().take(200).collect();
        if self.plots.iter().any(|(other, _)| other.eq_ignore_ascii_case(&name)) {
            name += &format!("-{}", self.plots.len());
        }
        self.plots.push((name, svg.clone()));
        Value::from_safe_string(svg)
    }
}

fn cell(metric: Metric, row: &Row, difference: Option<&Row>) -> Value {
    context! {
        mean => row.shown(metric, false),
        difference => difference.map(|difference| difference.shown(metric, true)),
        certain => difference.and_then(|difference| verdict::is_certain(difference, metric)),
    }
}

fn edges(name: &str, row: &Row, detail: &Detail) -> Vec<(String, [Value; BY_EDGE.len()])> {
    let line = |(edge, own, difference): (&str, Row, Option<Row>)| {
        (format!("{name} at {edge}"), BY_EDGE.map(|metric| cell(metric, &own, difference.as_ref())))
    };
    detail.by_edge(row).map(line).collect()
}

/// Writes the plots, after removing those of an earlier study, which would be taken for this one's.
fn save_plots(folder: &Path, plots: &[(String, String)]) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    let is_ours = |name: &str| {
        name.ends_with(".svg")
            && ["sweep-", "compare-", "topology-", "switches-", "learning-"].iter().any(|kind| name.starts_with(kind))
    };
    folder
        .read_dir()?
        .flatten()
        .filter(|old| is_ours(&old.file_name().to_string_lossy()))
        .try_for_each(|old| fs::remove_file(old.path()))?;
    plots.iter().try_for_each(|(name, svg)| fs::write(folder.join(format!("{name}.svg")), svg))
}

/// The names without repeats, in the order of their first occurrence.
fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|name| seen.insert(*name)).collect()
}
