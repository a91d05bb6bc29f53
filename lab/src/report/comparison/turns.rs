//! Which way players switch after a segment, by how far it came: figure 1 of the RippleCache paper.

use super::figures::class_name;
use crate::report::svg::{Anchor, Svg};
use crate::study::{Detail, Point};

const TOP: f64 = 30.0;
const HEIGHT: f64 = 110.0;
const LEFT: f64 = 34.0;
/// From the top of a bar down.
const TURNS: [(&str, &str); 3] = [("switched up", "#1f4e79"), ("stayed", "#7fa8cf"), ("switched down", "#f0b27a")];
/// A bar of fewer segments says little, and is drawn thin.
const FEW: u64 = 30;

pub(super) fn draw(title: &str, point: &Point, detail: &Detail) -> String {
    let furthest = detail.switch_direction.iter().map(|bar| bar.hops).max().unwrap_or(1) as f64;
    let classes = point.classes_kbps.len() as f64;
    let group = (426.0 / classes).max(11.0 * (furthest + 1.0)).max(56.0);
    let (pitch, width, bottom) = (group / (furthest + 1.0), LEFT + group * classes, TOP + HEIGHT);
    let mut svg = Svg::new(title, width);
    for percent in [0.0, 50.0, 100.0] {
        let y = bottom - HEIGHT * percent / 100.0;
        svg.grid_line((LEFT, y), (width, y));
        svg.text((LEFT - 4.0, y + 4.0), Anchor::End, &format!("{percent}%"));
    }
    for (class, kbps) in point.classes_kbps.iter().enumerate() {
        let start = LEFT + group * class as f64;
        svg.text((start + group / 2.0, bottom + 28.0), Anchor::Middle, &class_name(point, class));
        for bar in detail.switch_direction.iter().filter(|bar| bar.bitrate_kbps == *kbps) {
            let (middle, thickness, mut y) =
                (start + pitch * bar.hops as f64, pitch * if bar.segments < FEW { 0.3 } else { 0.85 }, TOP);
            svg.text((middle, bottom + 13.0), Anchor::Middle, &bar.hops.to_string());
            for ((name, colour), percent) in TURNS.into_iter().zip([bar.up_percent, bar.same_percent, bar.down_percent])
            {
                let tip = format!("{percent:.1}% of {} {name}", bar.segments);
                svg.rect((middle - thickness / 2.0, y), (thickness, HEIGHT * percent / 100.0), colour, &tip);
                y += HEIGHT * percent / 100.0;
            }
        }
    }
    let height = svg.legend(bottom + 47.0, TURNS.map(|(name, colour)| (name.to_owned(), colour.to_owned(), None)));
    svg.finish(height)
}
