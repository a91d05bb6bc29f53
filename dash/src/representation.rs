use std::time::Duration;

use crate::sidx::{self, SidxError};
use crate::template::Template;
use crate::timeline::{ENDLESS, Slot, Timeline};
use crate::{Bitrate, ByteRange, ByteSize};

/// One encoding of the content, and the way to its segments.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Representation {
    /// The `id` attribute. Real manifests repeat ids, so it is a name and not a key.
    pub id: String,
    /// The `bandwidth` attribute.
    pub bandwidth: Bitrate,
    /// The `codecs` attribute, its own or its set's.
    pub codecs: Option<String>,
    /// Width and height in pixels.
    pub resolution: Option<(u64, u64)>,
    /// The ids in `dependencyId`: layers without which this one cannot be decoded.
    pub dependencies: Vec<String>,
    /// Whether it is meant for fast forward and rewind only.
    pub trick_mode: bool,
    pub(crate) webm: bool,
    /// A hash of the attributes that only another encode would change. It is stored with cached segments.
    pub(crate) format: u64,
    /// The initialization segment.
    pub init: Option<Resource>,
    /// How long before its end a live segment can be asked for.
    pub early_by: Duration,
    /// Whether a live segment is sent while it is being made.
    pub chunked: bool,
    /// Its base URLs, the main one first; empty if there is only one.
    pub(crate) bases: Vec<String>,
    pub(crate) addressing: Addressing,
    pub(crate) timeline: Timeline,
}

/// What to ask a server for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resource {
    /// An absolute URL, spelled as in the manifest.
    pub url: String,
    /// The part of the file, if not all of it.
    pub range: Option<ByteRange>,
}

/// One media segment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    /// The segment's index in the representation, from 0.
    pub index: u64,
    /// Its number, as in `$Number$`.
    pub number: u64,
    /// The segment's start in the period.
    pub start: Duration,
    /// The segment's end in the period.
    pub end: Duration,
    /// Its own length, of which the period may show only a part.
    pub duration: Duration,
    /// The segment's URL and byte range.
    pub resource: Resource,
}

#[derive(Clone, Debug)]
pub(crate) enum Addressing {
    /// `subticks` timeline ticks make one unit of `$Time$`: more than one where `@duration` is fractional.
    Template {
        media: Template,
        subticks: u64,
    },
    List(Vec<Resource>),
    /// One file, whose `sidx` box gives the `segments`.
    Indexed {
        url: String,
        index: ByteRange,
        offset: Duration,
        segments: Option<Vec<ByteRange>>,
    },
}

impl Representation {
    /// The number of segments; `None` until the index is loaded.
    pub fn segment_count(&self) -> Option<u64> {
        self.missing_index().is_none().then(|| self.timeline.len())
    }

    /// Whether segments go on for as long as a live stream does.
    pub fn is_endless(&self) -> bool {
        self.timeline.len() == ENDLESS
    }

    /// Whether it starts in the middle of its media, as a programme that is cut out of a channel does.
    pub fn is_excerpt(&self) -> bool {
        self.timeline.get(0).is_some_and(|first| first.number > 1 || self.timeline.span(first.time).as_secs() > 0)
    }

    /// The segment at `index`, from 0.
    pub fn segment(&self, index: u64) -> Option<Segment> {
        self.segment_in(self.timeline.get(index)?)
    }

    /// The first segment that ends later than `position` into the period.
    pub fn segment_at(&self, position: Duration) -> Option<Segment> {
        self.segment_in(self.timeline.at(position)?)
    }

    /// One of this representation's URLs, followed by the same file under each of its other base URLs.
    pub fn mirrors(&self, url: &str) -> Vec<String> {
        let mut mirrors = vec![url.to_owned()];
        if let Some((main, others)) = self.bases.split_first() {
            mirrors.extend(others.iter().filter_map(|other| crate::url::rebase(url, main, other)));
        }
        mirrors
    }

    /// The size of the segment at `index`, where the manifest or the index gives it.
    pub fn segment_size(&self, index: u64) -> Option<ByteSize> {
        let index = usize::try_from(index).ok()?;
        let range = match &self.addressing {
            Addressing::Template { .. } => None,
            Addressing::List(resources) => resources.get(index)?.range,
            Addressing::Indexed { segments, .. } => segments.as_ref()?.get(index).copied(),
        };
        range.filter(|range| range.last() != ByteRange::OPEN_END).map(|range| ByteSize(range.size()))
    }

    /// The index to fetch and give to [`Self::load_index`] before any segment is known.
    pub fn missing_index(&self) -> Option<Resource> {
        match &self.addressing {
            Addressing::Indexed { url, index, segments: None, .. } => {
                Some(Resource { url: url.clone(), range: Some(*index) })
            }
            _ => None,
        }
    }

    /// Whether its index is WebM cues, which [`Self::load_index`] does not read.
    pub fn has_unreadable_index(&self) -> bool {
        self.webm && self.missing_index().is_some()
    }

    /// Learns the segments from the bytes of [`Self::missing_index`].
    pub fn load_index(&mut self, bytes: &[u8]) -> Result<(), SidxError> {
        let Addressing::Indexed { index, offset, segments, .. } = &mut self.addressing else {
            return Ok(());
        };
        let sidx = sidx::parse(bytes, index.first())?;
        self.timeline = Timeline::new(sidx.timescale, Timeline::new(sidx.timescale, 0).ticks(*offset));
        let mut time = sidx.earliest_time;
        for (number, &(_, duration)) in (1..).zip(&sidx.subsegments) {
            self.timeline.push(number, time, duration, 1);
            time = time.saturating_add(duration);
        }
        *segments = Some(sidx.subsegments.into_iter().map(|(range, _)| range).collect());
        Ok(())
    }

    fn segment_in(&self, slot: Slot) -> Option<Segment> {
        let position = usize::try_from(slot.index).ok()?;
        let resource = match &self.addressing {
            Addressing::Template { media, subticks } => {
                Resource { url: media.expand(slot.number, slot.time / subticks), range: None }
            }
            Addressing::List(resources) => resources.get(position)?.clone(),
            Addressing::Indexed { url, segments, .. } => {
                Resource { url: url.clone(), range: Some(*segments.as_ref()?.get(position)?) }
            }
        };
        let start = self.timeline.position(slot.time);
        let end = self.timeline.position(slot.time.saturating_add(slot.duration));
        Some(Segment {
            index: slot.index,
            number: slot.number,
            start,
            end,
            duration: self.timeline.span(slot.duration),
            resource,
        })
    }
}
