//! One track's buffer and the requests that will add to it.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Progress, Request};

/// The buffer counts playing time, so gaps between segments are jumped, as players do.
#[derive(Default)]
pub(super) struct Lane {
    pub(super) buffer: Duration,
    /// The position up to which media is in the buffer.
    loaded: Duration,
    /// The position up to which media has been asked for.
    pub(super) next: Duration,
    /// Whether the track has nothing after `next`.
    pub(super) ended: bool,
    /// Whether the manifest has yet to say what comes after `next`.
    pub(super) unlisted: bool,
    pub(super) plan: Plan,
    pub(super) last_duration: Duration,
    enough_to_play: Duration,
    in_flight: VecDeque<Request>,
    /// The part of the oldest download that has arrived.
    arrived: f64,
}

/// How far the rule has got with the next request.
#[derive(Clone, Copy, Default)]
pub(super) enum Plan {
    #[default]
    None,
    Idle {
        until_buffer: Duration,
    },
    Chosen {
        level: usize,
        until_buffer: Duration,
    },
}

impl Lane {
    pub(super) fn at(position: Duration) -> Self {
        Self { loaded: position, next: position, ..Self::default() }
    }

    pub(super) fn playhead(&self) -> Duration {
        self.loaded.saturating_sub(self.buffer)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub(super) fn may_request(&self, overlap: Option<f64>) -> bool {
        !self.ended && (self.is_idle() || self.in_flight.len() == 1 && overlap.is_some_and(|part| self.arrived > part))
    }

    /// How long this track lets playback go on.
    pub(super) fn runway(&self) -> Duration {
        if self.is_complete() { Duration::MAX } else { self.buffer }
    }

    /// Whether playback can start. A sliver of media would only lead to the next stall.
    pub(super) fn is_ready(&self) -> bool {
        self.is_complete() || !self.buffer.is_zero() && self.buffer >= self.enough_to_play
    }

    pub(super) fn is_drained(&self) -> bool {
        self.is_complete() && self.buffer.is_zero()
    }

    pub(super) fn play(&mut self, time: Duration) {
        self.buffer = self.buffer.saturating_sub(time);
    }

    /// Passes over a stretch in which this track has no part.
    pub(super) fn skip_to(&mut self, position: Duration) {
        self.load(self.loaded, position);
        self.next = position;
    }

    pub(super) fn on_request(&mut self, request: Request, enough_to_play: Duration) {
        (self.next, self.plan) = (request.span.end, Plan::None);
        (self.last_duration, self.enough_to_play) = (request.span.end - request.span.start, enough_to_play);
        self.in_flight.reserve_exact(1);
        self.in_flight.push_back(request);
    }

    pub(super) fn oldest(&self) -> Option<Request> {
        self.in_flight.front().copied()
    }

    pub(super) fn on_progress(&mut self, progress: &Progress) -> Option<Request> {
        let request = self.oldest()?;
        self.arrived = progress.bytes as f64 / progress.download(&request).size.max(1) as f64;
        if !progress.playable.is_zero() {
            self.load(request.span.start, (request.span.start + progress.playable).min(request.span.end));
        }
        Some(request)
    }

    pub(super) fn on_complete(&mut self) -> Option<Request> {
        let request = self.in_flight.pop_front()?;
        self.load(request.span.start, request.span.end);
        self.arrived = 0.0;
        Some(request)
    }

    pub(super) fn on_missing(&mut self) {
        self.in_flight.pop_front();
    }

    pub(super) fn abandon(&mut self) {
        self.in_flight.clear();
        (self.next, self.ended, self.arrived, self.plan) = (self.loaded, false, 0.0, Plan::None);
    }

    fn is_complete(&self) -> bool {
        self.ended && self.is_idle()
    }

    fn load(&mut self, from: Duration, to: Duration) {
        self.buffer += to.saturating_sub(from.max(self.loaded));
        self.loaded = self.loaded.max(to);
    }
}
