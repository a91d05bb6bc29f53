//! The topology, with what each router holds by bitrate and how busy each link is.

use riffle_dash::ByteSize;

use super::figures::class_name;
use crate::report::svg::{Anchor, FAINT, SOFT, Spot, Svg, class_colour};
use crate::study::{Detail, Point};

const MAX_NODES: usize = 200;
const COLUMN: f64 = 66.0;
const ROW: f64 = 42.0;
const BOX: Spot = (44.0, 13.0);
/// A link that is this busy on average is drawn in red.
const BUSY_PERCENT: f64 = 75.0;

/// `None` if there are too many nodes to tell apart.
pub(super) fn draw(title: &str, point: &Point, detail: &Detail) -> Option<String> {
    let spots = (point.nodes.len() <= MAX_NODES).then(|| lay_out(point))?;
    let (right, bottom) = spots.iter().fold((0f64, 0f64), |(right, bottom), (x, y)| (right.max(*x), bottom.max(*y)));
    let (mut svg, classes) = (Svg::new(title, (right + BOX.0 + 20.0).max(460.0)), point.classes_kbps.len());
    for (number, link) in point.links.iter().enumerate() {
        let percent = detail.links.iter().filter(|hop| hop.link == number).map(|hop| hop.percent).fold(0.0, f64::max);
        let [mut from, mut to] = link.ends.map(|end| spots[end]);
        if from.0 > to.0 {
            (from, to) = (to, from);
        }
        let ends = if from.0 < to.0 { [(from.0 + BOX.0, from.1), to] } else { [from, to].map(|(x, y)| (x + BOX.0, y)) };
        let colour = if percent >= BUSY_PERCENT {
            "#d1453b"
        } else if percent > 0.0 {
            "#88888899"
        } else {
            FAINT
        };
        svg.line(&ends, colour, 0.8 + percent.min(100.0) / 16.0, usize::from(percent == 0.0) * 2);
    }
    for (node, &(x, y)) in point.nodes.iter().zip(&spots) {
        svg.rect((x, y - BOX.1 / 2.0), BOX, if node.parent.is_some() { "#cccccc" } else { SOFT }, &node.name);
        let viewers = if node.viewers > 0 { format!(" ·{}", node.viewers) } else { String::new() };
        svg.text((x + BOX.0 / 2.0, y - 10.0), Anchor::Middle, &format!("{}{viewers}", node.name));
    }
    for router in &detail.nodes {
        let ((mut x, y), whole) = (spots[router.place], router.capacity_bytes.max(router.all.held_bytes).max(1) as f64);
        let hits = router.all.hit_percent.filter(|_| router.capacity_bytes > 0).map(|percent| format!("{percent:.0}%"));
        svg.text((x + BOX.0 / 2.0, y + 18.0), Anchor::Middle, &hits.unwrap_or_default());
        for (class, held) in router.bitrates.iter().enumerate().filter(|(_, held)| held.held_bytes > 0) {
            let (width, tip) = (
                BOX.0 * held.held_bytes as f64 / whole,
                format!("{}: {} of {}", router.name, ByteSize(held.held_bytes), class_name(point, class)),
            );
            svg.rect((x, y - BOX.1 / 2.0), (width, BOX.1), &class_colour(class, classes), &tip);
            x += width;
        }
    }
    let height = svg.legend(
        bottom + 40.0,
        (0..classes).map(|class| (class_name(point, class), class_colour(class, classes), None)),
    );
    Some(svg.finish(height))
}

/// The left end of each node's box. Origins are on the left; a leaf has a row, and a parent is level with the middle
/// of its children.
fn lay_out(point: &Point) -> Vec<Spot> {
    fn place(point: &Point, node: usize, depth: f64, rows: &mut f64, spots: &mut [Spot]) -> f64 {
        let children = (0..point.nodes.len()).filter(|child| point.nodes[*child].parent == Some(node));
        let heights: Vec<_> = children.map(|child| place(point, child, depth + 1.0, rows, spots)).collect();
        *rows += f64::from(heights.is_empty());
        let y = heights.first().zip(heights.last()).map_or(8.0 + *rows * ROW, |(first, last)| (first + last) / 2.0);
        spots[node] = (depth * COLUMN, y);
        y
    }
    let (mut spots, mut rows) = (vec![(0.0, 0.0); point.nodes.len()], 0.0);
    for origin in (0..point.nodes.len()).filter(|node| point.nodes[*node].parent.is_none()) {
        place(point, origin, 0.0, &mut rows, &mut spots);
    }
    spots
}
