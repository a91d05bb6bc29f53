//! The layers of one segment that are being fetched together, as one download.

use std::time::Duration;

use riffle_dash::cmcd::ServerHints;

use crate::abr::Download;
use crate::playback::Request;
use crate::programme::Levels;

pub(super) struct Subrequest {
    /// The index of the segment in `Layers::stacks`, counted from the newest.
    pub(super) stack: usize,
    pub(super) wanted: Levels,
    pub(super) flying: Vec<(Request, u64)>,
    pub(super) side_by_side: bool,
    pub(super) started: Duration,
    pub(super) last_sent: Duration,
    /// The time spent waiting for a live encoder.
    pub(super) waited: Duration,
    /// When an upgrade is abandoned; `None` if this is no upgrade.
    pub(super) gives_up: Option<Duration>,
    pub(super) latency: Option<Duration>,
    /// The bytes received of the layers that are no longer in flight.
    pub(super) bytes: u64,
    pub(super) hints: ServerHints,
}

impl Subrequest {
    pub(super) fn new(stack: usize, wanted: Levels, started: Duration) -> Self {
        let (flying, hints) = Default::default();
        Self {
            stack,
            wanted,
            flying,
            side_by_side: false,
            started,
            last_sent: started,
            waited: Duration::ZERO,
            gives_up: None,
            latency: None,
            bytes: 0,
            hints,
        }
    }

    pub(super) fn in_flight(&self) -> Levels {
        self.flying.iter().fold(Levels::NONE, |all, (request, _)| all | Levels::only(request.level))
    }

    pub(super) fn land(&mut self, layer: usize) -> Option<Request> {
        self.flying.extract_if(.., |(request, _)| request.level == layer).next().map(|(request, _)| request)
    }

    pub(super) fn elapsed(&self, now: Duration) -> Duration {
        (now - self.started).saturating_sub(self.waited)
    }

    pub(super) fn download(&self, level: usize, left: u64, now: Duration) -> Download {
        let bytes = self.bytes + self.flying.iter().map(|(_, bytes)| bytes).sum::<u64>();
        let elapsed = self.elapsed(now);
        Download { level, bytes, size: bytes + left, latency: self.latency.unwrap_or(elapsed).min(elapsed), elapsed }
    }
}
