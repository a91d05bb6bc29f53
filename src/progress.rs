//! A swarm's progress on standard error: a live line on a terminal, and a line now and then in a log.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use riffle_dash::ByteSize;
use riffle_player::results::Tallied;

use crate::output;

const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// The bar fills with the viewings that have ended, or with the time if that is further along.
pub(crate) fn display(label: &str, viewings: u64, duration: Option<Duration>) -> impl FnMut(Tallied) + Send + use<> {
    let style =
        ProgressStyle::with_template("{prefix}{bar:10} {elapsed:>3} {wide_msg}").expect("the template is valid");
    let bar =
        ProgressBar::new(1000).with_style(style).with_prefix(label.to_owned()).with_finish(ProgressFinish::AndClear);
    let (start, mut logged) = (Instant::now(), Instant::now());
    move |Tallied { watching, stalled, ended, failed, bytes, .. }| {
        let line =
            format!("{watching} watching, {stalled} stalled, {ended} done, {failed} failed, {}", ByteSize(bytes));
        if std::io::stderr().is_terminal() {
            let by_time = duration.map_or(0.0, |duration| start.elapsed().div_duration_f64(duration));
            bar.set_position((by_time.max(ended as f64 / viewings as f64) * 1e3) as u64);
            bar.set_message(line);
        } else if logged.elapsed() >= LOG_INTERVAL {
            logged = Instant::now();
            output::note(format_args!("{}{} s: {line}", bar.prefix(), start.elapsed().as_secs()));
        }
    }
}
