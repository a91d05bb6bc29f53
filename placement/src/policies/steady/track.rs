//! What is known of one track: the video or the audio of one period of a title, at all its bitrates.

use riffle_dash::{Bitrate, TitleId};

use super::clock::{Clock, Counts};
use super::shares::{RUNGS, Shares};
use super::viewers::Viewers;
use crate::planning::SegmentKey;
use crate::policy::ObjectId;

/// The seconds that a segment is taken to play where that is not known.
const USUAL_DURATION: f32 = 4.0;
/// Durations come from outside, and are held within these seconds.
const DURATIONS: (f32, f32) = (0.01, 600.0);
/// The least that the last request counts for in the shares of a segment's rungs, and where they follow the last few.
const LAST_REQUEST: f32 = 0.02;
const LAST_REQUEST_OF_RUN: f32 = 0.2;
/// The requests for a track's rungs halve when they amount to this many whole viewings.
const REMEMBERED_VIEWINGS: f32 = 32.0;
/// An object that has fallen below this purity, of 255, is no longer the leader of its rung.
const MIN_PURITY: u8 = 100;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct TrackKey {
    pub(super) title: TitleId,
    period: u32,
    pub(super) audio: bool,
}

pub(super) struct Track {
    pub(super) key: TrackKey,
    /// The bitrates that have been asked for, in the order of their first requests. A rung is an index into them.
    bitrates: Vec<Bitrate>,
    /// The mean seconds of a segment.
    pub(super) duration: f32,
    /// The lowest and the highest number asked for, and whether a viewer has stopped at the highest.
    pub(super) first: u64,
    pub(super) last: u64,
    pub(super) has_stopped_at_last: bool,
    pub(super) is_live: bool,
    pub(super) viewers: Viewers,
    /// The viewers who have turned up.
    pub(super) arrivals: Counts,
    /// The requests for each rung and for all, which fade together with each request.
    pub(super) requests: [f32; RUNGS],
    pub(super) all_requests: f32,
    /// The factor for the arrivals, which the pacer sets from the whole chain's audience.
    pub(super) weight: f32,
}

/// The past requests for one segment, at all its bitrates.
#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    count: f32,
    /// The turnover at which the count holds.
    at: f64,
    pub(super) rungs: Shares,
    /// A bit for each rung that is held.
    pub(super) held: u16,
    /// Two languages or codecs may have one bitrate. For each rung, a hash of the object that is mostly asked for, and
    /// its purity: its share of the last few requests, of 255.
    leaders: [(u8, u8); RUNGS],
}

impl TrackKey {
    pub(super) fn of(key: SegmentKey) -> Self {
        Self { title: key.title, period: key.period, audio: key.audio }
    }
}

impl Track {
    pub(super) fn new(key: SegmentKey) -> Self {
        Self {
            key: TrackKey::of(key),
            bitrates: Vec::new(),
            duration: USUAL_DURATION,
            first: key.number,
            last: key.number,
            has_stopped_at_last: false,
            is_live: false,
            viewers: Viewers::default(),
            arrivals: Counts::default(),
            requests: [0.0; RUNGS],
            all_requests: 0.0,
            weight: 1.0,
        }
    }

    pub(super) fn rung(&self, bitrate: Bitrate) -> Option<u8> {
        let known = self.bitrates.iter().position(|known| *known == bitrate);
        known.or((self.bitrates.len() == RUNGS).then_some(RUNGS - 1)).map(|rung| rung as u8)
    }

    pub(super) fn add_rung(&mut self, bitrate: Bitrate) -> u8 {
        self.rung(bitrate).unwrap_or_else(|| {
            self.bitrates.push(bitrate);
            self.bitrates.len() as u8 - 1
        })
    }

    pub(super) fn bitrate(&self, rung: u8) -> Bitrate {
        self.bitrates[usize::from(rung)]
    }

    /// How many segments come before this one, as far as is known.
    pub(super) fn index(&self, number: u64) -> u64 {
        number.saturating_sub(self.first)
    }

    /// A rung's share of the track's requests.
    pub(super) fn share(&self, rung: u8) -> f32 {
        self.requests[usize::from(rung)] / self.all_requests.max(1.0)
    }

    /// Counts a request for a segment that plays for `duration` seconds, or zero if that is not known.
    pub(super) fn count(&mut self, number: u64, rung: u8, duration: f32) {
        if duration > 0.0 {
            self.duration +=
                (duration.clamp(DURATIONS.0, DURATIONS.1) - self.duration) / (self.all_requests + 1.0).min(16.0);
        }
        self.has_stopped_at_last &= number <= self.last;
        (self.first, self.last) = (self.first.min(number), self.last.max(number));
        if self.all_requests > REMEMBERED_VIEWINGS * ((self.last - self.first) as f32 + 1.0).min(10_000.0) {
            self.requests.iter_mut().chain([&mut self.all_requests]).for_each(|requests| *requests /= 2.0);
        }
        self.requests[usize::from(rung)] += 1.0;
        self.all_requests += 1.0;
    }
}

impl Slot {
    /// Its requests, fading with the longest half-life.
    pub(super) fn requests(&self, clock: &Clock) -> f32 {
        self.count * clock.kept_since(self.at)
    }

    /// With `follows`, the shares of the rungs follow the last few requests, and without it all that are counted.
    pub(super) fn count(&mut self, id: ObjectId, rung: u8, clock: &Clock, follows: bool) {
        (self.count, self.at) = (self.requests(clock) + 1.0, clock.turnovers);
        self.rungs.add(rung, (1.0 / self.count).max(if follows { LAST_REQUEST_OF_RUN } else { LAST_REQUEST }));
        let (leader, purity) = &mut self.leaders[usize::from(rung)];
        *purity = match *purity {
            0 => u8::MAX,
            _ if *leader == tag(id) => *purity + (u8::MAX - *purity).div_ceil(4),
            _ if *purity < MIN_PURITY => MIN_PURITY,
            _ => return *purity -= *purity / 4,
        };
        *leader = tag(id);
    }

    /// The share of a rung's requests that are for this object.
    pub(super) fn part_of(&self, id: ObjectId, rung: u8) -> f32 {
        let (leader, purity) = self.leaders[usize::from(rung)];
        let purity = f32::from(purity) / f32::from(u8::MAX);
        if leader == tag(id) { purity } else { purity * (1.0 - purity) }
    }
}

fn tag(id: ObjectId) -> u8 {
    (id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
}
