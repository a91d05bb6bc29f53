//! Answering a request: from the store, from a fill that is under way, or from upstream.

mod answer;
mod arriving;
mod ask;
mod checks;
mod compression;
mod content;
mod describe;
mod documents;
pub(crate) mod errand;
mod fetch;
mod fills;
mod key;
mod lookup;
mod manifest;
mod pass;
mod pump;
mod ranges;
mod refusals;
pub(crate) mod shortcut;
mod slicing;
mod spool;
mod status;
mod steering;

use std::sync::Arc;

use http::Method;
use hyper::body::Incoming;
use riffle_net::conditional::{RangeRequest, Selection};

pub(crate) use self::answer::Reply;
pub(crate) use self::ask::{Ask, Caller};
pub(crate) use self::checks::{check, own_options};
pub(crate) use self::compression::Compressor;
pub(crate) use self::content::Content;
pub(crate) use self::fills::Fills;
pub(crate) use self::key::Key;
pub(crate) use self::manifest::relearn_stored;
pub(crate) use self::slicing::Slicing;
use self::status::Forward;
pub(crate) use self::status::Outcome;
use crate::planning;
use crate::upstream::Failure;

/// The rarer paths are boxed, which keeps the future of a plain hit small.
pub(crate) async fn get(ask: &Arc<Ask>) -> Result<Reply, Failure> {
    let result = match RangeRequest::of(&ask.headers) {
        Some(range) => Box::pin(ranges::reply(ask, range)).await,
        None => whole(ask).await,
    };
    match result {
        Err(failure) if failure == Failure::NOT_CACHED && ask.detour.is_some() => {
            Box::pin(pass::forward_to_peer(ask)).await
        }
        result => result,
    }
}

pub(crate) async fn reply(ask: &Arc<Ask>, body: Incoming) -> Result<Reply, Failure> {
    match ask.method {
        // A body on a GET or HEAD is dropped: it would shape the response without being part of the key.
        Method::GET => get(ask).await,
        _ if planning::is_message(ask)
            && let Some(planning) = &ask.node.planning =>
        {
            Box::pin(planning::answer(ask, planning, body)).await
        }
        // Some manifests name themselves as the clock, and players read the `Date` of a `HEAD`.
        Method::HEAD if ask.node.titles.is_clock(ask.target()) => Box::pin(pass::forward(ask, Forward::Bypass)).await,
        Method::HEAD => whole(ask).await,
        _ => Box::pin(pass::forward_with_body(ask, body)).await,
    }
}

/// Answers from the whole resource, leaving out any range: callers that can serve one do so themselves.
async fn whole(ask: &Arc<Ask>) -> Result<Reply, Failure> {
    let mut answer = lookup::obtain(ask, None).await?;
    if compression::applies_to(&answer) {
        answer = Box::pin(compression::negotiate(ask, answer)).await;
    }
    let selection = match answer.select(ask) {
        Selection::Part(_) => Selection::Whole,
        other => other,
    };
    Ok(answer.reply(ask, selection))
}
