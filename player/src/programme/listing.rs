//! Every segment that a player could ask for in an on-demand title, for simulating it without sockets.

use std::time::Duration;

use riffle_dash::{Bitrate, MediaKind, Presentation, Resource};

use super::{Layering, Layout, MediaTrack, Rungs, Span, Track};

const MAX_SEGMENTS: usize = 100_000;

/// One track of one period.
#[derive(Debug)]
#[non_exhaustive]
pub struct Listing {
    /// The buffer that the track fills.
    pub track: Track,
    /// The kind of media in the track.
    pub kind: MediaKind,
    /// Its bitrates, rising.
    pub ladder: Vec<Bitrate>,
    /// Which levels are layers over which.
    pub layering: Option<Layering>,
    /// The typical playing time of a segment.
    pub segment_duration: Duration,
    /// Whether a player knows the sizes before it fetches.
    pub sizes_announced: bool,
    /// Each segment's number and times, and its URL and range at each level.
    pub segments: Vec<(Span, Vec<Resource>)>,
}

impl Listing {
    /// What a player would use of a presentation whose indexes are loaded.
    pub fn all(presentation: Presentation) -> Result<Vec<Self>, String> {
        if presentation.live.is_some() {
            return Err("it is a live stream".to_owned());
        }
        let layout = Layout::new(presentation, false);
        if layout.is_empty() {
            return Err("it has no video or audio segments to play".to_owned());
        }
        layout.media_tracks().map(|(track, start, rungs)| Self::new(track, start, rungs)).collect()
    }

    fn new(track: Track, start: Duration, rungs: &Rungs) -> Result<Self, String> {
        let spans = std::iter::successors(rungs.span(0, start), |span| rungs.span(0, span.end));
        let at_each_level = |span: Span| {
            let resource = |level: usize| {
                let own = rungs.span(level, span.start).filter(|own| own.index == span.index)?;
                Some(rungs.representations[level].segment(own.index)?.resource)
            };
            Some((span, (0..rungs.ladder().len()).map(resource).collect::<Option<_>>()?))
        };
        let segments: Option<Vec<_>> = spans.take(MAX_SEGMENTS + 1).map(at_each_level).collect();
        let segments = segments.ok_or("its bitrates are not cut into segments at the same times")?;
        if segments.len() > MAX_SEGMENTS {
            return Err(format!("a period has more segments than the limit of {MAX_SEGMENTS}"));
        }
        Ok(Self {
            track,
            kind: rungs.kind(),
            ladder: rungs.ladder().to_vec(),
            layering: rungs.layering().cloned(),
            segment_duration: rungs.segment_duration(),
            sizes_announced: rungs.mean_size(0).is_some(),
            segments,
        })
    }
}
