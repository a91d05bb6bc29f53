//! What the playback machine and its driver tell each other.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::cmcd::ServerHints;
use riffle_dash::{Bitrate, ByteSize, MediaKind};

use crate::abr::Download;
use crate::event::Ending;
use crate::programme::{Span, Track};

/// What the driver has to do.
#[derive(Clone, Debug)]
pub enum Action {
    /// Start this download.
    Fetch(Request),
    /// Drop what is under way on this channel, if anything.
    Cancel(Channel),
    /// Drop every download under way.
    CancelAll,
    /// Wait until a download makes progress, the programme changes, or this time comes.
    Wait(Option<Duration>),
    /// The viewing is over.
    End(Ending),
}

/// A line of downloads that complete in the order of their requests. Those of different channels go side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    /// Whole segments of this track.
    Whole(Track),
    /// This level's own layer of a segment of the main track.
    Layer(u8),
}

/// A segment to fetch, or one layer of it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Request {
    /// The track whose buffer the segment fills.
    pub track: Track,
    /// The channel under which to report progress and completion.
    pub channel: Channel,
    /// Whether playback can do without it, as without a layer above the base.
    pub optional: bool,
    /// The kind of media in the segment.
    pub kind: MediaKind,
    /// The position at which the programme offered it.
    pub position: Duration,
    /// Its rung of the ladder.
    pub level: usize,
    /// The segment's number and times.
    pub span: Span,
    /// The bitrate of the requested level.
    pub bitrate: Bitrate,
    /// The top rung's bitrate.
    pub top_bitrate: Bitrate,
    /// Its size if that is known, else what its bitrate suggests.
    pub expected_size: ByteSize,
    /// The playing time in the track's buffer.
    pub buffer: Duration,
    /// Whether playback is waiting for it.
    pub urgent: bool,
    /// Whether playback has stalled.
    pub starved: bool,
}

/// How far a download has got.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes that have arrived.
    pub bytes: u64,
    /// The size in bytes that the server announced.
    pub size: Option<u64>,
    /// The time from the request to the response's header.
    pub latency: Duration,
    /// The time from the request until now, less any wait for a live encoder or for the download before.
    pub elapsed: Duration,
    /// The playing time that has already arrived of a low-latency segment.
    pub playable: Duration,
}

/// A finished download.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Delivery {
    /// The download's size and timing.
    pub progress: Progress,
    /// `hit`, `collapsed`, `prefetched` or `miss`.
    pub cache: &'static str,
    /// The cache's name, or `origin`.
    pub served_by: Arc<str>,
    /// The URL that the segment was fetched from.
    pub url: String,
    /// What the server said in CMSD.
    pub hints: ServerHints,
}

impl Channel {
    /// The main track's channel, unless the track is layered.
    pub const MAIN: Self = Self::Whole(Track::Main);
}

impl Delivery {
    /// A delivery without a URL or CMSD hints.
    pub fn new(progress: Progress, cache: &'static str, served_by: Arc<str>) -> Self {
        Self { progress, cache, served_by, url: String::new(), hints: ServerHints::default() }
    }
}

impl Progress {
    pub(super) fn download(&self, request: &Request) -> Download {
        let size = self.size.unwrap_or(request.expected_size.0).max(self.bytes);
        Download { level: request.level, bytes: self.bytes, size, latency: self.latency, elapsed: self.elapsed }
    }
}
