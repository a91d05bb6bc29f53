//! One title's rungs: where they are held, which is the highest that a path can sustain, and the pace that goes with it.

use std::time::Duration;

use riffle_dash::cmcd::ServerHints;
use riffle_dash::{Bitrate, MediaKind, Rung, SegmentIdentity};

use super::cache_view::CacheView;
use super::digest::{Hop, MAX_RUNGS, PROBES, Residency};
use super::uplink::Spares;
use crate::planning::SegmentKey;

/// The cache is asked what it has as often as a viewer passes one of the segments that stand for the title, within these bounds.
const SURVEY_INTERVAL: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(60));
/// Viewers climb through the first segments, so nobody has those at a high rung.
const CLIMBED_SEGMENTS: u64 = 5;
/// A player's average and its buffer carry it over misses on this share of the segments.
const BEARABLE_MISSES: f64 = 0.65;
/// A segment that a cache would keep counts as this much of one that it has, for so many rungs above what is safe.
const HOPE: f64 = 0.9;
const HOPED_RUNGS: usize = 3;
/// Nothing grows over a link that has less than this share of the lowest rung to spare: viewers there are about to stall.
const STARVED: f64 = 0.85;
/// No rule climbs to a rung on less than its bitrate.
const UNDER_NEXT: f64 = 0.95;
/// FESTIVE needs 1.25 times a bitrate to climb to it, and the others less.
const OVER_CEILING: f64 = 1.4;
const OVER_CURRENT: f64 = 1.1;

#[derive(Default)]
pub(super) struct Ladder {
    /// The video rungs, from the lowest up.
    rungs: Vec<Rung>,
    /// The highest bitrates of video and of audio in any period of the title.
    top_video: Bitrate,
    top_audio: Bitrate,
    /// What this cache holds of each rung.
    own: Vec<Residency>,
    next_survey: Duration,
    /// The same as `own` for each cache above, the nearest first.
    pub(super) above: Vec<Vec<Residency>>,
}

/// A segment's place in its rung.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) index: u64,
    pub(super) count: u64,
}

impl Ladder {
    pub(super) fn survey(&mut self, segment: &SegmentIdentity, cache: &dyn CacheView, now: Duration) {
        if now < self.next_survey {
            return;
        }
        let mut rungs = cache.rungs(segment.title);
        let top = |kind| rungs.iter().filter(|rung| rung.first.kind == kind).map(|rung| rung.first.bitrate).max();
        self.top_video = top(MediaKind::Video).unwrap_or_default();
        self.top_audio = top(MediaKind::Audio).unwrap_or_default();
        rungs.retain(|rung| rung.first.kind == MediaKind::Video && rung.first.period == segment.period);
        // The layers of a segment are fetched side by side, so the pace of one says nothing of the next quality.
        if rungs.iter().any(|rung| rung.first.layer > 0) {
            rungs.clear();
        }
        rungs.sort_by_key(|rung| rung.first.bitrate);
        rungs.dedup_by_key(|rung| rung.first.bitrate);
        rungs.truncate(MAX_RUNGS);
        self.own = cache.presence(&rungs);
        let stride = u32::try_from(rungs.first().map_or(0, |rung| rung.count) / PROBES).unwrap_or(u32::MAX);
        self.next_survey = now + segment.duration.saturating_mul(stride).clamp(SURVEY_INTERVAL.0, SURVEY_INTERVAL.1);
        self.rungs = rungs;
    }

    pub(super) fn position(&self, key: SegmentKey) -> Option<Position> {
        let rung = self.rungs.iter().find(|rung| rung.first.bitrate == key.bitrate)?;
        let index = key.number.checked_sub(SegmentKey::of(&rung.first)?.number)?;
        (index < rung.count).then_some(Position { index, count: rung.count })
    }

    /// Pairs what each cache holds with what its uplink has to spare, from this cache on.
    pub(super) fn hops(&self, spares: Spares<'_>) -> Vec<Hop> {
        spares.iter().zip(self.caches()).map(|(spare, rungs)| Hop { spare, rungs: rungs.to_vec() }).collect()
    }

    /// The highest bitrate at which the rest of the title could follow; the lowest if none could.
    pub(super) fn sustainable(&self, position: Position, spares: Spares<'_>, may_grow: bool) -> Bitrate {
        let rest = Residency::bits_from((position.index + 1).max(CLIMBED_SEGMENTS), position.count);
        let highest = |hope| (0..self.rungs.len()).rfind(|level| self.can_sustain(*level, rest, spares, hope));
        let safe = highest(0.0).unwrap_or(0);
        let is_starved = spares.iter().any(|spare| spare < STARVED * self.rungs[0].first.bitrate.0 as f64);
        let hoped = if may_grow && !is_starved { highest(HOPE).unwrap_or(safe) } else { safe };
        self.rungs[hoped.min(safe + HOPED_RUNGS)].first.bitrate
    }

    /// A rate fast enough to climb to the ceiling or to stay at `current`, and too slow for the rung above. `None` at
    /// the top rung.
    pub(super) fn pace(&self, ceiling: Bitrate, current: Bitrate) -> Option<Bitrate> {
        let next = self.rungs.iter().map(|rung| rung.first.bitrate).find(|rate| *rate > ceiling.max(current))?;
        let paces = [(UNDER_NEXT, next), (OVER_CEILING, ceiling), (OVER_CURRENT, current)];
        paces.into_iter().map(|(factor, rate)| Bitrate((factor * rate.0 as f64) as u64)).max()
    }

    /// The highest bitrate of video in any period of the title.
    pub(super) fn top(&self) -> Bitrate {
        self.top_video
    }

    /// The least `mb` that admits the `ceiling`, or every rung, beside any audio.
    pub(super) fn max_bitrate(&self, ceiling: Option<Bitrate>) -> Bitrate {
        ServerHints::admitting(ceiling.unwrap_or(self.top_video), self.top_audio)
    }

    /// Each link has to carry those of the segments in `rest` that no cache below it has.
    fn can_sustain(&self, level: usize, rest: u64, spares: Spares<'_>, hope: f64) -> bool {
        let share_without = |bits: u64| f64::from((rest & !bits).count_ones()) / f64::from(rest.count_ones());
        let mut below = Residency::default();
        spares.iter().zip(self.caches()).all(|(spare, rungs)| {
            below = below.with(rungs.get(level).copied().unwrap_or_default());
            let misses = (1.0 - hope) * share_without(below.held) + hope * share_without(below.held | below.welcome);
            self.rungs[level].first.bitrate.0 as f64 * (misses - BEARABLE_MISSES) / (1.0 - BEARABLE_MISSES) <= spare
        })
    }

    /// A cache that has not been heard of for this title is taken to have none of it.
    fn caches(&self) -> impl Iterator<Item = &[Residency]> {
        [&self.own].into_iter().chain(&self.above).map(Vec::as_slice).chain(std::iter::repeat(&[][..]))
    }
}
