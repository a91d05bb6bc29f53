//! SQUAD (Wang, Rizk and Zink, MMSys 2016), with the constants of its authors' 2017 player.
//!
//! It judges each level by the rates that downloads of that size reached, and among the sustainable levels takes the
//! one that leaves the lowest spectrum, a measure of how restless the picture is. The buffer absorbs short dips.

use std::time::Duration;

use rand::Rng;

use super::average::Window;
use super::settings::Settings;
use super::{AbrContext, Choice, Download, Rule, seconds};
use crate::results::Spectrum;

const BLOCK_BYTES: u64 = 15_000;
/// Rates are recorded for this many blocks of a segment. They barely change further on.
const MAX_BLOCKS: usize = 1024;
const PROFILES: usize = 10;
/// A block position counts once this many profiles reach it; the first three always do.
const QUORUM: usize = 6;
const SPECTRUM_WINDOWS: [usize; 3] = [4, 8, 16];
const START_UP_SEGMENTS: u64 = 10;
const BUFFER_SEGMENTS: f64 = 15.0;

pub(super) struct Squad {
    /// The buffer's size; `None` for the time of 15 segments.
    buffer_size: Option<Duration>,
    low_mark: f64,
    high_mark: f64,
    percentile: f64,
    /// For each recent download, the kbit/s from its request to the end of each block.
    profiles: Window<Vec<f32>>,
    arriving: Vec<f32>,
    last_report: Download,
    last_kbps: f64,
    history: Window<usize>,
    hold: bool,
}

impl Squad {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        let low_mark = settings.number("low", 0.4, 0.0..=1.0)?;
        Ok(Self {
            buffer_size: Some(settings.duration("buffer", 0)?).filter(|size| !size.is_zero()),
            low_mark,
            high_mark: settings.number("high", low_mark.max(0.6), low_mark..=1.0)?,
            percentile: settings.number("percentile", 20.0, 0.0..=100.0)?,
            profiles: Window::new(PROFILES),
            arriving: Vec::new(),
            last_report: Download::default(),
            last_kbps: 0.0,
            history: Window::new(16),
            hold: false,
        })
    }

    fn capacity(&self, context: &AbrContext<'_>) -> Duration {
        self.buffer_size.unwrap_or(seconds(BUFFER_SEGMENTS * context.segment_seconds()))
    }

    /// Reports do not fall on block ends, so the time of each end is interpolated.
    fn record(&mut self, download: &Download) {
        let from = std::mem::replace(&mut self.last_report, *download);
        let from = if from.bytes == 0 || from.bytes > download.bytes {
            Download { elapsed: download.latency, ..Download::default() }
        } else {
            from
        };
        self.arriving.truncate((from.bytes / BLOCK_BYTES) as usize);
        while self.arriving.len() < ((download.bytes / BLOCK_BYTES) as usize).min(MAX_BLOCKS) {
            let bytes = (self.arriving.len() as u64 + 1) * BLOCK_BYTES;
            let share = (bytes - from.bytes) as f64 / (download.bytes - from.bytes) as f64;
            let elapsed = from.elapsed + download.elapsed.saturating_sub(from.elapsed).mul_f64(share);
            self.arriving.push(Download { bytes, elapsed, ..*download }.kbps() as f32);
        }
    }

    /// The rates that downloads had reached at the size of a level's next segment, sorted.
    fn samples(&self, context: &AbrContext<'_>, level: usize) -> Vec<f64> {
        let blocks = (context.kbit(level, 0) * 125.0 / BLOCK_BYTES as f64).ceil() as usize;
        let mut lengths: Vec<_> = self.profiles.iter().map(Vec::len).collect();
        lengths.sort_unstable_by(|a, b| b.cmp(a));
        let reach =
            lengths.get(QUORUM - 1).copied().unwrap_or(0).max(lengths.first().map_or(0, |longest| 3.min(*longest)));
        let position = blocks.min(reach).saturating_sub(1);
        let mut samples: Vec<_> =
            self.profiles.iter().filter_map(|profile| profile.get(position)).map(|kbps| f64::from(*kbps)).collect();
        samples.sort_by(f64::total_cmp);
        samples
    }

    fn score(&self, context: &AbrContext<'_>, level: usize) -> f64 {
        let levels = context.ladder().len();
        let weight =
            (context.kbps(1.min(levels - 1)) / context.kbps(levels - 1)).powf(1.0 / (levels - level + 1) as f64);
        let spectrum = |window: usize| {
            let recent = self.history.iter().skip(self.history.iter().len().saturating_sub(window));
            recent.copied().chain([level]).collect::<Spectrum>().value()
        };
        weight * SPECTRUM_WINDOWS.into_iter().map(spectrum).sum::<f64>()
    }

    /// The sustainable level with the lowest score, the higher one on a tie.
    fn steadiest(&self, context: &AbrContext<'_>, estimate: impl Fn(&[f64]) -> f64) -> Option<usize> {
        let sustainable = |level: &usize| {
            let samples = context.forecast(*level).map_or_else(|| self.samples(context, *level), |kbps| vec![kbps]);
            !samples.is_empty() && context.mean_kbit(*level) / estimate(&samples) < context.segment_seconds()
        };
        let scored = (0..=context.top()).rev().filter(sustainable).map(|level| (level, self.score(context, level)));
        scored.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(level, _)| level)
    }

    fn propose(&self, context: &AbrContext<'_>, current: usize) -> usize {
        match self.steadiest(context, |samples| samples.iter().sum::<f64>() / samples.len() as f64) {
            Some(rise) if rise > current => rise,
            _ => self.steadiest(context, |samples| percentile(samples, self.percentile)).unwrap_or(0),
        }
    }

    fn start_up(&self, context: &AbrContext<'_>, current: usize) -> usize {
        let counter = context.fetched + 1;
        if counter as f64 <= (context.mean_kbit(context.top()) / context.mean_kbit(0)).min(6.0) {
            return 0;
        }
        let loads_within = |level, segments: f64| {
            context.kbit(level, 0) / context.estimate(level, self.last_kbps) <= segments * context.segment_seconds()
        };
        match (1 << counter) >> 5 {
            doubled if doubled > context.top() => {
                if loads_within(context.top(), 1.0) {
                    context.top()
                } else {
                    current
                }
            }
            doubled if loads_within(doubled, 2.0) => doubled,
            _ => self.propose(context, current),
        }
    }

    fn apply_buffer_rules(&mut self, context: &AbrContext<'_>, current: usize, proposal: usize) -> usize {
        let fill = context.buffer.as_secs_f64() / context.capacity(self.capacity(context));
        let high = fill >= self.high_mark;
        let low = fill < self.low_mark;
        let rising = proposal > current;
        self.hold &= !(low || high && rising);
        if low {
            return if proposal == current + 1 { current } else { proposal };
        }
        if rising || !high && !self.hold {
            return proposal;
        }
        if self.hold || proposal + 2 >= current {
            return current;
        }
        self.hold = true;
        let distance =
            |level: &usize| (2.0 * context.kbps(*level) - context.kbps(current) - context.kbps(proposal)).abs();
        (proposal..=current).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(current)
    }
}

impl Rule for Squad {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        let full =
            context.buffer.as_secs_f64() >= self.capacity(context).as_secs_f64().max(2.0 * context.segment_seconds());
        if full { seconds(context.segment_seconds()) } else { Duration::ZERO }
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        match context.current {
            None => 0,
            Some(current) if context.fetched < START_UP_SEGMENTS => self.start_up(context, current),
            Some(current) => self.apply_buffer_rules(context, current, self.propose(context, current)),
        }
        .into()
    }

    fn on_progress(&mut self, _: &AbrContext<'_>, download: &Download) -> Option<usize> {
        self.record(download);
        None
    }

    fn on_complete(&mut self, _: &AbrContext<'_>, download: &Download) {
        self.record(download);
        if !download.bytes.is_multiple_of(BLOCK_BYTES) || self.arriving.is_empty() {
            self.arriving.push(download.kbps() as f32);
        }
        self.arriving.shrink_to_fit();
        self.profiles.push(std::mem::take(&mut self.arriving));
        self.history.push(download.level);
        (self.last_report, self.last_kbps) = (Download::default(), download.kbps());
    }
}

/// A percentile of sorted values, with linear interpolation.
fn percentile(sorted: &[f64], percent: f64) -> f64 {
    let position = percent / 100.0 * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[position.floor() as usize], sorted[position.ceil() as usize]);
    below + (above - below) * position.fract()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::abr::testing::{context, download, with};

    fn example(samples: &[f32]) -> Squad {
        let mut rule = with(&[], Squad::new);
        [2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 3, 3, 3].into_iter().for_each(|level| rule.history.push(level));
        samples.iter().for_each(|kbps| rule.profiles.push(vec![*kbps; 100]));
        rule
    }

    #[test]
    fn the_worked_example_of_the_scores() {
        let rule = example(&[9000.0; 6]);
        let scores = [0, 1, 2, 3, 4, 5].map(|level| rule.score(&context(20.0, 3), level));
        assert_eq!(format!("{scores:.4?}"), "[14.0258, 6.5404, 2.1156, 0.4308, 1.1174, 2.8190]");
        assert_eq!(rule.propose(&context(20.0, 3), 3), 3);
    }

    #[test]
    fn the_worked_example_of_caution() {
        let mut rule = example(&[2500.0, 1500.0, 1800.0, 2000.0, 2200.0, 2400.0]);
        assert_eq!(percentile(&rule.samples(&context(20.0, 3), 3), 20.0), 1800.0);
        assert_eq!(rule.propose(&context(20.0, 3), 3), 2);
        assert_eq!([18.0, 17.0].map(|buffer| rule.choose(&context(buffer, 3)).level), [3, 2]);
    }

    #[test]
    fn the_table_of_buffer_rules() {
        let cases = [
            // buffer, hold, current, proposal: level, hold
            ((20.0, true, 2, 3), (3, false)),
            ((20.0, false, 5, 3), (5, false)),
            ((20.0, true, 5, 0), (5, true)),
            ((20.0, false, 5, 0), (3, true)),
            ((15.0, true, 2, 3), (3, true)),
            ((15.0, true, 3, 0), (3, true)),
            ((15.0, false, 3, 0), (0, false)),
            ((5.0, true, 2, 3), (2, false)),
            ((5.0, false, 2, 4), (4, false)),
            ((5.0, true, 3, 1), (1, false)),
        ];
        for (case @ (buffer, hold, current, proposal), expected) in cases {
            let mut rule = Squad { hold, ..example(&[]) };
            assert_eq!(
                (rule.apply_buffer_rules(&context(buffer, current), current, proposal), rule.hold),
                expected,
                "{case:?}"
            );
        }
    }

    #[test]
    fn latency_makes_small_segments_look_slower() {
        let mut rule = example(&[]);
        let whole = Download { latency: Duration::from_secs(1), ..download(0, 180.0, 2.0) };
        rule.on_complete(&context(0.0, 0), &whole);
        assert_eq!(format!("{:.0?}", rule.profiles.iter().next().unwrap()), "[90, 144, 180]");
    }

    #[test]
    fn start_up_doubles() {
        let rule = Squad { last_kbps: 9000.0, ..example(&[]) };
        let levels = [1, 5, 6, 7].map(|fetched| rule.start_up(&AbrContext { fetched, ..context(5.0, 0) }, 0));
        assert_eq!(levels, [0, 0, 4, 5]);
    }
}
