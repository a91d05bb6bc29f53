//! Rules that choose the next segment's bitrate. They do no I/O: time and chance are arguments.

mod average;
mod bba;
mod bola;
mod dynamic;
mod festive;
mod fixed;
mod mpc;
mod registry;
mod settings;
mod squad;
#[cfg(test)]
mod testing;
mod vlc;

use std::time::Duration;

use rand::Rng;
pub use registry::{Mix, RuleError, RuleSpec};
use riffle_dash::Bitrate;
use riffle_dash::advice::Advice;

use crate::programme::MediaTrack;

/// An ABR rule. Before each segment the player calls `idle`, waits, and calls `choose`.
pub trait Rule: Send {
    /// How much of the buffer to let drain before the next decision.
    fn idle(&mut self, context: &AbrContext<'_>, rng: &mut dyn Rng) -> Duration;

    /// The level of the next segment.
    fn choose(&mut self, context: &AbrContext<'_>) -> Choice;

    /// Part of a segment has arrived. Returning a level abandons the download; that level then counts as the current one.
    fn on_progress(&mut self, _context: &AbrContext<'_>, _download: &Download) -> Option<usize> {
        None
    }

    /// How many of the next calls of `on_progress`, one in each `interval`, could not abandon this download even if no
    /// more of it came. A simulation leaves them out, and the rule counts them as made.
    fn skip_reports(&mut self, _context: &AbrContext<'_>, _download: &Download, _interval: Duration) -> u32 {
        0
    }

    /// Whether the rule uses `on_progress`. A simulation is much quicker if it does not.
    fn follows_downloads(&self) -> bool {
        true
    }

    /// A segment has arrived whole.
    fn on_complete(&mut self, _context: &AbrContext<'_>, _download: &Download) {}

    /// The part of a download after which the next request may go out, if requests overlap.
    fn overlap(&self) -> Option<f64> {
        None
    }
}

/// A rule's decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Choice {
    /// The rung of the ladder, from 0.
    pub level: usize,
    /// How much of the buffer to let drain before the request.
    pub wait: Duration,
}

/// What a player knows when its rule decides.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct AbrContext<'a> {
    /// The current time on the player's clock.
    pub now: Duration,
    /// The playing time of the media in the buffer.
    pub buffer: Duration,
    /// Whether playback has stopped for want of media.
    pub stalled: bool,
    /// The level of the previous request; `None` before the first.
    pub current: Option<usize>,
    /// The segments fetched since the start or the last seek.
    pub fetched: u64,
    /// The segments still to fetch, this one included; `None` if the title has no end.
    pub remaining: Option<u64>,
    /// On a live stream, the most that the buffer can hold when a request is made.
    pub headroom: Option<Duration>,
    pub(crate) media: &'a dyn MediaTrack,
    pub(crate) index: u64,
    pub(crate) forecast: Option<Forecast<'a>>,
}

/// A controller's advice on the next segment.
#[derive(Clone, Copy)]
pub(crate) struct Forecast<'a> {
    pub(crate) advice: &'a Advice,
    pub(crate) number: u64,
    /// The highest recent throughput in kbit/s. It caps the forecast, as a controller cannot see the last mile.
    pub(crate) ceiling_kbps: f64,
}

/// A download, whole or so far.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Download {
    /// The level of the segment being downloaded.
    pub level: usize,
    /// The bytes that have arrived.
    pub bytes: u64,
    /// The segment's size in bytes, or an estimate of it.
    pub size: u64,
    /// The time from the request to the response's header.
    pub latency: Duration,
    /// The time from the request until now, less any wait for a live encoder.
    pub elapsed: Duration,
}

impl From<usize> for Choice {
    fn from(level: usize) -> Self {
        Self { level, wait: Duration::ZERO }
    }
}

impl AbrContext<'_> {
    /// The bitrates, rising. There is at least one.
    pub fn ladder(&self) -> &[Bitrate] {
        self.media.ladder()
    }

    /// The highest level.
    pub fn top(&self) -> usize {
        self.ladder().len() - 1
    }

    /// A level's bitrate in kbit/s.
    pub fn kbps(&self, level: usize) -> f64 {
        self.ladder()[level].kbps()
    }

    /// The highest level of no more than `kbps`, or 0.
    pub fn fit(&self, kbps: f64) -> usize {
        self.ladder().partition_point(|bitrate| bitrate.kbps() <= kbps).saturating_sub(1)
    }

    /// While a rule chooses with a controller's help: the kbit/s that the best source of a level should give.
    pub fn forecast(&self, level: usize) -> Option<f64> {
        let Forecast { advice, number, ceiling_kbps } = self.forecast?;
        Some(advice.best(number, self.ladder()[level])?.1.min(ceiling_kbps))
    }

    /// The [forecast](Self::forecast) if there is one, and else the rule's `own` estimate.
    pub fn estimate(&self, level: usize, own: f64) -> f64 {
        self.forecast(level).unwrap_or(own)
    }

    /// The highest level of no more than what is `usable` of its [estimate](Self::estimate), or 0.
    pub fn fit_estimate(&self, own: f64, usable: impl Fn(f64) -> f64) -> usize {
        (1..=self.top()).rfind(|level| self.kbps(*level) <= usable(self.estimate(*level, own))).unwrap_or(0)
    }

    /// How long a segment plays, in seconds.
    pub fn segment_seconds(&self) -> f64 {
        self.media.segment_duration().as_secs_f64()
    }

    /// The size in kbit of the segment `ahead` of the next: the real one if it is known, else from the bitrate.
    pub fn kbit(&self, level: usize, ahead: u64) -> f64 {
        self.or_nominal(level, |layer| self.media.size(layer, self.index + ahead))
    }

    /// The mean size in kbit of a level's segments.
    pub fn mean_kbit(&self, level: usize) -> f64 {
        self.or_nominal(level, |layer| self.media.mean_size(layer))
    }

    /// A rule's buffer size in seconds: no more than a live stream can fill, and room for two segments at least.
    pub fn capacity(&self, wanted: Duration) -> f64 {
        let live = self.headroom.map_or(f64::MAX, |headroom| headroom.as_secs_f64() + self.segment_seconds());
        wanted.as_secs_f64().max(2.0 * self.segment_seconds()).min(live)
    }

    /// The wait until one more segment fits into a buffer of this size.
    pub fn until_room(&self, size: Duration) -> Duration {
        let segment = self.media.segment_duration();
        (self.buffer + segment).saturating_sub(size.max(2 * segment))
    }

    /// A level's size in kbit, by `size` or else by its bitrate. For layered video it includes the layers below.
    fn or_nominal(&self, level: usize, size: impl Fn(usize) -> Option<riffle_dash::ByteSize>) -> f64 {
        let kbit = |layer: usize| Some(size(layer)?.0 as f64 / 125.0);
        let whole =
            self.media.layering().map_or_else(|| kbit(level), |layering| layering.needs(level).iter().map(kbit).sum());
        whole.unwrap_or_else(|| self.kbps(level) * self.segment_seconds())
    }
}

impl Download {
    /// Throughput in kbit/s, counted from the request.
    pub fn kbps(&self) -> f64 {
        rate(self.bytes, self.elapsed)
    }

    /// Throughput in kbit/s, counted from the first byte.
    pub fn transfer_kbps(&self) -> f64 {
        rate(self.bytes, self.transfer_time())
    }

    /// The time from the first byte until now; never zero.
    pub fn transfer_time(&self) -> Duration {
        self.elapsed.saturating_sub(self.latency).max(Duration::from_micros(1))
    }
}

/// A rate in kbit/s that is never zero or infinite, so that rules can divide by it.
fn rate(bytes: u64, time: Duration) -> f64 {
    bytes.max(1) as f64 / 125.0 / time.as_secs_f64().max(1e-6)
}

fn seconds(value: f64) -> Duration {
    Duration::try_from_secs_f64(value).unwrap_or_default()
}

/// The former name of [`AbrContext`].
#[deprecated(note = "renamed to `AbrContext`")]
pub type Situation<'a> = AbrContext<'a>;
