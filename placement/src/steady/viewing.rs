//! One client's way through one title: whether it is a player, and the ceiling that it is held to.

use std::time::Duration;

use riffle_dash::{Bitrate, SegmentIdentity};

use super::ladder::Position;

/// A client that has fetched this much below its ceiling, without ever changing its bitrate, does not adapt.
const TRIAL: Duration = Duration::from_secs(30);
/// No player buffers this far ahead of real time.
const MAX_LEAD: Duration = Duration::from_secs(150);
/// A client that is silent for this long starts a new viewing.
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// For so many segments the ceiling rises freely.
const FIRST_SEGMENTS: u32 = 5;
/// After the first segments, the ceiling rises only once more has been sustainable for this long.
const PROOF: Duration = Duration::from_secs(120);
/// The ceiling does not rise with less than this left of the title.
const WORTH_A_SWITCH: Duration = Duration::from_secs(40);

pub(super) struct Viewing {
    began: Duration,
    last_request: Duration,
    period: u32,
    position: Position,
    bitrate: Bitrate,
    segments: u32,
    streak: u32,
    /// The playing time of all the segments asked for.
    fetched: Duration,
    /// The part of `fetched` that was at a bitrate below the ceiling.
    declined: Duration,
    adapts: bool,
    fell: bool,
    ceiling: Bitrate,
    /// Since when more than the ceiling could have been sustained, and the least that it was.
    headroom: Option<(Duration, Bitrate)>,
}

impl Viewing {
    pub(super) fn new(segment: &SegmentIdentity, now: Duration) -> Self {
        Self {
            began: now,
            last_request: now,
            period: segment.period,
            position: Position { index: 0, count: 1 },
            bitrate: segment.bitrate,
            segments: 0,
            streak: 0,
            fetched: Duration::ZERO,
            declined: Duration::ZERO,
            adapts: false,
            fell: false,
            ceiling: segment.bitrate,
            headroom: None,
        }
    }

    pub(super) fn on_request(&mut self, segment: &SegmentIdentity, position: Position, now: Duration) {
        let starts_over = position.index == 0 && (segment.period, 0) < (self.period, self.position.index);
        if starts_over || now > self.last_request + MAX_PAUSE {
            *self = Self::new(segment, now);
        }
        let follows = segment.bitrate == self.bitrate && position.index == self.position.index + 1;
        self.streak = if follows { self.streak.saturating_add(1) } else { 1 };
        self.segments = self.segments.saturating_add(1);
        self.fetched = self.fetched.saturating_add(segment.duration);
        if segment.bitrate < self.ceiling {
            self.declined = self.declined.saturating_add(segment.duration);
        }
        self.adapts |= segment.bitrate != self.bitrate;
        self.fell |= segment.bitrate < self.bitrate;
        (self.last_request, self.period, self.position, self.bitrate) =
            (now, segment.period, position, segment.bitrate);
    }

    /// Whether the last request was the viewing's first.
    pub(super) fn is_new(&self) -> bool {
        self.segments == 1
    }

    /// The segments in a row, in order and at one bitrate.
    pub(super) fn streak(&self) -> u32 {
        self.streak
    }

    pub(super) fn is_playback(&self) -> bool {
        let keeps_time = self.fetched <= self.last_request.saturating_sub(self.began) + MAX_LEAD;
        keeps_time && (self.adapts || self.declined <= TRIAL)
    }

    /// The ceiling follows what is `sustainable` down at once, and up only with care.
    pub(super) fn ceiling(&mut self, sustainable: Bitrate, segment_duration: Duration) -> Bitrate {
        if sustainable <= self.ceiling || self.segments <= FIRST_SEGMENTS && !self.fell {
            (self.ceiling, self.headroom) = (sustainable, None);
            return sustainable;
        }
        let (since, least) = self.headroom.get_or_insert((self.last_request, sustainable));
        *least = sustainable.min(*least);
        let left = u32::try_from(self.position.count - self.position.index - 1).unwrap_or(u32::MAX);
        if self.last_request >= *since + PROOF && segment_duration.saturating_mul(left) >= WORTH_A_SWITCH {
            (self.ceiling, self.headroom) = (*least, None);
        }
        self.ceiling
    }
}
