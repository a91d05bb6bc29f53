//! One viewing from start to end: its bitrate, its buffer and its stalls.

use riffle_player::event::{Event, Record};
use riffle_player::results::{Metric, Viewing};
use serde::Serialize;

use super::chart::{Point, line_chart, stairs};

pub(super) struct Timeline<'a> {
    pub(super) viewing: &'a Viewing,
    heading: String,
    bitrate: Vec<Point>,
    buffer: Vec<Point>,
    stalls: Vec<(f64, f64)>,
    playing: bool,
    stalled_since: Option<f64>,
}

#[derive(Serialize)]
pub(super) struct Drawn {
    heading: String,
    caption: String,
    /// The bitrate and the buffer, as SVG.
    charts: [String; 2],
}

impl<'a> Timeline<'a> {
    pub(super) fn new(heading: String, viewing: &'a Viewing) -> Self {
        let buffer = vec![(0.0, 0.0)];
        Self { viewing, heading, bitrate: Vec::new(), buffer, stalls: Vec::new(), playing: false, stalled_since: None }
    }

    pub(super) fn observe(&mut self, record: &Record) {
        let time = record.time_s - self.viewing.start_s;
        let (then, level) = self.buffer[self.buffer.len() - 1];
        self.buffer.push((time, if self.playing { (level - (time - then)).max(0.0) } else { level }));
        match &record.event {
            Event::Segment(segment) if segment.main => {
                self.bitrate.push(((time - segment.download_s).max(0.0), segment.bitrate_kbps));
                self.buffer.push((time, segment.buffer_s));
            }
            Event::Stall { .. } => (self.playing, self.stalled_since) = (false, Some(time)),
            Event::Play | Event::Seek { .. } | Event::End(_) => {
                self.playing = record.event == Event::Play;
                self.stalls.extend(self.stalled_since.take().map(|since| (since, time)));
                self.buffer.extend(matches!(record.event, Event::Seek { .. }).then_some((time, 0.0)));
            }
            _ => {}
        }
    }

    pub(super) fn draw(mut self) -> Drawn {
        let Viewing { id, url, ending, figures, .. } = self.viewing;
        let end = self.buffer[self.buffer.len() - 1].0;
        self.stalls.extend(self.stalled_since.map(|since| (since, end)));
        self.bitrate.extend(self.bitrate.last().map(|last| (end, last.1)));
        let figure = |metric: Metric| Some(format!("{} {}", metric.title(), metric.format(figures[metric]?)));
        let figures: Vec<_> =
            [Metric::Qoe, Metric::Switches, Metric::RebufferTime].into_iter().filter_map(figure).collect();
        let chart = |title, line| line_chart(title, "seconds into the viewing", &[line], &self.stalls);
        Drawn {
            caption: format!("Player {}, {} · {} · {url}", id.player, ending.name(), figures.join(" · ")),
            charts: [chart("Bitrate fetched (kbit/s)", stairs(self.bitrate)), chart("Buffer (s)", self.buffer)],
            heading: self.heading,
        }
    }
}
