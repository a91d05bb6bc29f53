use std::collections::HashMap;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A figure of a viewing, or of many.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// The mean bitrate of the segments.
    Bitrate,
    /// The number of changes of bitrate.
    Switches,
    /// See [`super::Spectrum`].
    Spectrum,
    /// Seconds from the request for the manifest to the first picture.
    Startup,
    /// The number of stalls.
    RebufferCount,
    /// Seconds stalled.
    RebufferTime,
    /// The time stalled, as a percentage of the time played or stalled.
    RebufferPercent,
    /// The linear QoE model: bitrate less penalties for switches and stalls.
    Qoe,
    /// Jain's index over the players' mean bitrates. A single viewing has none.
    Fairness,
    /// The rate at which segments came, in kbit/s.
    Throughput,
    /// The percentage of segments that some cache held, the first use of a prefetch from the origin aside.
    HitPercent,
    /// The percentage of bytes that the origin had to send.
    OriginBytePercent,
    /// Seconds behind the live edge.
    Latency,
    /// The mean wait after a seek, in seconds.
    SeekTime,
    /// The number of changes to a lower bitrate.
    DownSwitches,
    /// The time from a segment's request to its last byte, in ns for each of its bits.
    AccessTime,
    /// The rate at which the origins sent, in kbit/s. Only a run in the lab has it.
    OriginLoad,
    /// The percentage of viewings with no stall, no switch down, and no layer late.
    SmoothPercent,
    /// The percentage of bytes that came and were of no use.
    WastedBytePercent,
    /// All that the origins sent, as a percentage of all that the viewers got. Only a run in the lab has it.
    OriginTrafficPercent,
}

/// A value for each metric that applies. As JSON, an object by the metrics' names.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figures([Option<f64>; METRICS.len()]);

/// Each metric with its name and its title.
const METRICS: [(Metric, &str, &str); 20] = [
    (Metric::Bitrate, "bitrate_kbps", "Bitrate (kbit/s)"),
    (Metric::Switches, "switches", "Switches"),
    (Metric::Spectrum, "spectrum", "Spectrum"),
    (Metric::Startup, "startup_s", "Start-up (s)"),
    (Metric::RebufferCount, "rebuffer_count", "Stalls"),
    (Metric::RebufferTime, "rebuffer_s", "Stalled (s)"),
    (Metric::RebufferPercent, "rebuffer_percent", "Stalled (%)"),
    (Metric::Qoe, "qoe", "QoE"),
    (Metric::Fairness, "fairness", "Fairness"),
    (Metric::Throughput, "throughput_kbps", "Throughput (kbit/s)"),
    (Metric::HitPercent, "hit_percent", "Cache hits (%)"),
    (Metric::OriginBytePercent, "origin_byte_percent", "Bytes from the origin (%)"),
    (Metric::Latency, "latency_s", "Live latency (s)"),
    (Metric::SeekTime, "seek_s", "Wait after a seek (s)"),
    (Metric::DownSwitches, "down_switches", "Switches down"),
    (Metric::AccessTime, "access_ns_per_bit", "Access time (ns/bit)"),
    (Metric::OriginLoad, "origin_kbps", "Origin load (kbit/s)"),
    (Metric::SmoothPercent, "smooth_percent", "Played smoothly (%)"),
    (Metric::WastedBytePercent, "wasted_byte_percent", "Bytes wasted (%)"),
    (Metric::OriginTrafficPercent, "origin_traffic_percent", "Origin traffic (%)"),
];

impl Metric {
    pub(super) const COUNT: usize = METRICS.len();

    /// Every metric, in the order of the output.
    pub fn all() -> impl Iterator<Item = Self> {
        METRICS.into_iter().map(|(metric, ..)| metric)
    }

    /// The metric's name in JSON, CSV and `--fail-if`.
    pub fn name(self) -> &'static str {
        METRICS[self as usize].1
    }

    /// The metric's name for people, with its unit.
    pub fn title(self) -> &'static str {
        METRICS[self as usize].2
    }

    /// A value, with as many decimals as are worth reading.
    pub fn format(self, value: f64) -> String {
        let decimals = match self {
            Self::Bitrate | Self::Throughput | Self::AccessTime | Self::OriginLoad => 0,
            Self::HitPercent | Self::OriginBytePercent | Self::OriginTrafficPercent => 1,
            Self::SmoothPercent | Self::Spectrum => 1,
            Self::Qoe | Self::Fairness => 3,
            _ => 2,
        };
        format!("{value:.decimals$}")
    }
}

impl Figures {
    /// The value that `of` gives for each metric.
    pub fn from_fn(mut of: impl FnMut(Metric) -> Option<f64>) -> Self {
        Self(METRICS.map(|(metric, ..)| of(metric)))
    }
}

impl Index<Metric> for Figures {
    type Output = Option<f64>;

    fn index(&self, metric: Metric) -> &Option<f64> {
        &self.0[metric as usize]
    }
}

impl IndexMut<Metric> for Figures {
    fn index_mut(&mut self, metric: Metric) -> &mut Option<f64> {
        &mut self.0[metric as usize]
    }
}

impl Serialize for Figures {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(Metric::all().filter_map(|metric| Some((metric.name(), self[metric]?))))
    }
}

impl<'de> Deserialize<'de> for Figures {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let named = HashMap::<String, f64>::deserialize(deserializer)?;
        Ok(Self::from_fn(|metric| named.get(metric.name()).copied()))
    }
}

/// The lowest of the `sorted` values that at least `percent` of them do not exceed.
pub fn percentile(sorted: &[f64], percent: f64) -> Option<f64> {
    sorted.get(((percent * sorted.len() as f64 / 100.0).ceil() as usize).saturating_sub(1)).copied()
}

/// To six decimals, the precision of every figure.
pub fn rounded(value: f64) -> f64 {
    (value * 1e6).round() / 1e6 + 0.0
}
