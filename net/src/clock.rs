//! The time of a run, which may pass faster than the wall's.

use std::time::Duration;

use tokio::time::Instant;

/// Time since a start, `speed` times as fast as real time. Links and players on one clock keep their proportions.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
    speed: u32,
}

impl Clock {
    /// A clock that starts now. `speed` is at least 1.
    pub fn start(speed: u32) -> Self {
        Self { start: Instant::now(), speed: speed.max(1) }
    }

    /// How many times faster than real time it runs.
    pub fn speed(self) -> u32 {
        self.speed
    }

    /// The time since the start.
    pub fn now(self) -> Duration {
        self.start.elapsed() * self.speed
    }

    /// Returns when the clock shows `time`; at once, without yielding, if it already has.
    pub async fn sleep_until(self, time: Duration) {
        match self.start.checked_add((time / self.speed).saturating_add(Duration::from_nanos(1))) {
            _ if time <= self.now() => {}
            Some(deadline) => tokio::time::sleep_until(deadline).await,
            None => std::future::pending().await,
        }
    }
}
