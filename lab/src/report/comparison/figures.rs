//! One metric with its intervals: as bars to compare policies, and as curves over a sweep.

use riffle_dash::Bitrate;
use riffle_player::results::{Metric, Row};

use crate::report::chart::{self, Axis, Series, Stop, TOP, WIDTH, line_chart};
use crate::report::svg::{Anchor, CHARACTER_WIDTH, Svg, series_colour};
use crate::study::Point;

const BAR_PITCH: f64 = 20.0;
const MAX_NAME: usize = 28;

/// A row, with the name and colour by which it is shown.
pub(super) struct Entry<'a> {
    pub(super) name: String,
    pub(super) colour: usize,
    pub(super) row: &'a Row,
}

pub(super) struct Curve<'a> {
    pub(super) name: String,
    pub(super) colour: usize,
    pub(super) dash: usize,
    /// Each row, after the index of its value in the sweep.
    pub(super) rows: Vec<(usize, &'a Row)>,
}

pub(super) fn bars(metric: Metric, entries: &[Entry<'_>]) -> String {
    let names: Vec<String> = entries.iter().map(|entry| entry.name.chars().take(MAX_NAME).collect()).collect();
    let left = 8.0 + CHARACTER_WIDTH * names.iter().map(|name| name.chars().count()).max().unwrap_or(0) as f64;
    let (length, bottom) = (WIDTH - left - 84.0, TOP + BAR_PITCH * entries.len() as f64);
    let axis = Axis::around(entries.iter().filter_map(|entry| interval(entry.row, metric)).flatten());
    let (x, mut svg) = (|value| left + axis.place(value, length), Svg::new(metric.title(), WIDTH));
    for tick in axis.ticks(x) {
        svg.grid_line((tick.at, TOP), (tick.at, bottom));
        svg.text((tick.at, bottom + 13.0), Anchor::Middle, &tick.label);
    }
    for (place, (entry, name)) in entries.iter().zip(names).enumerate() {
        let middle = TOP + BAR_PITCH * (place as f64 + 0.5);
        svg.text((left - 6.0, middle + 4.0), Anchor::End, &name);
        svg.text((WIDTH, middle + 4.0), Anchor::End, &entry.row.shown(metric, false));
        let Some([low, mean, high]) = interval(entry.row, metric).map(|values| values.map(x)) else { continue };
        svg.rect(
            (mean.min(x(0.0)), middle - 7.0),
            ((mean - x(0.0)).abs(), 14.0),
            series_colour(entry.colour),
            &entry.name,
        );
        svg.line(&[(low, middle), (high, middle)], "currentColor", 1.5, 0);
    }
    svg.finish(bottom + 20.0)
}

/// `values` are those of the swept `key`. Quantities stand at their own distances, and anything else evenly.
pub(super) fn curves(metric: Metric, key: &str, values: &[&str], curves: &[Curve<'_>]) -> String {
    let positions: Vec<_> = values
        .iter()
        .map(|value| quantity(value))
        .collect::<Option<_>>()
        .unwrap_or_else(|| (0..values.len()).map(|place| place as f64).collect());
    let stops: Vec<_> = positions.into_iter().zip(values).map(|(at, label)| Stop { at, label }).collect();
    let series = |Curve { name, colour, dash, rows }: &Curve<'_>| {
        let points = rows.iter().filter_map(|(place, row)| Some((*place, interval(row, metric)?))).collect();
        Series { name: name.clone(), colour: *colour, dash: *dash, points }
    };
    chart::curves(metric.title(), key, &stops, &curves.iter().map(series).collect::<Vec<_>>())
}

/// The reward of each episode of a training.
pub(super) fn learning(title: &str, points: &[(u32, f64)]) -> String {
    let line = points.iter().map(|&(episodes, reward)| (episodes.into(), reward)).collect();
    line_chart(title, "episodes", &[line], &[])
}

/// The mean between the ends of its interval. Only QoE can be negative.
fn interval(row: &Row, metric: Metric) -> Option<[f64; 3]> {
    let (mean, half) = (row.figures[metric]?, row.ci95.and_then(|ci95| ci95[metric]).unwrap_or(0.0));
    Some([if metric == Metric::Qoe { mean - half } else { (mean - half).max(0.0) }, mean, mean + half])
}

/// A number, or a size or a rate with its unit. `5m` could be either of those or a time, and stands evenly.
fn quantity(text: &str) -> Option<f64> {
    let with_unit =
        || text.parse::<riffle_dash::ByteSize>().ok().filter(|_| !text.ends_with('m')).map(|size| size.0 as f64);
    text.trim_end_matches('%').parse().ok().filter(|number: &f64| number.is_finite()).or_else(with_unit)
}

/// A bitrate class as it is labelled in every figure.
pub(super) fn class_name(point: &Point, class: usize) -> String {
    format!("{}bit/s", Bitrate::from_kbps(point.classes_kbps[class]))
}
