use std::ops::Range;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::Representation;
use crate::mpd::{self, MpdError};

/// A manifest with inheritance and base URLs worked out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Presentation {
    /// The timing of a dynamic manifest; `None` on demand.
    pub live: Option<Live>,
    /// The length of the presentation: `mediaPresentationDuration`.
    pub duration: Option<Duration>,
    /// The periods, in order.
    pub periods: Vec<Period>,
    /// The seed from which a synthetic title's bytes are made; see [`crate::synthetic`].
    pub synthetic_seed: Option<u64>,
    /// Flaws in the manifest that the parser skipped or worked around.
    pub warnings: Vec<MpdError>,
    /// Roughly the bytes of memory that this value takes.
    pub weight: usize,
    /// Every URL that a `UTCTiming` element names, whatever its scheme.
    pub(crate) clock_urls: Vec<String>,
}

/// How a live stream relates to the wall clock.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Live {
    /// The moment of presentation time zero.
    pub availability_start: SystemTime,
    /// How long a copy of the manifest holds; `None` if it never changes.
    pub update_period: Option<Duration>,
    /// How long a segment stays available; `None` for ever.
    pub time_shift: Option<Duration>,
    /// How far behind the live edge to play: the service's target latency, or the suggested presentation delay.
    pub delay: Option<Duration>,
    /// Where to fetch the manifest from next time.
    pub location: Option<String>,
    /// Ways to read the packager's clock, the preferred one first.
    pub clocks: Vec<ClockSource>,
}

/// A `UTCTiming` element.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClockSource {
    /// The time at which the manifest was written.
    Direct(SystemTime),
    /// A URL whose body is a date; see [`mpd::parse_date`].
    Body(String),
    /// A URL whose `Date` header tells the time.
    Header(String),
}

/// A stretch of the presentation with one set of representations.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Period {
    /// The `id` attribute.
    pub id: Option<String>,
    /// The period's start in the presentation.
    pub start: Duration,
    /// Its length, unless that is still open.
    pub duration: Option<Duration>,
    /// Its adaptation sets, in order.
    pub adaptation_sets: Vec<AdaptationSet>,
}

/// Interchangeable encodings of the same content.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AdaptationSet {
    /// The kind of media in the set.
    pub kind: MediaKind,
    /// The `lang` attribute.
    pub language: Option<String>,
    /// Whether it has the role `main`, or no role at all.
    pub main: bool,
    /// Whether it is meant for fast forward and rewind only.
    pub trick_mode: bool,
    /// Its representations, in order.
    pub representations: Vec<Representation>,
}

/// The kind of media that a representation carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MediaKind {
    /// Video, alone or multiplexed with audio.
    Video,
    /// Audio.
    Audio,
    /// Subtitles or captions.
    Text,
    /// Thumbnails.
    Image,
    /// Anything else.
    Other,
}

impl Presentation {
    /// Reads a manifest that was fetched from `url`, against which its own URLs are resolved.
    pub fn parse(bytes: &[u8], url: &str) -> Result<Self, MpdError> {
        mpd::parse(bytes, url)
    }

    /// Every representation, mutably, so that their indexes can be loaded.
    pub fn representations_mut(&mut self) -> impl Iterator<Item = &mut Representation> {
        self.periods.iter_mut().flat_map(|period| &mut period.adaptation_sets).flat_map(|set| &mut set.representations)
    }

    /// The indexes of the segments that can be fetched at `now`; `None` until the representation's index is loaded.
    pub fn available(&self, period: &Period, representation: &Representation, now: SystemTime) -> Option<Range<u64>> {
        let count = representation.segment_count()?;
        let live = match &self.live {
            Some(live) if representation.is_endless() => live,
            _ => return Some(0..count),
        };
        let edge = now.duration_since(live.availability_start).unwrap_or_default().saturating_sub(period.start);
        let index_at = |position| representation.segment_at(position).map_or(count, |segment| segment.index);
        Some(live.time_shift.map_or(0, |depth| index_at(edge.saturating_sub(depth)))..index_at(edge))
    }
}

impl Period {
    /// Every representation, with the set that it belongs to.
    pub fn representations(&self) -> impl Iterator<Item = (&AdaptationSet, &Representation)> {
        self.adaptation_sets.iter().flat_map(|set| set.representations.iter().map(move |one| (set, one)))
    }
}

impl MediaKind {
    /// The name used in output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Text => "text",
            Self::Image => "image",
            Self::Other => "other",
        }
    }
}
