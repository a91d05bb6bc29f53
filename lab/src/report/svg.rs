//! The one renderer of every report's charts. An SVG from here stands alone as a file, and takes the text colour of a
//! page that it is in.

use std::fmt::{Arguments, Write};

use minijinja::HtmlEscape;

const SERIES: [&str; 8] = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a5cc7", "#8c6d31"];
/// The colours of bitrate classes, from the lowest to the highest.
const RAMP: [[f64; 3]; 4] = [[242., 208., 59.], [94., 201., 98.], [44., 130., 160.], [104., 54., 150.]];
pub(super) const FAINT: &str = "#88888844";
const STALL: &str = "#d1453b40";
pub(super) const SOFT: &str = "#808080";
/// The rough width of one character of a label.
pub(super) const CHARACTER_WIDTH: f64 = 6.2;
pub(super) const LINE_HEIGHT: f64 = 16.0;

pub(super) type Spot = (f64, f64);

pub(super) struct Svg {
    title: String,
    width: f64,
    body: String,
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

impl Svg {
    /// The title takes the first 24 units.
    pub(super) fn new(title: &str, width: f64) -> Self {
        Self { title: title.to_owned(), width, body: String::new() }
    }

    pub(super) fn text(&mut self, (x, y): Spot, anchor: Anchor, text: &str) {
        let anchor = ["start", "middle", "end"][anchor as usize];
        self.push(format_args!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#, escaped(text)));
    }

    /// `tip` shows when the pointer rests on it.
    pub(super) fn rect(&mut self, (x, y): Spot, (width, height): Spot, colour: &str, tip: &str) {
        let (width, height, tip) = (width.max(0.0), height.max(0.0), escaped(tip));
        self.push(format_args!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"><title>{tip}</title></rect>"#
        ));
    }

    /// Shades a stretch of a timeline in which playback stalled.
    pub(super) fn stall(&mut self, (x, y): Spot, (width, height): Spot) {
        self.push(format_args!(
            r#"<rect class="stall" x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{STALL}"/>"#
        ));
    }

    pub(super) fn grid_line(&mut self, (x1, y1): Spot, (x2, y2): Spot) {
        self.push(format_args!(r#"<line x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}" stroke="{FAINT}"/>"#));
    }

    /// Each `dash` is another pattern; 0 is solid.
    pub(super) fn line(&mut self, spots: &[Spot], colour: &str, width: f64, dash: usize) {
        let points: Vec<_> = spots.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let (points, dash) = (points.join(" "), ["none", "6 3", "2 3", "8 3 2 3"][dash % 4]);
        self.push(format_args!(
            r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width:.1}" stroke-linejoin="round" stroke-dasharray="{dash}"/>"#
        ));
    }

    pub(super) fn dot(&mut self, (x, y): Spot, colour: &str) {
        self.push(format_args!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.6" fill="{colour}"/>"#));
    }

    /// A key in rows from `y`, of names with their colours and dashes. Returns where it ends.
    pub(super) fn legend(
        &mut self,
        mut y: f64,
        entries: impl IntoIterator<Item = (String, String, Option<usize>)>,
    ) -> f64 {
        let mut x = 0.0;
        for (name, colour, dash) in entries {
            let width = 32.0 + CHARACTER_WIDTH * name.chars().count() as f64;
            if x > 0.0 && x + width > self.width {
                (x, y) = (0.0, y + LINE_HEIGHT);
            }
            self.line(
                &[(x, y - 4.0), (x + 18.0, y - 4.0)],
                &colour,
                if dash.is_some() { 2.0 } else { 9.0 },
                dash.unwrap_or(0),
            );
            self.text((x + 22.0, y), Anchor::Start, &name);
            x += width;
        }
        y + 8.0
    }

    pub(super) fn finish(self, height: f64) -> String {
        let (title, width, body) = (escaped(&self.title), self.width + 8.0, self.body);
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="-4 0 {width:.0} {height:.0}" width="{width:.0}" role="img" aria-label="{title}" font-family="system-ui, sans-serif" font-size="11" fill="{SOFT}">
<text y="14" font-size="13" font-weight="600" fill="currentColor">{title}</text>
{body}</svg>
"#
        )
    }

    fn push(&mut self, element: Arguments<'_>) {
        writeln!(self.body, "{element}").expect("writing to memory cannot fail");
    }
}

pub(super) fn series_colour(series: usize) -> &'static str {
    SERIES[series % SERIES.len()]
}

pub(super) fn class_colour(class: usize, classes: usize) -> String {
    let place = class as f64 / (classes - 1).max(1) as f64 * (RAMP.len() - 1) as f64;
    let (below, above) = (RAMP[place.floor() as usize], RAMP[place.ceil() as usize]);
    let [red, green, blue] = [0, 1, 2].map(|part| (below[part] + (above[part] - below[part]) * place.fract()) as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn escaped(text: &str) -> String {
    HtmlEscape(&riffle_dash::text::printable(text)).to_string()
}
