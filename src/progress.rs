//! Progress on standard error: a live line on a terminal, and a line now and then in a log.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use riffle_dash::ByteSize;
use riffle_lab::Progress;
use riffle_player::results::Tallied;

use crate::output;

const LOG_INTERVAL: Duration = Duration::from_secs(5);

struct Line {
    bar: ProgressBar,
    logged: Instant,
}

/// The bar fills with the viewings that have ended, or with the time if that is further along.
pub(crate) fn of_swarm(viewings: u64, duration: Option<Duration>) -> impl FnMut(Tallied) + Send {
    let mut line = Line::new();
    move |Tallied { watching, stalled, ended, failed, bytes, .. }| {
        let by_time = duration.map_or(0.0, |duration| line.bar.elapsed().div_duration_f64(duration));
        let text =
            format!("{watching} watching, {stalled} stalled, {ended} done, {failed} failed, {}", ByteSize(bytes));
        line.show(by_time.max(ended as f64 / viewings as f64), text);
    }
}

pub(crate) fn of_study() -> impl FnMut(Progress) {
    let mut line = Line::new();
    move |Progress { done, total, training, .. }| {
        let (part, what) = (done / total as f64, if training { "trainings" } else { "runs" });
        line.show(part, format!("{:.0}%, {} of {total} {what} done", (100.0 * part).floor(), done.floor()));
    }
}

pub(crate) fn of_analysis() -> impl FnMut(riffle_analyze::Progress) {
    let mut line = Line::new();
    move |riffle_analyze::Progress { requests, replayed, replays, .. }| match replays {
        0 => line.show(0.0, format!("{requests} requests read")),
        _ => line.show(replayed as f64 / replays as f64, format!("{replayed} of {replays} replays done")),
    }
}

impl Line {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{bar:10} {elapsed:>3} {wide_msg}").expect("the template is valid");
        Self {
            bar: ProgressBar::new(1000).with_style(style).with_finish(ProgressFinish::AndClear),
            logged: Instant::now(),
        }
    }

    fn show(&mut self, part: f64, text: String) {
        if std::io::stderr().is_terminal() {
            self.bar.set_position((part * 1e3) as u64);
            self.bar.set_message(text);
        } else if self.logged.elapsed() >= LOG_INTERVAL {
            self.logged = Instant::now();
            output::note(format_args!("{} s: {text}", self.bar.elapsed().as_secs()));
        }
    }
}
