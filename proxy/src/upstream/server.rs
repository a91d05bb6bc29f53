//! One upstream server, and whether it is worth trying.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

/// How long a server that failed is tried last. Each probe that fails doubles it.
const FIRST_SHUN: Duration = Duration::from_secs(5);
const LONGEST_SHUN: Duration = Duration::from_secs(60);

pub(super) struct Server {
    pub(super) url: Url,
    shun: Mutex<Option<Shun>>,
}

struct Shun {
    until: Instant,
    length: Duration,
}

impl Server {
    pub(super) fn new(url: Url) -> Self {
        Self { url, shun: Mutex::default() }
    }

    pub(super) fn is_up(&self) -> bool {
        self.shun.lock().is_none()
    }

    /// Whether a request should try it in its usual place. Once a shun is over, only one request gets to probe it, so
    /// a server that hangs delays one client and not all of them.
    pub(super) fn takes_turn(&self, now: Instant) -> bool {
        match &mut *self.shun.lock() {
            Some(shun) if now < shun.until => false,
            Some(shun) => {
                shun.length = (shun.length * 2).min(LONGEST_SHUN);
                shun.until = now + shun.length;
                true
            }
            None => true,
        }
    }

    /// Logs changes only, so an outage is one line.
    pub(super) fn failed(&self, cause: &str, now: Instant) {
        let mut shun = self.shun.lock();
        if shun.is_none() {
            tracing::warn!("upstream {} is failing: {cause}", self.url);
        }
        let length = shun.as_ref().map_or(FIRST_SHUN, |shun| shun.length);
        *shun = Some(Shun { until: now + length, length });
    }

    pub(super) fn answered(&self) {
        if self.shun.lock().take().is_some() {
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
