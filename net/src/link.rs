//! Links of limited rate, shaped in user space so that no privileges are needed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Clock;
use crate::trace::Trace;

/// Flows take turns of about this long, so they share a link evenly.
const TURN: Duration = Duration::from_millis(20);
const MAX_TURN_BYTES: usize = 1 << 18;

/// The bytes of one full packet.
pub const PACKET: usize = 1500;

/// A link that carries one piece at a time, in order of arrival. Idle time earns no burst.
#[derive(Debug)]
pub struct Link {
    trace: Arc<Trace>,
    clock: Clock,
    /// The clock's time when the link was made, and the trace's time then.
    opened: (Duration, Duration),
    free_at: Mutex<Duration>,
}

/// One transfer's use of a link.
#[derive(Debug)]
pub struct Flow<'a> {
    link: &'a Link,
    /// How late the timer woke this flow last time. Timers are coarse, and the link must not idle for that.
    lateness: Duration,
}

impl Link {
    /// A link that follows `trace` from `offset` into it.
    pub fn new(trace: Arc<Trace>, offset: Duration, clock: Clock) -> Self {
        Self { trace, clock, opened: (clock.now(), offset), free_at: Mutex::default() }
    }

    /// The trace that the link follows.
    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    /// The most bytes to give to [`Flow::carry`] at once. It is never under `least`, as each turn costs a timer.
    pub fn turn_size(&self, least: usize) -> usize {
        let now = self.trace_time();
        ((self.trace.bits_between(now, now + TURN) / 8.0) as usize).min(MAX_TURN_BYTES).max(least)
    }

    /// Returns after the latency that the trace gives a request.
    pub async fn delay_request(&self) {
        self.sleep_until(self.trace.after_latency(self.trace_time())).await;
    }

    /// The latency that the trace gives a request now.
    pub fn latency(&self) -> Duration {
        self.trace.latency_at(self.trace_time())
    }

    /// Starts a transfer.
    pub fn flow(&self) -> Flow<'_> {
        Flow { link: self, lateness: Duration::ZERO }
    }

    fn trace_time(&self) -> Duration {
        self.clock.now() - self.opened.0 + self.opened.1
    }

    async fn sleep_until(&self, trace_time: Duration) {
        self.clock.sleep_until((trace_time + self.opened.0).saturating_sub(self.opened.1)).await;
    }
}

impl Flow<'_> {
    /// Returns when `bytes` have crossed the link.
    pub async fn carry(&mut self, bytes: usize) {
        let (_, crossed) = self.reserve(bytes);
        self.sleep_until(crossed).await;
    }

    /// Returns when `bytes` begin to cross the link. They take their time on it all the same.
    pub async fn await_turn(&mut self, bytes: usize) {
        let (start, _) = self.reserve(bytes);
        // In an outage, the turn that has come carries nothing yet.
        self.sleep_until(self.link.trace.after_transfer(start, 8.0)).await;
    }

    fn reserve(&self, bytes: usize) -> (Duration, Duration) {
        let mut free_at = self.link.free_at.lock();
        let start = (*free_at).max(self.link.trace_time().saturating_sub(self.lateness));
        *free_at = self.link.trace.after_transfer(start, bytes as f64 * 8.0);
        (start, *free_at)
    }

    async fn sleep_until(&mut self, time: Duration) {
        self.link.sleep_until(time).await;
        self.lateness = self.link.trace_time().saturating_sub(time);
    }
}

#[cfg(test)]
mod tests {
    use riffle_dash::Bitrate;

    use super::*;

    async fn seconds_to_carry(link: &Link, bytes: usize) -> f64 {
        let (start, mut flow) = (link.clock.now(), link.flow());
        for _ in 0..bytes / 1000 {
            flow.carry(1000).await;
        }
        (link.clock.now() - start).as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn flows_share_the_rate_and_idling_earns_nothing() {
        let link = Link::new(Trace::constant(Bitrate(24_000_000)).into(), Duration::ZERO, Clock::start(2));
        tokio::time::advance(Duration::from_secs(60)).await;
        assert!((seconds_to_carry(&link, 3_000_000).await - 1.0).abs() < 0.01);
        let (short, long) = tokio::join!(seconds_to_carry(&link, 3_000_000), seconds_to_carry(&link, 6_000_000));
        assert!((short - 2.0).abs() < 0.2 && (long - 3.0).abs() < 0.02, "{short} {long}");
    }
}
