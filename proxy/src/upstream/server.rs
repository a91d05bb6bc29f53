//! One upstream server, and whether it is worth trying.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

/// How long a server that failed is tried last. Each probe that fails doubles it.
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    pub(crate) url: Url,
    backoff: Mutex<Option<Backoff>>,
}

struct Backoff {
    until: Instant,
    length: Duration,
}

impl Server {
    pub(crate) fn new(url: Url) -> Self {
        Self { url, backoff: Mutex::default() }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.backoff.lock().is_none()
    }

    /// Whether a request should try it in its usual place. Once a backoff is over, only one request gets to probe it, so
    /// a server that hangs delays one client and not all of them.
    pub(crate) fn takes_turn(&self, now: Instant) -> bool {
        match &mut *self.backoff.lock() {
            Some(backoff) if now < backoff.until => false,
            Some(backoff) => {
                backoff.length = (backoff.length * 2).min(LONGEST_BACKOFF);
                backoff.until = now + backoff.length;
                true
            }
            None => true,
        }
    }

    /// Logs changes only, so an outage is one line.
    pub(crate) fn failed(&self, cause: &str, now: Instant) {
        let mut backoff = self.backoff.lock();
        if backoff.is_none() {
            tracing::warn!("upstream {} is failing: {cause}", self.url);
        }
        let length = backoff.as_ref().map_or(FIRST_BACKOFF, |backoff| backoff.length);
        *backoff = Some(Backoff { until: now + length, length });
    }

    pub(crate) fn answered(&self) {
        if self.backoff.lock().take().is_some() {
            tracing::info!("upstream {} is answering again", self.url);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_request_probes_a_failed_server_at_growing_intervals() {
        let (server, start) = (Server::new("http://a".parse().unwrap()), Instant::now());
        server.failed("", start);
        let turns = [4, 5, 5, 14, 15, 34, 35].map(|seconds| server.takes_turn(start + Duration::from_secs(seconds)));
        assert_eq!(turns, [false, true, false, false, true, false, true]);
        server.answered();
        assert!(server.takes_turn(start) && server.is_up());
    }
}
