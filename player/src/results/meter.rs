//! The figures of one viewing.

use super::metric::rounded;
use super::{Figures, Metric, Spectrum};
use crate::event::{Ending, Event, SegmentEvent, ViewingId};

/// The highest level that is counted, whatever a file of events says.
const MAX_LEVEL: usize = 63;

/// A viewing that is over: one row of `viewings.csv`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Viewing {
    /// The run, player and number of the viewing.
    pub id: ViewingId,
    /// The manifest's URL.
    pub url: String,
    /// The ABR rule.
    pub abr: String,
    /// The trace that its link followed.
    pub trace: String,
    /// How it ended.
    pub ending: Ending,
    /// The viewing's start, in seconds into the run.
    pub start_s: f64,
    /// The seconds for which the picture moved.
    pub played_s: f64,
    /// The number of the main track's segments.
    pub segments: u64,
    /// The viewing's metrics.
    pub figures: Figures,
    /// For each level from 0, its share of the time played or stalled.
    pub level_percent: Vec<f64>,
}

/// Folds the events of one viewing into its metrics.
#[derive(Default)]
pub struct Meter {
    url: String,
    abr: String,
    trace: String,
    start: f64,
    /// What the viewer has been doing, and since when.
    state: (State, f64),
    startup: Option<f64>,
    played: f64,
    stalled: f64,
    stalls: u64,
    seeking: f64,
    seeks: u64,
    main: MainTrack,
    sources: Sources,
    latency: (f64, u64),
    late_segments: u64,
    wasted_bytes: f64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Loading,
    Playing,
    Stalled,
    Seeking,
}

#[derive(Default)]
struct MainTrack {
    segments: u64,
    kbps_sum: f64,
    kbps_changes: f64,
    last_kbps: Option<f64>,
    top_kbps: f64,
    switches: u64,
    down_switches: u64,
    spectrum: Spectrum,
    bytes: f64,
    download_time: f64,
    seconds_per_bit_sum: f64,
    seconds_by_level: Vec<f64>,
}

#[derive(Default)]
struct Sources {
    segments: u64,
    hits: u64,
    bytes: f64,
    origin_bytes: f64,
}

impl Meter {
    /// A meter for the viewing that a `Start` event describes. Times are seconds into the run.
    pub fn new(time: f64, url: &str, abr: &str, trace: &str) -> Self {
        Self {
            url: url.to_owned(),
            abr: abr.to_owned(),
            trace: trace.to_owned(),
            start: time,
            state: (State::Loading, time),
            ..Self::default()
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.state.0 == State::Stalled
    }

    /// Takes an event between the start and the end.
    pub fn observe(&mut self, time: f64, event: &Event) {
        match event {
            Event::Segment(segment) => self.count(segment),
            Event::Layer(layer) => self.sources.count(layer),
            Event::Abandon { bytes, .. } | Event::Late { bytes, .. } => {
                self.wasted_bytes += *bytes as f64;
                self.late_segments += u64::from(matches!(event, Event::Late { .. }));
            }
            Event::Play => {
                self.startup.get_or_insert(time - self.start);
                self.enter(State::Playing, time);
            }
            Event::Stall { .. } => {
                self.stalls += 1;
                self.enter(State::Stalled, time);
            }
            Event::Seek { .. } => {
                self.seeks += 1;
                self.enter(State::Seeking, time);
            }
            _ => {}
        }
    }

    /// Ends the viewing, and works out its metrics.
    pub fn finish(mut self, id: ViewingId, time: f64, ending: Ending) -> Viewing {
        self.enter(State::Loading, time);
        let Self { main, sources, stalled, played, .. } = &self;
        let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let segments = main.segments as f64;
        // A viewer who was refused got nothing, and that counts. One whom the end of the run cut off tells us nothing.
        let nothing = matches!(ending, Ending::Failed { .. }).then_some(0.0);
        let if_any = |value: f64| (main.segments > 0).then_some(value);
        let qoe = (main.kbps_sum - main.kbps_changes - main.top_kbps * stalled) / 1e3;

        let is_smooth = self.stalls + main.down_switches + self.late_segments == 0 && nothing.is_none();
        let playing =
            ratio(*played, played + stalled).unwrap_or(1.0) / main.seconds_by_level.iter().sum::<f64>().max(1e-9);
        let level_percent = main.seconds_by_level.iter().map(|seconds| rounded(100.0 * seconds * playing)).collect();

        let mut figures = Figures::default();
        for (metric, value) in [
            (Metric::Bitrate, ratio(main.kbps_sum, segments).or(nothing)),
            (Metric::Switches, if_any(main.switches as f64)),
            (Metric::DownSwitches, if_any(main.down_switches as f64)),
            (Metric::AccessTime, ratio(1e9 * main.seconds_per_bit_sum, segments)),
            (Metric::Spectrum, if_any(main.spectrum.value())),
            (Metric::Startup, self.startup),
            (Metric::SeekTime, ratio(self.seeking, self.seeks as f64)),
            (Metric::RebufferCount, if_any(self.stalls as f64)),
            (Metric::RebufferTime, if_any(*stalled)),
            (Metric::RebufferPercent, ratio(100.0 * stalled, played + stalled).or(if_any(0.0))),
            (Metric::Qoe, ratio(qoe, segments).or(nothing)),
            (Metric::Throughput, ratio(main.bytes / 125.0, main.download_time).or(nothing)),
            (Metric::HitPercent, ratio(100.0 * sources.hits as f64, sources.segments as f64)),
            (Metric::OriginBytePercent, ratio(100.0 * sources.origin_bytes, sources.bytes)),
            (Metric::Latency, ratio(self.latency.0, self.latency.1 as f64)),
            (Metric::SmoothPercent, if_any(if is_smooth { 100.0 } else { 0.0 }).or(nothing)),
            (Metric::WastedBytePercent, ratio(100.0 * self.wasted_bytes, main.bytes + self.wasted_bytes)),
        ] {
            figures[metric] = value.map(rounded);
        }
        let (played_s, segments) = (rounded(*played), main.segments);
        Viewing {
            id,
            url: self.url,
            abr: self.abr,
            trace: self.trace,
            ending,
            start_s: self.start,
            played_s,
            segments,
            figures,
            level_percent,
        }
    }

    fn enter(&mut self, state: State, time: f64) {
        match std::mem::replace(&mut self.state, (state, time)) {
            (State::Playing, since) => self.played += time - since,
            (State::Stalled, since) => self.stalled += time - since,
            (State::Seeking, since) => self.seeking += time - since,
            (State::Loading, _) => {}
        }
    }

    fn count(&mut self, segment: &SegmentEvent) {
        self.sources.count(segment);
        if !segment.main {
            return;
        }
        let main = &mut self.main;
        let change = main.last_kbps.replace(segment.bitrate_kbps).map_or(0.0, |last| segment.bitrate_kbps - last);
        main.segments += 1;
        main.kbps_sum += segment.bitrate_kbps;
        main.kbps_changes += change.abs();
        main.switches += u64::from(change != 0.0);
        main.down_switches += u64::from(change < 0.0);
        main.top_kbps = main.top_kbps.max(segment.top_kbps);
        main.spectrum.push(segment.level);
        let level = segment.level.min(MAX_LEVEL);
        main.seconds_by_level.resize(main.seconds_by_level.len().max(level + 1), 0.0);
        main.seconds_by_level[level] += segment.duration_s;
        main.bytes += segment.bytes as f64;
        main.download_time += segment.download_s;
        main.seconds_per_bit_sum += segment.download_s / (8.0 * segment.bytes.max(1) as f64);
        if let Some(latency) = segment.latency_s {
            self.latency = (self.latency.0 + latency, self.latency.1 + 1);
        }
    }
}

impl Sources {
    fn count(&mut self, segment: &SegmentEvent) {
        if !segment.cache.is_empty() {
            self.segments += 1;
            self.hits += u64::from(segment.cache == "hit");
            self.bytes += segment.bytes as f64;
            self.origin_bytes += if segment.is_from_origin() { segment.bytes as f64 } else { 0.0 };
        }
    }
}
