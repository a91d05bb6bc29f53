//! A title as the simulator knows it: the place and size of each segment.

use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize, MediaKind, Resource};
use riffle_player::programme::{Layering, MediaTrack, Next, Programme, Span, Track};

pub(crate) struct Title {
    /// The title's strips. Those of one track are in time order.
    pub(super) strips: Vec<Strip>,
    end: Duration,
}

/// One track of one period.
pub(super) struct Strip {
    pub(super) track: Track,
    pub(super) kind: MediaKind,
    pub(super) ladder: Vec<Bitrate>,
    pub(super) layering: Option<Layering>,
    pub(super) segment_duration: Duration,
    /// The time span of each segment; never empty.
    pub(super) spans: Vec<Span>,
    /// The sizes, by segment and then by level. A layer's size excludes the layers below it.
    pub(super) sizes: Vec<ByteSize>,
    /// The files, in the order of `sizes` and relative to the content folder; empty for a synthetic title.
    pub(super) resources: Vec<Resource>,
    /// The mean size at each level, if the manifest tells players the sizes.
    pub(super) announced: Option<Vec<ByteSize>>,
}

impl Title {
    /// `strips` must include one of the main track.
    pub(super) fn new(strips: Vec<Strip>) -> Self {
        let ends = strips.iter().filter(|strip| strip.track == Track::Main).map(Strip::end);
        Self { end: ends.max().unwrap_or_default(), strips }
    }

    pub(crate) fn length(&self) -> Duration {
        self.end
    }

    pub(super) fn bytes(&self) -> f64 {
        self.strips.iter().flat_map(|strip| &strip.sizes).map(|size| size.0 as f64).sum()
    }

    /// Where the segment after the first `count` of the main track starts, if there is one.
    pub(super) fn after_segments(&self, count: u64) -> Option<Duration> {
        self.main_spans().nth(count.try_into().ok()?).map(|span| span.start)
    }

    /// The number of segments in the main track.
    pub(super) fn segments(&self) -> u64 {
        self.main_spans().count() as u64
    }

    fn main_spans(&self) -> impl Iterator<Item = &Span> {
        self.strips.iter().filter(|strip| strip.track == Track::Main).flat_map(|strip| &strip.spans)
    }

    /// The place of the track's first strip that ends after `position`.
    pub(crate) fn strip_at(&self, track: Track, position: Duration) -> Option<usize> {
        self.strips.iter().position(|strip| strip.track == track && strip.end() > position)
    }
}

impl Strip {
    /// The place in `sizes` of a segment, by its index in the manifest.
    pub(super) fn cell(&self, level: usize, index: u64) -> usize {
        (index - self.spans[0].index) as usize * self.ladder.len() + level
    }

    fn end(&self) -> Duration {
        self.spans[self.spans.len() - 1].end
    }
}

impl Programme for Title {
    fn at(&self, track: Track, position: Duration) -> Next<'_> {
        match self.strip_at(track, position).map(|place| &self.strips[place]) {
            Some(strip) if track == Track::Audio && strip.spans[0].start > position => {
                Next::Absent(strip.spans[0].start)
            }
            Some(strip) => Next::Reel(strip),
            None => Next::End,
        }
    }

    fn end(&self) -> Option<Duration> {
        Some(self.end)
    }
}

impl MediaTrack for Strip {
    fn kind(&self) -> MediaKind {
        self.kind
    }

    fn ladder(&self) -> &[Bitrate] {
        &self.ladder
    }

    fn segment_duration(&self) -> Duration {
        self.segment_duration
    }

    fn span(&self, _: usize, position: Duration) -> Option<Span> {
        // Where segments are of one length, as most are, the guess is right.
        let guess = (position.saturating_sub(self.spans[0].start).as_secs_f32() / self.segment_duration.as_secs_f32()
            + 0.001) as usize;
        let guessed = self.spans.get(guess).filter(|span| (span.start..span.end).contains(&position));
        guessed.or_else(|| self.spans.get(self.spans.partition_point(|span| span.end <= position))).copied()
    }

    fn layering(&self) -> Option<&Layering> {
        self.layering.as_ref()
    }

    fn size(&self, level: usize, index: u64) -> Option<ByteSize> {
        self.announced.as_ref().and_then(|_| self.sizes.get(self.cell(level, index)).copied())
    }

    fn mean_size(&self, level: usize) -> Option<ByteSize> {
        Some(self.announced.as_ref()?[level])
    }
}
