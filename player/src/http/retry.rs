//! Trying again, and at other base URLs, a bounded number of times.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use riffle_dash::cmcd::Cmcd;
use riffle_dash::{ByteRange, ByteSize};
use riffle_net::coding::Coding;
use url::Url;

use super::{Agent, ViewingError};
use crate::event::Event;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(4);

/// Why one attempt failed.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct Fault {
    cause: String,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// The same request may work in a moment.
    Transient,
    /// A 404, which is worth retrying because a live segment may be late.
    NotFound,
    /// Only another server can help.
    Permanent,
    BadContent,
}

/// The attempts at one resource. The caller loops: `url`, try it, and on failure `failed`.
pub(super) struct Attempts<'a> {
    agent: &'a Agent,
    mirrors: Vec<String>,
    position: usize,
    failures: u32,
}

impl Agent {
    /// A whole body, decoded, and the URL that it came from in the end.
    pub(super) async fn fetch(
        &self,
        mirrors: Vec<String>,
        range: Option<ByteRange>,
        cmcd: &Cmcd,
        limit: ByteSize,
    ) -> Result<(Bytes, Url), ViewingError> {
        let mut attempts = Attempts::new(self, mirrors);
        loop {
            let attempt = async {
                let mut reply = self.open(attempts.url(), range, Some(cmcd)).await?;
                let body = reply.whole(limit).await?;
                let coding =
                    Coding::of(&reply.headers).ok_or(Fault::permanent("the body has an unknown content coding"))?;
                let body = coding
                    .decode(&body, limit)
                    .map_err(|error| Fault::bad_content(format!("cannot decode the body: {error}")))?;
                Ok((body, reply.url))
            };
            match attempt.await {
                Ok(fetched) => return Ok(fetched),
                Err(fault) => attempts.failed(fault).await?,
            }
        }
    }
}

impl Fault {
    pub(super) fn transient(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), kind: Kind::Transient }
    }

    pub(super) fn permanent(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), kind: Kind::Permanent }
    }

    pub(super) fn bad_content(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), kind: Kind::BadContent }
    }

    pub(super) fn is_not_found(&self) -> bool {
        self.kind == Kind::NotFound
    }

    pub(super) fn status(status: StatusCode) -> Self {
        let kind = match status.as_u16() {
            404 => Kind::NotFound,
            408 | 425 | 429 | 500.. => Kind::Transient,
            _ => Kind::Permanent,
        };
        let cause = format!("HTTP {} {}", status.as_u16(), status.canonical_reason().unwrap_or_default());
        Self { cause: cause.trim().to_owned(), kind }
    }
}

impl<'a> Attempts<'a> {
    /// Starts the attempts. `mirrors` must not be empty.
    pub(super) fn new(agent: &'a Agent, mirrors: Vec<String>) -> Self {
        let mirrors = agent.with_caches(mirrors);
        Self { position: agent.mirror.load(Ordering::Relaxed) % mirrors.len(), agent, mirrors, failures: 0 }
    }

    pub(super) fn url(&self) -> &str {
        &self.mirrors[self.position]
    }

    /// Waits until it is time for the next attempt, or gives up. Every mirror gets one attempt, whatever the retries.
    pub(super) async fn failed(&mut self, fault: Fault) -> Result<(), ViewingError> {
        let error =
            ViewingError { bad_input: fault.kind == Kind::BadContent, ..ViewingError::new(self.url(), fault.cause) };
        self.failures += 1;
        let retry = (self.failures + 1).saturating_sub(self.mirrors.len() as u32);
        let worth_repeating = matches!(fault.kind, Kind::Transient | Kind::NotFound);
        if retry > if worth_repeating { self.agent.commons.settings.retries } else { 0 } {
            return Err(error);
        }
        let now = self.agent.now();
        self.agent.record(now, Event::Retry { url: error.url.clone(), cause: error.cause.clone() });
        *self.agent.trouble.lock() = Some(error);
        if self.mirrors.len() > 1 {
            self.position = (self.position + 1) % self.mirrors.len();
            self.agent.mirror.store(self.position, Ordering::Relaxed);
        }
        if retry > 0 {
            self.agent
                .commons
                .clock
                .sleep_until(now + (FIRST_BACKOFF * 2u32.pow(retry.min(16) - 1)).min(MAX_BACKOFF))
                .await;
        }
        Ok(())
    }
}
