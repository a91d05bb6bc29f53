//! BOLA (Spiteri, Urgaonkar and Sitaraman, INFOCOM 2016), in the form of its authors' simulator, Sabre.
//!
//! The buffer alone proposes a level. Where that is a rise beyond the throughput, BOLA-U goes one level past what the
//! throughput bears, and BOLA-O stops at it and idles instead.

use std::time::Duration;

use rand::Rng;

use super::average::DoubleAverage;
use super::settings::Settings;
use super::{AbrContext, Choice, Download, Rule, seconds};

/// Abandonment is weighed whenever this much time has passed and this much has arrived.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
const CHECK_BYTES: u64 = 1500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Variant {
    Utility,
    Oscillation,
}

pub(super) struct Bola {
    variant: Variant,
    buffer_size: Duration,
    gamma: f64,
    /// BOLA-FINITE: aim at a smaller buffer near the start and the end.
    finite: bool,
    abandon: bool,
    throughput: DoubleAverage,
    latency: DoubleAverage,
    /// The parameters of the last decision.
    scoring: Scoring,
    last_check: (Duration, u64),
}

/// BOLA's `V` and `γp`.
#[derive(Clone, Copy, Default)]
pub(super) struct Scoring {
    pub(super) v: f64,
    pub(super) gamma: f64,
}

impl Scoring {
    pub(super) fn utility(context: &AbrContext<'_>, level: usize) -> f64 {
        (context.kbps(level) / context.kbps(0)).ln()
    }

    /// The buffer at which a level's score falls to zero.
    pub(super) fn zero_point(self, context: &AbrContext<'_>, level: usize) -> f64 {
        self.v * (Self::utility(context, level) + self.gamma)
    }

    /// Each level, rising, with its score at this buffer.
    pub(super) fn scores(self, context: &AbrContext<'_>, buffer: f64) -> impl DoubleEndedIterator<Item = (usize, f64)> {
        (0..=context.top()).map(move |level| (level, (self.zero_point(context, level) - buffer) / context.kbps(level)))
    }

    /// The buffer at which a level overtakes the one below it.
    pub(super) fn takeover(self, context: &AbrContext<'_>, level: usize) -> f64 {
        let Some(below) = level.checked_sub(1) else { return 0.0 };
        let (high, low) = (context.kbps(level), context.kbps(below));
        (high * self.zero_point(context, below) - low * self.zero_point(context, level)) / (high - low)
    }
}

impl Bola {
    pub(super) fn new(variant: Variant, settings: &mut Settings<'_>) -> Result<Self, String> {
        Ok(Self {
            variant,
            buffer_size: settings.duration("buffer", 25)?,
            gamma: settings.number("gamma", 5.0, 0.01..=1000.0)?,
            finite: settings.flag("finite", true)?,
            abandon: settings.flag("abandon", true)?,
            throughput: DoubleAverage::default(),
            latency: DoubleAverage::default(),
            scoring: Scoring::default(),
            last_check: Default::default(),
        })
    }

    fn propose(&mut self, context: &AbrContext<'_>) -> usize {
        let segment = context.segment_seconds();
        let mut size = context.capacity(self.buffer_size);
        if self.finite {
            let from_an_end = context.fetched.min(context.remaining.unwrap_or(u64::MAX));
            size = size.min(segment * (from_an_end as f64 / 2.0).max(3.0));
        }
        let v = (size - segment) / (Scoring::utility(context, context.top()) + self.gamma);
        self.scoring = Scoring { v, gamma: self.gamma };
        // Of equal scores `max_by` takes the last, which is the lowest level here.
        best(self.scoring.scores(context, context.buffer.as_secs_f64()).rev()).map_or(0, |(level, _)| level)
    }
}

impl Rule for Bola {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        context.until_room(self.buffer_size)
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        self.last_check = Default::default();
        let proposal = self.propose(context);
        let Some((current, throughput)) = context.current.zip(self.throughput.lower()) else { return 0.into() };
        let share_for_transfer = 1.0 - self.latency.upper().unwrap_or(0.0) / context.segment_seconds();
        let sustainable = context.fit_estimate(throughput, |kbps| kbps * share_for_transfer);
        match self.variant {
            _ if proposal <= current.max(sustainable) => proposal.into(),
            _ if sustainable < current => current.into(),
            Variant::Utility => (sustainable + 1).into(),
            Variant::Oscillation => {
                let wait = context.buffer.saturating_sub(seconds(self.scoring.zero_point(context, sustainable)));
                Choice { level: sustainable, wait }
            }
        }
    }

    fn follows_downloads(&self) -> bool {
        self.abandon
    }

    fn on_progress(&mut self, context: &AbrContext<'_>, download: &Download) -> Option<usize> {
        let due =
            download.elapsed >= self.last_check.0 + CHECK_INTERVAL && download.bytes >= self.last_check.1 + CHECK_BYTES;
        if !self.abandon || !due || download.bytes >= download.size {
            return None;
        }
        self.last_check = (download.elapsed, download.bytes);
        let gain = |level| self.scoring.zero_point(context, level) - context.buffer.as_secs_f64();
        let left = (download.size - download.bytes) as f64;
        let running = Some(gain(download.level) / left).filter(|score| *score >= 0.0)?;
        let sizes = (0..download.level)
            .map(|level| (level, download.size as f64 * context.kbps(level) / context.kbps(download.level)));
        let scores = sizes.filter(|(_, size)| *size < left).map(|(level, size)| (level, gain(level) / size));
        best(scores.rev()).filter(|(_, score)| *score > running).map(|(level, _)| level)
    }

    fn on_complete(&mut self, context: &AbrContext<'_>, download: &Download) {
        self.throughput.add(download.transfer_kbps(), download.transfer_time().as_secs_f64());
        self.latency.add(download.latency.as_secs_f64(), context.segment_seconds());
    }
}

/// The last of the levels with the highest score.
pub(super) fn best(scores: impl Iterator<Item = (usize, f64)>) -> Option<(usize, f64)> {
    scores.max_by(|a, b| a.1.total_cmp(&b.1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::abr::testing::{context, download, with};

    fn basic(variant: Variant) -> Bola {
        with(&[("buffer", "30s"), ("finite", "false")], |settings| Bola::new(variant, settings))
    }

    #[test]
    fn the_buffer_proposes_a_level() {
        let mut rule = basic(Variant::Utility);
        assert_eq!(
            [10.0, 17.0, 19.0, 21.0, 22.0, 25.0].map(|buffer| rule.propose(&context(buffer, 0))),
            [0, 1, 2, 3, 4, 5]
        );
        let takeovers = [1, 2, 3, 4, 5].map(|level| rule.scoring.takeover(&context(0.0, 0), level));
        assert_eq!(
            format!("{:.6} {takeovers:.3?}", rule.scoring.v),
            "3.654118 [16.038, 18.756, 20.416, 21.997, 23.543]"
        );
    }

    #[test]
    fn finite_aims_lower_near_the_start() {
        let early = AbrContext { fetched: 10, remaining: Some(90), ..context(6.0, 0) };
        let mut rule = Bola { finite: true, ..basic(Variant::Utility) };
        assert_eq!((rule.propose(&early), format!("{:.6}", rule.scoring.v).as_str()), (3, "1.044034"));
        assert_eq!(basic(Variant::Utility).propose(&early), 0);
    }

    #[test]
    fn u_overshoots_and_o_waits() {
        let choose = |variant| {
            let mut rule = basic(variant);
            rule.on_complete(&context(25.0, 1), &download(1, 1300.0, 1.0));
            let choice = rule.choose(&context(25.0, 1));
            format!("{} {:.3}", choice.level, choice.wait.as_secs_f64())
        };
        assert_eq!([Variant::Utility, Variant::Oscillation].map(choose), ["3 0.000", "2 1.664"]);
    }

    #[test]
    fn it_abandons_when_a_lower_level_scores_better() {
        let verdict = |kbit_left: f64, abandon| {
            let mut rule = Bola { abandon, ..basic(Variant::Utility) };
            rule.propose(&context(10.0, 4));
            rule.on_progress(&context(10.0, 4), &Download { size: 5700 * 125, ..download(4, 5700.0 - kbit_left, 1.0) })
        };
        assert_eq!([verdict(3000.0, true), verdict(1000.0, true), verdict(3000.0, false)], [Some(0), None, None]);
    }
}
