//! What happens in a viewing. A [`Record`] is one line of `events.jsonl`.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::MediaKind;
use riffle_dash::cache_status::PREFETCHED;
use serde::{Deserialize, Serialize};

/// An event, with its time and the viewing that it belongs to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// Seconds since the start of the run.
    pub time_s: f64,
    /// The viewing in which the event happened.
    #[serde(flatten)]
    pub id: ViewingId,
    /// What happened.
    #[serde(flatten)]
    pub event: Event,
}

/// One player watching one title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ViewingId {
    /// The run's place among those in the folder, from 0.
    pub run: u32,
    /// The player's number in the whole workload, from 0.
    pub player: u32,
    /// The viewing's number for this player, from 0.
    pub viewing: u32,
}

/// Something that a viewer, or a log, would notice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// The viewer asked for a title.
    Start {
        /// The manifest's URL.
        url: String,
        /// The ABR rule, with its settings.
        abr: String,
        /// The file name of the trace that the link follows.
        #[serde(default, skip_serializing_if = "String::is_empty")]
        trace: String,
    },
    /// A media segment arrived whole; or a layered one began to play, with the layers that it had by then.
    Segment(Box<SegmentEvent>),
    /// One layer of a segment arrived whole.
    Layer(Box<SegmentEvent>),
    /// The layered segment that follows lacks layers that were asked for.
    Late {
        /// The bitrate that was asked for, in kbit/s.
        bitrate_kbps: f64,
        /// The bytes of the layers that came but are of no use without the missing ones.
        bytes: u64,
    },
    /// The segment that follows has another bitrate than the one before it.
    Switch {
        /// The previous segment's bitrate, in kbit/s.
        from_kbps: f64,
        /// The next segment's bitrate, in kbit/s.
        to_kbps: f64,
        /// The cache or origin that served the previous segment, on whose speed the rule acted.
        served_by: Arc<str>,
    },
    /// The picture began to move: at the start, after a stall, or after a seek.
    Play,
    /// The buffer ran empty.
    Stall {
        /// The playback position, in seconds.
        position_s: f64,
        /// The cache or origin that served the last segment before the stall.
        served_by: Arc<str>,
    },
    /// The viewer jumped, and the buffer was dropped.
    Seek {
        /// The new playback position, in seconds.
        position_s: f64,
    },
    /// A live stream's window had moved past the player, which goes on from near the edge.
    Skip {
        /// The new playback position, in seconds.
        position_s: f64,
    },
    /// The rule gave up a download for a lower bitrate, or the time for a layer ran out.
    Abandon {
        /// The bitrate of the abandoned download, in kbit/s.
        bitrate_kbps: f64,
        /// The bytes that had arrived.
        bytes: u64,
    },
    /// A request failed and will be made again.
    Retry {
        /// The URL of the failed request.
        url: String,
        /// Why it failed.
        cause: String,
    },
    /// The viewing is over.
    End(Ending),
}

/// One row of `segments.csv`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SegmentEvent {
    /// Video or audio.
    pub kind: MediaKind,
    /// Whether it is of the track that the rule steers: video, or audio where there is no video.
    pub main: bool,
    /// The segment's number in the manifest.
    pub number: u64,
    /// Its rung of the ladder, from 0.
    pub level: usize,
    /// That rung's bitrate, in kbit/s.
    pub bitrate_kbps: f64,
    /// The top rung's bitrate, in kbit/s.
    pub top_kbps: f64,
    /// The segment's playing time, in seconds.
    pub duration_s: f64,
    /// The segment's size in bytes.
    pub bytes: u64,
    /// Seconds from the request to the response's header.
    pub first_byte_s: f64,
    /// Seconds from the request to the last byte, less any wait for the encoder.
    pub download_s: f64,
    /// Seconds of media in the buffer once the segment had arrived.
    pub buffer_s: f64,
    /// Seconds by which playback was behind the live edge.
    pub latency_s: Option<f64>,
    /// `hit`, `collapsed`, `prefetched` or `miss`; empty where there is no network, and where that is told layer by
    /// layer.
    pub cache: Cow<'static, str>,
    /// The cache's name, or `origin`.
    pub served_by: Arc<str>,
    /// The server's `etp` in CMSD.
    pub cmsd_etp_kbps: Option<f64>,
    /// The server's `mb` in CMSD.
    pub cmsd_mb_kbps: Option<f64>,
    /// The URL that the segment was fetched from.
    pub url: String,
}

/// How a viewing ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ending {
    /// It played to the end of the title.
    Finished,
    /// The viewer left early.
    Left,
    /// The run ended first.
    Stopped,
    /// It could not go on.
    Failed {
        /// The reason, in words that are the same for every viewing that fails this way.
        cause: String,
        /// The URL of the request that failed.
        url: String,
        /// Whether the manifest is at fault, and not the network or a server.
        bad_input: bool,
    },
}

impl Record {
    /// A record of an event at `time` into the run.
    pub fn new(time: Duration, id: ViewingId, event: Event) -> Self {
        Self { time_s: seconds(time), id, event }
    }
}

impl SegmentEvent {
    /// Whether the origin sent it for this request, or ahead of it with no other use in between.
    pub fn is_from_origin(&self) -> bool {
        matches!(&*self.cache, "miss" | PREFETCHED)
    }
}

impl Ending {
    /// The outcome's name in `viewings.csv`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Finished => "finished",
            Self::Left => "left",
            Self::Stopped => "stopped",
            Self::Failed { .. } => "failed",
        }
    }
}

/// A duration in seconds, to the microsecond, which keeps the files short.
pub(crate) fn seconds(time: Duration) -> f64 {
    (time.as_secs() as f64 * 1e6 + f64::from((time.subsec_nanos() + 500) / 1000)) / 1e6
}
