//! The mark of a response that was fetched before any client asked for it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::HeaderValue;

/// The first client to get the response has spared the upstream nothing, and is counted apart from the hits.
#[derive(Debug)]
pub(crate) struct Prefetch {
    /// The lines of the upstream's `Cache-Status`, which tell whether the origin sent the response.
    upstream_status: Vec<HeaderValue>,
    is_used: AtomicBool,
}

impl Prefetch {
    pub(crate) fn new<'a>(upstream_status: impl IntoIterator<Item = &'a HeaderValue>) -> Self {
        // Copies, because a received value keeps its connection's whole read buffer alive.
        let copies = upstream_status.into_iter().filter_map(|line| HeaderValue::from_bytes(line.as_bytes()).ok());
        Self { upstream_status: copies.collect(), is_used: AtomicBool::new(false) }
    }

    /// The upstream's `Cache-Status`, for the first caller only.
    pub(crate) fn first_use(&self) -> Option<&[HeaderValue]> {
        // Later hits only read the flag, so that threads do not contend for it.
        let is_first = !self.is_used.load(Relaxed) && !self.is_used.swap(true, Relaxed);
        is_first.then_some(&self.upstream_status)
    }
}
