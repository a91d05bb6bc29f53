//! A manifest as a [`Programme`].

use std::time::Duration;

use riffle_dash::{Live, Presentation, Representation};

use super::tracks::{Rungs, select};
use super::{LiveWindow, MediaTrack, Next, Programme, Track};

/// The periods that can be played, on one time line. Players that got the same manifest share one.
pub(crate) struct Layout {
    parts: Vec<Part>,
    pub(crate) live: Option<Live>,
    /// The end that a live stream has announced.
    declared_end: Option<Duration>,
    pub(crate) synthetic_seed: Option<u64>,
}

struct Part {
    /// The period's index in the manifest.
    period: u32,
    start: Duration,
    /// The period's end; `None` while a live period goes on.
    end: Option<Duration>,
    main: Rungs,
    audio: Option<Rungs>,
}

impl Layout {
    /// The representations that will be used and whose indexes have to be loaded first.
    pub(crate) fn lacking_an_index(presentation: &Presentation) -> Vec<Representation> {
        let used =
            presentation.periods.iter().filter_map(select).flat_map(|(_, main, audio)| main.into_iter().chain(audio));
        used.filter(|one| one.missing_index().is_some()).collect()
    }

    /// On demand, periods are laid end to end from zero. `was_live` keeps the times of a stream that has just ended.
    pub(crate) fn new(presentation: Presentation, was_live: bool) -> Self {
        let is_live = presentation.live.is_some();
        let keep_times = was_live || is_live;
        let mut parts: Vec<Part> = Vec::new();
        for (place, period) in (0..).zip(&presentation.periods) {
            let Some((kind, main, audio)) = select(period) else { continue };
            let Some(mut main) = Rungs::new(kind, main) else { continue };
            let mut audio = audio.and_then(|audio| Rungs::new(riffle_dash::MediaKind::Audio, vec![audio]));
            let (first, last) = main.extent().unzip();
            let shift = if keep_times { Duration::ZERO } else { first.unwrap_or_default() };
            let start =
                if keep_times { period.start } else { parts.last().and_then(|part| part.end).unwrap_or_default() };
            let listed = if is_live { None } else { last.map(|last| last.saturating_sub(shift)) };
            let declared = if is_live || !was_live { period.duration } else { None };
            let end = declared.into_iter().chain(listed).min().map(|length| start + length);
            for rungs in [&mut main].into_iter().chain(&mut audio) {
                rungs.place(start, end.unwrap_or(Duration::MAX), shift);
            }
            parts.push(Part { period: place, start, end, main, audio });
        }
        Self {
            parts,
            declared_end: presentation.duration,
            live: presentation.live,
            synthetic_seed: presentation.synthetic_seed,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// The seconds from a player's clock to the live edge, moved on if the manifest has no clock of its own and lists
    /// segments far beyond the edge by ours.
    pub(crate) fn reconcile(&self, edge_offset: f64, now: Duration) -> f64 {
        let unsynchronised =
            self.live.as_ref().is_some_and(|live| live.clocks.is_empty()) && self.declared_end.is_none();
        if !unsynchronised {
            return edge_offset;
        }
        let by_listing = self.parts.last().and_then(|part| {
            let offset = (part.start + part.main.extent()?.1).as_secs_f64() - now.as_secs_f64();
            (offset > edge_offset + 3.0 * part.main.segment_duration().as_secs_f64()).then_some(offset)
        });
        by_listing.unwrap_or(edge_offset)
    }

    /// The media track that holds a track's segment at this position.
    pub(crate) fn rungs(&self, track: Track, position: Duration) -> Option<&Rungs> {
        self.from(position).iter().find_map(|part| part.track(track).filter(|rungs| rungs.span(0, position).is_some()))
    }

    /// The index in the manifest of the period at this position.
    pub(crate) fn period_at(&self, position: Duration) -> u32 {
        self.from(position).first().map_or(0, |part| part.period)
    }

    /// Each track of each period, with the position at which the period starts.
    pub(super) fn media_tracks(&self) -> impl Iterator<Item = (Track, Duration, &Rungs)> {
        self.parts
            .iter()
            .flat_map(|part| [Track::Main, Track::Audio].map(|track| Some((track, part.start, part.track(track)?))))
            .flatten()
    }

    /// The parts that end after `position`.
    fn from(&self, position: Duration) -> &[Part] {
        &self.parts
            [self.parts.iter().position(|part| part.end.is_none_or(|end| end > position)).unwrap_or(self.parts.len())..]
    }

    fn at(&self, track: Track, position: Duration) -> Next<'_> {
        let slack = self.parts.last().map_or(Duration::ZERO, |part| part.main.segment_duration() / 2);
        let over = self.declared_end.is_some_and(|end| position + slack >= end);
        let may_grow = !over && self.live.as_ref().is_some_and(|live| live.update_period.is_some());
        let parts = self.from(position);
        for (place, part) in parts.iter().enumerate() {
            let is_last = place + 1 == parts.len();
            match (part.track(track), part.end) {
                (Some(rungs), _) if rungs.span(0, position).is_some() => return Next::Reel(rungs),
                (Some(_), _) if is_last && may_grow => return Next::Unlisted,
                (_, Some(end)) if track == Track::Audio => return Next::Absent(end),
                // A period without audio that has no end yet: audio is excused a segment at a time.
                (None, None) => return Next::Absent(position.max(part.start) + part.main.segment_duration()),
                _ => {}
            }
        }
        if may_grow { Next::Unlisted } else { Next::End }
    }
}

impl Part {
    fn track(&self, track: Track) -> Option<&Rungs> {
        if track == Track::Main { Some(&self.main) } else { self.audio.as_ref() }
    }
}

/// A layout as one player sees it.
#[derive(Clone, Copy)]
pub(crate) struct ManifestProgramme<'a> {
    pub(crate) layout: &'a Layout,
    /// Seconds from the player's clock to the live edge.
    pub(crate) edge_offset: f64,
    /// How far behind the edge the user wants to play.
    pub(crate) delay: Option<Duration>,
}

impl Programme for ManifestProgramme<'_> {
    fn at(&self, track: Track, position: Duration) -> Next<'_> {
        self.layout.at(track, position)
    }

    fn end(&self) -> Option<Duration> {
        if self.layout.live.is_some() { None } else { self.layout.parts.last()?.end }
    }

    fn live(&self, now: Duration) -> Option<LiveWindow> {
        let live = self.layout.live.as_ref()?;
        let edge = Duration::try_from_secs_f64(self.edge_offset + now.as_secs_f64()).unwrap_or_default();
        let part = self.layout.parts.iter().rfind(|part| part.start <= edge).or(self.layout.parts.first())?;
        let (segment, lead_time) = (part.main.segment_duration(), part.main.lead_time());
        // Where segments are listed one by one, a new one is heard of only with the next manifest.
        let listed_end = part.main.extent().map(|(_, last)| part.start + last);
        let news_delay = listed_end.and(live.update_period).unwrap_or_default().min(segment * 2);
        let chunked = part.main.representations[0].chunked;
        let least = lead_time + news_delay + if chunked { lead_time.max(Duration::from_millis(500)) } else { segment };
        let delay = self.delay.unwrap_or_else(|| live.delay.unwrap_or(segment * 3).max(least));
        let delay = delay.min(live.time_shift.unwrap_or(Duration::MAX).max(least));
        let newest = listed_end.map_or(edge, |listed| edge.min(listed + news_delay + segment));
        Some(LiveWindow {
            edge,
            entry: newest.saturating_sub(delay).max(self.layout.parts[0].start),
            oldest: live.time_shift.map_or(Duration::ZERO, |depth| newest.saturating_sub(depth.max(delay + segment))),
            // A little less than in theory, as requests go out a moment after they could.
            headroom: delay.saturating_sub(lead_time + news_delay).mul_f64(0.9).max(Duration::from_millis(200)),
        })
    }
}
