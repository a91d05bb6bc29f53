//! Line charts, worked out to coordinates. The template draws them as SVG.

use serde::Serialize;

const WIDTH: f64 = 400.0;
const HEIGHT: f64 = 150.0;
/// More points than this would not show, so the page's size does not follow the run's.
const MAX_POINTS: usize = 800;

pub(super) type Point = (f64, f64);

#[derive(Serialize)]
pub(super) struct Chart {
    title: String,
    x_label: &'static str,
    x_ticks: Vec<Tick>,
    y_ticks: Vec<Tick>,
    /// SVG path data, in the order of the colours.
    lines: Vec<String>,
    /// The left edge and width of each shaded stretch.
    bands: Vec<(f64, f64)>,
}

#[derive(Serialize)]
pub(super) struct Tick {
    pub(super) at: f64,
    pub(super) label: String,
}

pub(super) struct Axis {
    low: f64,
    high: f64,
    step: f64,
}

impl Chart {
    /// Both axes include zero. `bands` are stretches of the x axis.
    pub(super) fn new(title: &str, x_label: &'static str, series: &[Vec<Point>], bands: &[(f64, f64)]) -> Self {
        let points = || series.iter().flatten();
        let x_axis = Axis::around(points().map(|point| point.0).chain(bands.iter().map(|band| band.1)));
        let y_axis = Axis::around(points().map(|point| point.1));
        let (x, y) = (|value| x_axis.place(value, WIDTH), |value| HEIGHT - y_axis.place(value, HEIGHT));
        let path = |line: &Vec<Point>| {
            thinned(line).map(|point| format!("{:.1},{:.1}", x(point.0), y(point.1))).collect::<Vec<_>>().join(" ")
        };
        let mut shaded: Vec<_> =
            bands.iter().map(|band| (x(band.0).floor(), (x(band.1) - x(band.0)).max(1.0))).collect();
        shaded.dedup_by(|next, kept| next.0 + next.1 <= kept.0 + kept.1);
        Self {
            title: title.to_owned(),
            x_label,
            x_ticks: x_axis.ticks(x),
            y_ticks: y_axis.ticks(y),
            lines: series.iter().map(path).collect(),
            bands: shaded,
        }
    }
}

/// The corners of a line that holds each value until the next.
pub(super) fn stairs(points: impl IntoIterator<Item = Point>) -> Vec<Point> {
    let mut corners: Vec<Point> = Vec::new();
    for (x, y) in points {
        corners.extend(corners.last().filter(|last| last.1 != y).map(|last| (x, last.1)));
        corners.push((x, y));
    }
    corners
}

/// Keeps the lowest and highest point of each stretch, so that spikes survive.
fn thinned(line: &[Point]) -> impl Iterator<Item = &Point> {
    line.chunks(line.len().div_ceil(MAX_POINTS / 2).max(1)).flat_map(|stretch| {
        let by_height = |a: &usize, b: &usize| stretch[*a].1.total_cmp(&stretch[*b].1);
        let extremes = [(0..stretch.len()).min_by(by_height), (0..stretch.len()).max_by(by_height)];
        stretch
            .iter()
            .enumerate()
            .filter(move |(position, _)| extremes.contains(&Some(*position)))
            .map(|(_, point)| point)
    })
}

impl Axis {
    pub(super) fn around(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values.fold((0f64, 0f64), |(low, high), value| (low.min(value), high.max(value)));
        let high = if high > low { high } else { low + 1.0 };
        let unit = 10f64.powf(((high - low) / 5.0).log10().floor());
        let step = [1.0, 2.0, 5.0]
            .into_iter()
            .map(|factor| factor * unit)
            .find(|step| (high - low) / step <= 5.0)
            .unwrap_or(10.0 * unit);
        Self { low: (low / step).floor() * step, high: (high / step).ceil() * step, step }
    }

    pub(super) fn place(&self, value: f64, length: f64) -> f64 {
        ((value - self.low) / (self.high - self.low) * length * 10.0).round() / 10.0
    }

    pub(super) fn ticks(&self, place: impl Fn(f64) -> f64) -> Vec<Tick> {
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        let values = (0..=((self.high - self.low) / self.step).round().min(10.0) as u32)
            .map(|n| self.low + f64::from(n) * self.step);
        values.map(|value| Tick { at: place(value), label: format!("{:.decimals$}", value + 0.0) }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_is_thinned_but_keeps_its_spike() {
        let line: Vec<_> = (0..100_000).map(|x| (f64::from(x), if x == 31_337 { 8.0 } else { -1.0 })).collect();
        let chart = Chart::new("", "", &[line], &[]);
        assert!(chart.lines[0].split(' ').count() <= MAX_POINTS && chart.lines[0].contains("125.3,0.0"));
        assert_eq!(
            chart.y_ticks.iter().map(|tick| tick.label.as_str()).collect::<Vec<_>>(),
            ["-2", "0", "2", "4", "6", "8"]
        );
    }
}
