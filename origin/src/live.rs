//! When live segments exist. Streams start at the Unix epoch, so any two origins agree and a restart changes nothing.

use std::time::{Duration, SystemTime};

use http::StatusCode;

use crate::OriginError;
use crate::asset::{Asset, Refusal};

/// Where players read the origin's clock.
pub(crate) const CLOCK_PATH: &str = "/time";

/// How live streams are offered.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LiveSettings {
    /// How long a segment stays available.
    pub time_shift: Duration,
    /// Whether a segment is sent chunk by chunk while it is being made.
    pub low_latency: bool,
}

impl Default for LiveSettings {
    fn default() -> Self {
        Self { time_shift: Duration::from_secs(60), low_latency: false }
    }
}

impl LiveSettings {
    pub(crate) fn checked(self) -> Result<Self, OriginError> {
        if !(1..=7 * 86_400).contains(&self.time_shift.as_secs()) {
            return Err(OriginError("the time shift must be between 1s and 7d".to_owned()));
        }
        Ok(self)
    }

    /// Refuses segment `number`, from 1, unless it exists at `now`. Otherwise tells when it starts.
    pub(crate) fn admit(&self, number: u64, duration: Duration, now: SystemTime) -> Result<SystemTime, Refusal> {
        let nanos = number.checked_sub(1).and_then(|index| index.checked_mul(duration.as_nanos() as u64));
        let start = SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos.ok_or_else(Refusal::not_found)?);
        let refuse = |why: &str| Err(Refusal(StatusCode::NOT_FOUND, why.to_owned()));
        if now < start + if self.low_latency { Duration::ZERO } else { duration } {
            return refuse("this segment does not exist yet");
        }
        if now > start + 2 * duration + self.time_shift {
            return refuse("this segment has left the time-shift window");
        }
        Ok(start)
    }
}

impl Asset {
    /// Holds back the chunks, which end at `chunk_ends` and are taken as equally long, that lie in the future.
    pub(crate) fn paced(mut self, chunk_ends: &[u64], start: SystemTime, duration: Duration, now: SystemTime) -> Self {
        if now < start + duration {
            let at = |chunks: u32| start + duration * chunks / chunk_ends.len() as u32;
            self.releases = chunk_ends.iter().copied().zip((1..).map(at)).collect();
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_exists_for_its_window() {
        let exists = |low_latency, number, seconds| {
            let now = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            LiveSettings { low_latency, ..Default::default() }.admit(number, Duration::from_secs(2), now).is_ok()
        };
        assert_eq!(
            [99, 100, 101, 102, 164, 165].map(|now| exists(false, 51, now)),
            [false, false, false, true, true, false]
        );
        assert_eq!([99, 100].map(|now| exists(true, 51, now)), [false, true]);
        assert!(!exists(false, 0, 10) && !exists(false, u64::MAX, 10));
    }
}
