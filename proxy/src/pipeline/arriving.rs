//! Ranges of a body whose size is not known yet, such as a low-latency segment's.

use std::sync::Arc;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::header::CONTENT_LENGTH;
use riffle_dash::ByteRange;
use riffle_net::conditional::{RangeRequest, Selection};

use super::reply;
use super::state::Pipeline;
use crate::context::Context;
use crate::model::{Answer, Content, Failure, Head, Outcome, Response};

/// A 206 has to name its last byte, so it is sent once that byte has come, or the end has.
///
/// `0-` gets all of the body as a 200 at once, and so does a child's slice: the child cuts its own clients' ranges from
/// it. So does a range that is further in than `max_object`, or than there is memory for.
pub(super) async fn reply(
    pipeline: &Pipeline,
    context: &Context,
    mut answer: Answer,
    wanted: RangeRequest,
) -> Result<Response, Failure> {
    let limit = context.settings().config.cache.max_object.0;
    let span = if let RangeRequest::Span(span) = wanted { Some(span) } else { None };
    let is_everything = span == ByteRange::new(0, ByteRange::OPEN_END);
    if is_everything || context.below.is_some() || span.is_some_and(|span| span.first() > limit) {
        return Ok(reply::respond(context, answer, Selection::Whole));
    }
    let (mut rest, mut held, mut arrived) = (answer.content.into_pieces(), Vec::new(), 0);
    let selection = loop {
        if let Some(span) = span.filter(|span| span.end() <= arrived) {
            break Some(Selection::Part(span));
        }
        let Some(piece) = rest.try_next().await? else { break None };
        arrived += piece.len() as u64;
        // The pieces of a body that is being stored are in the memory account already.
        let is_counted = answer.status.outcome != Outcome::Pass;
        let kept = if is_counted { Some(piece.clone()) } else { pipeline.store.memory.copy(&piece) };
        let has_room = kept.is_some() && arrived <= limit;
        held.push(Ok(kept.unwrap_or(piece)));
        if !has_room {
            break Some(Selection::Whole);
        }
    };
    let rest = if selection.is_some() { rest } else { stream::empty().boxed() };
    answer.content = Content::Arriving(stream::iter(held).chain(rest).boxed());
    let selection = selection.unwrap_or_else(|| {
        let mut head = Head::clone(&answer.head);
        head.headers.insert(CONTENT_LENGTH, arrived.into());
        answer.head = Arc::new(head);
        reply::select(context, &answer)
    });
    Ok(reply::respond(context, answer, selection))
}
