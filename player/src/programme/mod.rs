//! What there is to play, as the playback machine sees it. Positions are times in the presentation.

mod layering;
mod listing;
mod manifest;
mod size_table;
mod tracks;

use std::time::Duration;

pub use layering::{Layering, Levels};
pub use listing::Listing;
pub(crate) use manifest::{Layout, ManifestProgramme};
use riffle_dash::{Bitrate, ByteSize, MediaKind};
pub use size_table::SizeTable;
pub(crate) use tracks::Rungs;

/// One of the two buffers that a player fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Track {
    /// The track that the ABR rule steers: video, or audio where there is no video.
    Main,
    /// Audio beside video.
    Audio,
}

/// A title, as playback sees it.
pub trait Programme {
    /// What a track has at a position.
    fn at(&self, track: Track, position: Duration) -> Next<'_>;

    /// The position at which the title ends, if that is known.
    fn end(&self) -> Option<Duration>;

    /// The state of a live stream at the time `now` of the player's clock.
    fn live(&self, _now: Duration) -> Option<LiveWindow> {
        None
    }
}

/// What a track has at a position.
pub enum Next<'a> {
    /// Segments, of which one ends after the position.
    Reel(&'a dyn MediaTrack),
    /// Nothing until this later position, and nothing is needed.
    Absent(Duration),
    /// Nothing until the manifest is fetched again.
    Unlisted,
    /// Nothing more.
    End,
}

/// One track of one period, at each bitrate.
pub trait MediaTrack: Sync {
    /// The kind of media in the track.
    fn kind(&self) -> MediaKind;

    /// The bitrates, strictly rising and above 0. There is at least one.
    fn ladder(&self) -> &[Bitrate];

    /// The typical playing time of a segment; above 0.
    fn segment_duration(&self) -> Duration;

    /// A level's first segment that ends after `position`.
    fn span(&self, level: usize, position: Duration) -> Option<Span>;

    /// Which levels need which, if some are layers over others.
    fn layering(&self) -> Option<&Layering> {
        None
    }

    /// The size of a segment, or of its one layer, if that is known before it is fetched.
    fn size(&self, level: usize, index: u64) -> Option<ByteSize>;

    /// The mean of a level's sizes, if they are known.
    fn mean_size(&self, level: usize) -> Option<ByteSize>;
}

/// One segment's number and times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// The segment's index in its media track, from 0.
    pub index: u64,
    /// Its number in the manifest.
    pub number: u64,
    /// The segment's start in the presentation.
    pub start: Duration,
    /// The segment's end in the presentation.
    pub end: Duration,
    /// On a live stream, where the edge must be before it can be asked for.
    pub available: Duration,
}

/// The positions that bound a live stream at one moment.
#[derive(Clone, Copy, Debug)]
pub struct LiveWindow {
    /// The live edge: the position that is being encoded now.
    pub edge: Duration,
    /// Where a viewer who joins now starts.
    pub entry: Duration,
    /// The earliest position that can still be fetched.
    pub oldest: Duration,
    /// The most that the buffer can hold when a request is made.
    pub headroom: Duration,
}

/// The former name of [`MediaTrack`].
#[deprecated(note = "renamed to `MediaTrack`")]
pub use MediaTrack as Reel;
