//! One direction of a link: from readings of its counter to a forecast of its load.

use std::time::Duration;

use crate::arima;
use crate::config::Config;

/// After so many intervals, a meter that is silent counts for nothing.
const PATIENCE: u32 = 5;

/// Who reads a counter, the least trusted first. A cache sees only its own traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Meter {
    Cache,
    Api,
    Switch,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Gauge {
    /// The last reading: its meter, the counter's bytes, and the time.
    last: Option<(Meter, u64, Duration)>,
    /// The measured loads in bit/s, the newest last.
    pub(crate) samples: Vec<f64>,
    has_news: bool,
    /// The forecast, in bit/s.
    pub(crate) load: f64,
}

impl Gauge {
    pub(crate) fn read(&mut self, meter: Meter, bytes: u64, now: Duration, config: &Config) {
        match self.last.filter(|(_, _, at)| now < *at + PATIENCE * config.interval) {
            // Over so short a time a rate would be noise.
            Some((before, _, at)) if before > meter || before == meter && now < at + config.interval / 2 => return,
            // A counter that has fallen has started anew.
            Some((before, earlier, at)) if before == meter && bytes >= earlier => {
                self.samples.drain(..(self.samples.len() + 1).saturating_sub(config.window));
                self.samples.push(8.0 * (bytes - earlier) as f64 / (now - at).as_secs_f64());
                self.has_news = true;
            }
            _ => {}
        }
        self.last = Some((meter, bytes, now));
    }

    /// A link that nobody measures is taken to be idle.
    pub(crate) fn forecast(&mut self, now: Duration, config: &Config) {
        if self.last.is_some_and(|(_, _, at)| now >= at + PATIENCE * config.interval) {
            *self = Self::default();
        } else if std::mem::take(&mut self.has_news) {
            self.load = arima::forecast(&self.samples, config.horizon);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_meter_counts_and_a_restart_or_a_silence_does_no_harm() {
        let (mut gauge, config) = (Gauge::default(), Config::default());
        let readings = [
            (Meter::Cache, 0, 0),
            (Meter::Cache, 100, 1000),
            (Meter::Cache, 190, 1100),
            (Meter::Cache, 300, 2000),
            (Meter::Cache, 50, 3000),
            (Meter::Switch, 9000, 3500),
            (Meter::Cache, 150, 4000),
            (Meter::Switch, 9600, 5500),
        ];
        for (meter, bytes, millis) in readings {
            gauge.read(meter, bytes, Duration::from_millis(millis), &config);
        }
        gauge.forecast(Duration::from_secs(6), &config);
        assert_eq!((&gauge.samples[..], gauge.load), (&[800.0, 1600.0, 2400.0][..], 2400.0));
        gauge.forecast(Duration::from_secs(11), &config);
        assert_eq!(gauge.load, 0.0);
        (11..99).for_each(|second| gauge.read(Meter::Cache, second, Duration::from_secs(second), &config));
        assert_eq!(gauge.samples, [8.0; 10]);
    }
}
