//! Axes, grids and line charts.

use super::svg::{Anchor, CHARACTER_WIDTH, SOFT, Svg, series_colour};

/// The width of a chart with its labels.
pub(super) const WIDTH: f64 = 460.0;
/// The room above the plot, for the title.
pub(super) const TOP: f64 = 28.0;
pub(super) const PLOT_HEIGHT: f64 = 160.0;
const LEFT: f64 = 48.0;
const PLOT_WIDTH: f64 = WIDTH - LEFT - 20.0;
/// More points than this would not show, so the page's size does not follow the run's.
const MAX_POINTS: usize = 800;

pub(super) type Point = (f64, f64);

pub(super) struct Tick {
    pub(super) at: f64,
    pub(super) label: String,
}

/// A value on the x axis at which every curve was measured.
pub(super) struct Stop<'a> {
    pub(super) at: f64,
    pub(super) label: &'a str,
}

pub(super) struct Series {
    pub(super) name: String,
    pub(super) colour: usize,
    pub(super) dash: usize,
    /// The index of a stop, and the value there between the ends of its interval.
    pub(super) points: Vec<(usize, [f64; 3])>,
}

pub(super) struct Axis {
    low: f64,
    high: f64,
    step: f64,
}

/// Draws a line for each series, as SVG. Both axes include zero. `stalls` are stretches of the x axis to shade.
pub(super) fn line_chart(title: &str, x_label: &str, series: &[Vec<Point>], stalls: &[(f64, f64)]) -> String {
    let points = || series.iter().flatten();
    let x_axis = Axis::around(points().map(|point| point.0).chain(stalls.iter().map(|stall| stall.1)));
    let y_axis = Axis::around(points().map(|point| point.1));
    let bottom = TOP + PLOT_HEIGHT;
    let x = |value| LEFT + x_axis.place(value, PLOT_WIDTH);
    let y = |value| bottom - y_axis.place(value, PLOT_HEIGHT);

    let mut svg = Svg::new(title, WIDTH);
    let mut bands: Vec<_> =
        stalls.iter().map(|&(start, end)| (x(start).floor(), (x(end) - x(start)).max(1.0))).collect();
    bands.dedup_by(|next, kept| next.0 + next.1 <= kept.0 + kept.1);
    for (left, width) in bands {
        svg.stall((left, TOP), (width, PLOT_HEIGHT));
    }
    grid(&mut svg, y_axis.ticks(y), LEFT, LEFT + PLOT_WIDTH);
    for tick in x_axis.ticks(x) {
        svg.text((tick.at, bottom + 16.0), Anchor::Middle, &tick.label);
    }
    for (number, line) in series.iter().enumerate() {
        let spots: Vec<_> = thinned(line).map(|point| (x(point.0), y(point.1))).collect();
        svg.line(&spots, series_colour(number), 1.8, 0);
    }
    if x_label.is_empty() {
        return svg.finish(bottom + 24.0);
    }
    svg.text((LEFT + PLOT_WIDTH / 2.0, bottom + 31.0), Anchor::Middle, x_label);
    svg.finish(bottom + 40.0)
}

/// Draws a curve with dots and intervals for each series, and a key.
pub(super) fn curves(title: &str, x_label: &str, stops: &[Stop<'_>], series: &[Series]) -> String {
    let (left, right, bottom) = (LEFT, WIDTH - 30.0, TOP + PLOT_HEIGHT);
    let (low, high) =
        stops.iter().fold((f64::MAX, f64::MIN), |(low, high), stop| (low.min(stop.at), high.max(stop.at)));
    let x = |place: usize| left + 12.0 + (stops[place].at - low) / (high - low).max(1e-12) * (right - left - 24.0);
    let axis = Axis::around(series.iter().flat_map(|series| &series.points).flat_map(|(_, interval)| *interval));
    let (y, mut svg) = (|value| bottom - axis.place(value, PLOT_HEIGHT), Svg::new(title, WIDTH));
    grid(&mut svg, axis.ticks(y), left, right);
    let (mut by_position, mut taken_until): (Vec<_>, _) = ((0..stops.len()).collect(), f64::MIN);
    by_position.sort_by(|a, b| stops[*a].at.total_cmp(&stops[*b].at));
    for place in by_position {
        let half = CHARACTER_WIDTH * stops[place].label.chars().count() as f64 / 2.0 + 2.0;
        svg.line(&[(x(place), bottom), (x(place), bottom + 4.0)], SOFT, 1.0, 0);
        if x(place) - half >= taken_until {
            svg.text((x(place), bottom + 16.0), Anchor::Middle, stops[place].label);
            taken_until = x(place) + half;
        }
    }
    svg.text(((left + right) / 2.0, bottom + 31.0), Anchor::Middle, x_label);
    for Series { colour, dash, points, .. } in series {
        let mut spots: Vec<_> = points.iter().map(|(place, interval)| (x(*place), interval.map(y))).collect();
        spots.sort_by(|a, b| a.0.total_cmp(&b.0));
        let colour = series_colour(*colour);
        svg.line(&spots.iter().map(|(x, [_, mean, _])| (*x, *mean)).collect::<Vec<_>>(), colour, 1.8, *dash);
        for (x, [low, mean, high]) in spots {
            svg.line(&[(x, low), (x, high)], colour, 1.2, 0);
            svg.dot((x, mean), colour);
        }
    }
    let height = svg.legend(
        bottom + 50.0,
        series.iter().map(|series| (series.name.clone(), series_colour(series.colour).to_owned(), Some(series.dash))),
    );
    svg.finish(height)
}

/// Draws a horizontal line from `left` to `right` at each tick, with its label.
pub(super) fn grid(svg: &mut Svg, ticks: Vec<Tick>, left: f64, right: f64) {
    for tick in ticks {
        svg.grid_line((left, tick.at), (right, tick.at));
        svg.text((left - 6.0, tick.at + 4.0), Anchor::End, &tick.label);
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
        let chart = line_chart("", "", &[line], &[]);
        let points = chart.split("points=\"").nth(1).unwrap().split('"').next().unwrap();
        assert!(points.split(' ').count() <= MAX_POINTS && points.contains("170.8,28.0"), "{points}");
        for label in ["-2", "0", "2", "4", "6", "8"] {
            assert!(chart.contains(&format!("\"end\">{label}<")), "{label}");
        }
    }
}
