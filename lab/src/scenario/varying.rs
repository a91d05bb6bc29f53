//! Synthetic last miles whose rates differ between viewers and vary in time.
//!
//! The lines' rates are spread evenly on a logarithmic scale. The logarithm of each follows a first-order autoregression
//! around its mean, and a two-state Markov chain adds fades, in which the line keeps a small part of its rate.

use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use riffle_dash::Bitrate;
use riffle_net::trace::Trace;

use super::keys::{Read, Table};
use super::topology::RATES;

/// The number of traces that are dealt out, and of the steps after which each repeats.
const LINES: u32 = 32;
const STEPS: usize = 600;

#[derive(Clone, Copy, Debug)]
pub(super) struct Varying {
    /// The median line's mean rate outside fades.
    rate: Bitrate,
    /// The fastest line's rate over the slowest's.
    spread: f64,
    /// The standard deviation of the logarithm of a line's rate.
    variation: f64,
    /// The time for which a rate holds.
    step: Duration,
    /// The time in which the correlation of two rates falls to 1/e.
    memory: Duration,
    /// The share of the time that is spent in fades, their mean length, and the share of the rate that they leave.
    fade_share: f64,
    fade_for: Duration,
    fade_to: f64,
}

impl Varying {
    /// Home broadband: nearly steady, but congested for about a minute at a time.
    pub(super) const FIXED_LINE: Self = Self {
        rate: Bitrate(16_000_000),
        spread: 4.0,
        variation: 0.15,
        step: Duration::from_secs(5),
        memory: Duration::from_secs(5),
        fade_share: 0.33,
        fade_for: Duration::from_secs(60),
        fade_to: 0.055,
    };
    /// 4G on the move: always swinging, with brief losses of signal.
    pub(super) const MOBILE: Self = Self {
        rate: Bitrate(24_000_000),
        spread: 2.0,
        variation: 0.7,
        step: Duration::from_secs(1),
        memory: Duration::from_secs(10),
        fade_share: 0.015,
        fade_for: Duration::from_millis(1500),
        fade_to: 0.01,
    };

    /// The traces of this model, with the table's keys in place of its own values.
    pub(super) fn traces(self, access: &Table<'_>) -> Read<Vec<Trace>> {
        let time = |key| access.within(key, self.step..=Duration::from_secs(600));
        let model = Self {
            rate: access.within("rate", RATES)?.unwrap_or(self.rate),
            spread: access.within("spread", 1.0..=1000.0)?.unwrap_or(self.spread),
            variation: access.within("variation", 0.0..=2.0)?.unwrap_or(self.variation),
            step: self.step,
            memory: time("memory")?.unwrap_or(self.memory),
            fade_share: access.within("fade_share", 0.0..=0.5)?.unwrap_or(self.fade_share),
            fade_for: time("fade_for")?.unwrap_or(self.fade_for),
            fade_to: access.within("fade_to", 0.0..=1.0)?.unwrap_or(self.fade_to),
        };
        let mut rng = ChaCha8Rng::seed_from_u64(access.get("seed")?.unwrap_or(1));
        (0..LINES).map(|line| model.trace(line, &mut rng).map_err(|cause| access.error("pattern", cause))).collect()
    }

    fn trace(&self, line: u32, rng: &mut ChaCha8Rng) -> Result<Trace, String> {
        let mean = self.rate.0 as f64 * self.spread.powf((f64::from(line) + 0.5) / f64::from(LINES) - 0.5);
        let kept = (-self.step.div_duration_f64(self.memory)).exp();
        let fade_ends = self.step.div_duration_f64(self.fade_for);
        let fade_begins = fade_ends * self.fade_share / (1.0 - self.fade_share);
        let mut deviation: f64 = rng.sample(StandardNormal);
        // A line that began in a fade might never carry anything.
        let mut is_faded = false;
        Trace::from_steps((0..STEPS).map(|_| {
            let rate = mean * (self.variation * deviation - self.variation.powi(2) / 2.0).exp();
            let rate = if is_faded { rate * self.fade_to } else { rate };
            deviation = kept * deviation + (1.0 - kept * kept).sqrt() * rng.sample::<f64, _>(StandardNormal);
            is_faded ^= rng.random::<f64>() < if is_faded { fade_ends } else { fade_begins };
            (self.step.as_secs_f64(), rate, 0.0)
        }))
    }
}
