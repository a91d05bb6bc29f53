//! Telling a client that is idle, stalled or dribbling from one that is merely waiting for us.
//!
//! Requests and writes only bump counters; a timer looks at them now and then. That keeps timers off the hit path, and
//! works the same for HTTP/1.1 and HTTP/2.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::time::Instant;

/// Reading less than this within the idle timeout does not count as reading.
const MIN_PROGRESS: u64 = 32 * 1024;

#[derive(Default)]
pub(super) struct Activity {
    /// Counts each end of a wait for the cache or an upstream.
    events: AtomicU64,
    waits: AtomicU64,
    written: AtomicU64,
    /// Bytes have come in since the last request began or the last write: the start of a new request.
    receiving: AtomicBool,
    /// The connection must end in a reset, which is the only way to tell an HTTP/1.0 client of a cut.
    pub(super) reset: AtomicBool,
    /// The proxy is shutting down, so the connection ends after the response that is under way.
    pub(super) draining: AtomicBool,
}

/// While this exists, the delay is ours and not the client's.
pub(super) struct Waiting<'a>(&'a Activity);

impl Activity {
    pub(super) fn wait(&self) -> Waiting<'_> {
        self.begin_wait();
        Waiting(self)
    }

    /// Until [`Self::end_wait`], the delay is ours and not the client's.
    pub(super) fn begin_wait(&self) {
        self.waits.fetch_add(1, Relaxed);
        self.receiving.store(false, Relaxed);
    }

    pub(super) fn end_wait(&self) {
        self.events.fetch_add(1, Relaxed);
        self.waits.fetch_sub(1, Relaxed);
    }

    pub(super) fn on_read(&self) {
        self.receiving.store(true, Relaxed);
    }

    pub(super) fn on_write(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
        self.receiving.store(false, Relaxed);
    }

    /// Returns when the client has done nothing for `idle`, or has been sending one request for `request`.
    ///
    /// The kernel takes more only once much of a socket's buffer is free, so what a client has read is what has been
    /// written less what is `unacknowledged`.
    pub(super) async fn stalled(&self, idle: Duration, request: Option<Duration>, unacknowledged: impl Fn() -> u64) {
        let tick = request.unwrap_or(idle).min(idle) / 4;
        let (mut events, mut read) = (0, 0);
        let (mut progressed, mut began_request) = (Instant::now(), Some(Instant::now()));
        loop {
            tokio::time::sleep(tick).await;
            let now_events = self.events.load(Relaxed);
            let now_read = self.written.load(Relaxed).saturating_sub(unacknowledged());
            if now_events != events || now_read >= read + MIN_PROGRESS || self.waits.load(Relaxed) > 0 {
                (events, read, progressed, began_request) = (now_events, now_read, Instant::now(), None);
            } else if self.receiving.load(Relaxed) {
                began_request.get_or_insert_with(Instant::now);
            }
            let overdue = began_request.zip(request).is_some_and(|(began, limit)| began.elapsed() >= limit);
            if overdue || progressed.elapsed() >= idle {
                return;
            }
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.end_wait();
    }
}
