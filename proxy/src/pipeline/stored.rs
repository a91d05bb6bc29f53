//! A stored response that is about to be used.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::StatusCode;

use crate::context::Context;
use crate::store::Entry;
use crate::titles::Titles;

/// An entry with its body at hand, which may have to stand in for an error or be confirmed by a 304.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) entry: Arc<Entry>,
    pub(super) body: Bytes,
}

/// Whether a manifest has shown that an entry may be of an earlier broadcast or encode. A hit looks this up only when
/// the titles have changed since the entry's last hit.
pub(super) fn is_outdated(titles: &Titles, context: &Context, entry: &Entry) -> bool {
    let generation = titles.generation();
    if entry.current_in.load(Relaxed) == generation {
        return false;
    }
    let is_outdated = titles.outdates(context.target(), &entry.head);
    if !is_outdated {
        entry.current_in.store(generation, Relaxed);
    }
    is_outdated
}

/// The statuses that RFC 5861 counts as errors.
pub(super) fn is_server_trouble(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}
