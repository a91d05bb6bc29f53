//! The default of dash.js 5 (DYNAMIC in Spiteri, Sitaraman and Sparacio, MMSys 2018).
//!
//! It follows the throughput while the buffer is short and BOLA once it is long, under a limit that keeps a download
//! from outlasting the buffer.

use std::time::Duration;

use rand::Rng;

use super::average::DoubleAverage;
use super::bola::{Scoring, best};
use super::settings::Settings;
use super::{AbrContext, Choice, Download, Rule};

const FIRST_GUESS_KBPS: f64 = 1000.0;
const SAMPLE_WEIGHT: f64 = 1.5;
const LOW_BUFFER_SAFETY: f64 = 0.7;
/// The buffer, in seconds, below which BOLA takes the lowest level.
const BOLA_FLOOR: f64 = 10.0;
const TOP_TARGET: Duration = Duration::from_secs(30);
const LONG_TITLE_SECONDS: f64 = 600.0;
const ABANDON_AFTER: Duration = Duration::from_millis(500);
const ABANDON_REPORTS: u32 = 6;
const ABANDON_FACTOR: f64 = 1.8;

pub(super) struct Dynamic {
    /// The target buffer, at which the rule turns to BOLA. It turns back at half of that.
    target: Duration,
    safety: f64,
    abandon: bool,
    /// The first segment has the highest bitrate up to this.
    initial_kbps: f64,
    throughput: DoubleAverage,
    /// While BOLA is in charge: the seconds added to the real buffer so that it starts where the throughput left off.
    virtual_buffer: Option<f64>,
    reports: u32,
}

impl Dynamic {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        Ok(Self {
            target: settings.duration("buffer", 18)?,
            safety: settings.number("safety", 0.9, 0.01..=1.0)?,
            abandon: settings.flag("abandon", true)?,
            initial_kbps: settings.bitrate("initial")?.map_or(FIRST_GUESS_KBPS, |bitrate| bitrate.kbps()),
            throughput: DoubleAverage::default(),
            virtual_buffer: None,
            reports: 0,
        })
    }

    fn scoring(&self, context: &AbrContext<'_>) -> Scoring {
        let span = self.target.as_secs_f64().max(BOLA_FLOOR + 2.0 * context.ladder().len() as f64);
        let gamma = Scoring::utility(context, context.top()) / (span / BOLA_FLOOR - 1.0);
        Scoring { v: BOLA_FLOOR / gamma, gamma }
    }

    fn by_bola(&mut self, context: &AbrContext<'_>, current: usize, by_throughput: usize) -> usize {
        let (scoring, buffer) = (self.scoring(context), context.buffer.as_secs_f64());
        let Some(extra) = self.virtual_buffer else {
            self.virtual_buffer = Some((scoring.takeover(context, by_throughput) - buffer).max(0.0));
            return by_throughput;
        };
        best(scoring.scores(context, buffer + extra)).map_or(0, |(level, _)| level).min(current.max(by_throughput))
    }
}

impl Rule for Dynamic {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        let length = context.remaining.map_or(0.0, |left| (left + context.fetched) as f64 * context.segment_seconds());
        let at_top = TOP_TARGET * if length >= LONG_TITLE_SECONDS { 2 } else { 1 };
        context.until_room(if context.current == Some(context.top()) { self.target.max(at_top) } else { self.target })
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        self.reports = 0;
        let Some((current, throughput)) = context.current.zip(self.throughput.lower()) else {
            return context.current.unwrap_or_else(|| context.fit(self.initial_kbps)).into();
        };
        let (buffer, target) = (context.buffer.as_secs_f64(), self.target.as_secs_f64());
        let by_throughput = context.fit_estimate(throughput, |kbps| self.safety * kbps);
        let threshold = if self.virtual_buffer.is_some() { target / 2.0 } else { target };
        let proposal = if buffer >= threshold && context.top() > 0 {
            self.by_bola(context, current, by_throughput)
        } else {
            self.virtual_buffer = None;
            by_throughput
        };
        match context.fetched {
            ..2 => proposal,
            _ if context.stalled => 0,
            _ => proposal.min(
                context.fit_estimate(throughput, |kbps| LOW_BUFFER_SAFETY * kbps * buffer / context.segment_seconds()),
            ),
        }
        .into()
    }

    fn on_progress(&mut self, context: &AbrContext<'_>, download: &Download) -> Option<usize> {
        self.reports = self.reports.saturating_add(1);
        let judged = self.abandon
            && context.buffer <= self.target
            && self.reports >= ABANDON_REPORTS
            && download.elapsed >= ABANDON_AFTER;
        if !judged {
            return None;
        }
        let (rate, size) = (download.transfer_kbps(), download.size as f64);
        let lower = context.fit(rate);
        let too_slow = size / 125.0 / rate >= ABANDON_FACTOR * context.segment_seconds();
        let pays = size - download.bytes as f64 > size * context.kbps(lower) / context.kbps(download.level);
        // The next decision has to know of the slowdown, or it would ask for the same level again.
        (too_slow && pays).then(|| self.on_complete(context, download)).map(|()| lower)
    }

    fn skip_reports(&mut self, context: &AbrContext<'_>, download: &Download, interval: Duration) -> u32 {
        let until_short = context.buffer.saturating_sub(self.target).as_secs_f64();
        let allowed = ABANDON_FACTOR * context.segment_seconds() * download.bytes as f64 / download.size as f64;
        let until_slow = allowed - download.transfer_time().as_secs_f64();
        // A little less, so that rounding cannot hide the report at which the time is up.
        let in_time = (until_short.max(until_slow) / interval.as_secs_f64() - 1e-3) as u32;
        let skipped = in_time.max((ABANDON_REPORTS - 1).saturating_sub(self.reports));
        self.reports = self.reports.saturating_add(skipped);
        skipped
    }

    fn follows_downloads(&self) -> bool {
        self.abandon
    }

    fn on_complete(&mut self, _: &AbrContext<'_>, download: &Download) {
        self.throughput.add(download.transfer_kbps(), SAMPLE_WEIGHT * download.transfer_time().as_secs_f64());
        self.virtual_buffer = self.virtual_buffer.map(|extra| extra * 0.99);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::abr::testing::{context, download, with};

    fn example() -> Dynamic {
        let mut rule = with(&[], Dynamic::new);
        rule.on_complete(&context(0.0, 0), &download(0, 4000.0, 1.0));
        rule.on_complete(&context(0.0, 0), &download(0, 1000.0, 2.0));
        rule
    }

    #[test]
    fn the_worked_examples() {
        let scoring = example().scoring(&context(0.0, 0));
        assert_eq!(format!("{:.6} {:.6}", scoring.gamma, scoring.v), "2.218823 4.506894");
        assert_eq!([10.0, 1.5].map(|buffer| example().choose(&context(buffer, 2)).level), [2, 1]);
        assert_eq!(with(&[], Dynamic::new).choose(&AbrContext { current: None, ..context(0.0, 0) }).level, 1);
    }

    #[test]
    fn bola_takes_over_with_a_long_buffer_and_rides_out_a_dip() {
        let mut rule = example();
        assert_eq!(rule.choose(&context(18.0, 5)).level, 2, "it starts from the throughput");
        assert_eq!(rule.choose(&context(25.0, 5)).level, 5, "the buffer holds a level that the throughput does not");
        assert_eq!(rule.choose(&context(25.0, 1)).level, 2, "a rise stops at the throughput");
        assert_eq!(rule.choose(&context(9.0, 2)).level, 1, "level 2 takes over only at 10.6 s");
        assert_eq!(rule.choose(&context(8.9, 2)).level, 2, "the throughput is back in charge");
    }

    #[test]
    fn it_abandons_a_download_that_has_become_too_slow() {
        let (mut rule, slow) = (example(), Download { size: 8600 * 125, ..download(5, 800.0, 1.0) });
        let verdicts: Vec<_> = (0..6).map(|_| rule.on_progress(&context(10.0, 5), &slow)).collect();
        assert_eq!(verdicts, [None, None, None, None, None, Some(1)]);
        assert_eq!(rule.on_progress(&context(19.0, 5), &slow), None);
    }

    #[test]
    fn skipping_reports_does_not_move_the_one_that_abandons() {
        // A download of 8,600 kbit stops for good after `flowing` reports of 300 kbit each.
        let abandoned_at = |buffer: f64, flowing: u32, skips: bool| {
            let (mut rule, mut report, mut made) = (example(), 1, 1);
            loop {
                assert!(report < 1000, "the download is never abandoned");
                let (seconds, kbit) = (f64::from(report) / 10.0, 300.0 * f64::from(report.min(flowing)));
                let context = context((buffer - seconds).max(0.0), 5);
                let so_far = Download { size: 8600 * 125, ..download(5, kbit / seconds, seconds) };
                if rule.on_progress(&context, &so_far).is_some() {
                    break (report, made);
                }
                report += 1 + if skips { rule.skip_reports(&context, &so_far, Duration::from_millis(100)) } else { 0 };
                made += 1;
            }
        };
        for (buffer, flowing) in [(5.0, 1), (5.0, 15), (18.55, 3), (25.0, 10), (60.0, 20)] {
            let ((report, _), (same, made)) =
                (abandoned_at(buffer, flowing, false), abandoned_at(buffer, flowing, true));
            assert!(report == same && 2 * made < report, "{buffer} s: {report} against {same}, after {made}");
        }
    }
}
