//! Getting one object, which is a whole resource or one slice of it: from the store, from a fill that is under way, or
//! from upstream.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::{Method, StatusCode};
use riffle_dash::ByteRange;
use riffle_net::conditional::Selection;

use super::fetch::Fetch;
use super::lock::{Acquired, Shared};
use super::state::Pipeline;
use super::stored::{Stored, is_outdated, is_server_trouble};
use super::{pass, refusals, reply};
use crate::context::Context;
use crate::model::{Answer, CacheStatus, Content, Failure, Forward, Head, Outcome, Response};
use crate::rules::headers::CACHE_STATUS;
use crate::rules::{Trouble, Verdict, downstream};
use crate::store::{Entry, ReadError};

/// After waiting for this many fills that did not suit it, a request fetches for itself.
const MAX_WAITS: usize = 3;

/// What the store had for a request that it could not answer.
struct Miss {
    stale: Option<Stored>,
    seen: Option<Arc<Entry>>,
    reason: Forward,
}

/// Responds with the whole resource, leaving out any range: callers that can serve one do so themselves.
pub(super) async fn whole(pipeline: &Arc<Pipeline>, context: &Arc<Context>) -> Result<Response, Failure> {
    let mut answer = obtain(pipeline, context, None).await?;
    let selection = match reply::select(context, &answer) {
        Selection::Part(_) => Selection::Whole,
        other => other,
    };
    pipeline.filters.encode(context, &mut answer, selection).await;
    Ok(reply::respond(context, answer, selection))
}

pub(super) async fn obtain(
    pipeline: &Arc<Pipeline>,
    context: &Arc<Context>,
    slice: Option<ByteRange>,
) -> Result<Answer, Failure> {
    let mut answer = match from_store(pipeline, context, slice).await {
        Ok(answer) => answer,
        Err(_) if context.directives.only_if_cached => return Err(Failure::NOT_CACHED),
        Err(miss) => Box::pin(from_upstream(pipeline, context, slice, miss)).await?,
    };
    pipeline.filters.on_lookup(context, &answer);
    note_first_use(context, &mut answer);
    Ok(answer)
}

/// The first client to get the body of a prefetch is told so, and how the caches above answered that prefetch.
fn note_first_use(context: &Context, answer: &mut Answer) {
    if let Some(prefetch) = &answer.head.prefetch
        && matches!(answer.status.outcome, Outcome::Hit | Outcome::Collapsed)
        && !context.is_subrequest
        && context.method() == Method::GET
        && matches!(reply::select(context, answer), Selection::Whole | Selection::Part(_))
        && let Some(upstream_status) = prefetch.first_use()
    {
        answer.status = answer.status.prefetched();
        answer.own.get_or_insert_default().extend(upstream_status.iter().map(|line| (CACHE_STATUS, line.clone())));
    }
}

async fn from_store(
    pipeline: &Arc<Pipeline>,
    context: &Arc<Context>,
    slice: Option<ByteRange>,
) -> Result<Answer, Miss> {
    let store = &pipeline.store;
    let Some(entry) = store.find(&context.key, slice, &**context) else {
        let reason = if store.has_variants(&context.key, slice) { Forward::VaryMiss } else { Forward::UriMiss };
        return Err(Miss { stale: None, seen: None, reason });
    };
    let miss = |stale, reason| Miss { stale, seen: Some(Arc::clone(&entry)), reason };
    let unreadable = |error| miss(None, if error == ReadError::Busy { Forward::Bypass } else { Forward::Miss });
    // An error that was stored before the manifest showed this to be a segment must not stick either.
    if entry.head.status.as_u16() >= 400 && pipeline.role(context, slice).is_known_segment() {
        return Err(miss(None, Forward::UriMiss));
    }
    if !is_acceptable(context, &entry.head) {
        return Err(miss(None, Forward::Request));
    }
    let verdict = match entry.head.freshness.judge(&context.directives, SystemTime::now()) {
        _ if is_outdated(&pipeline.titles, context, &entry) => Verdict::Stale,
        // Revalidating in the background would take a `GET`.
        Verdict::ServeAndRevalidate if context.method() == Method::HEAD => Verdict::Stale,
        verdict => verdict,
    };
    if verdict == Verdict::Serve {
        let content = store.content(&entry).await.map_err(unreadable)?;
        return Ok(serve(pipeline, context, &entry, content, CacheStatus::HIT).await);
    }

    let stored = Stored { entry: Arc::clone(&entry), body: store.body(&entry).await.map_err(unreadable)? };
    if verdict != Verdict::ServeAndRevalidate {
        return Err(miss(Some(stored), if verdict == Verdict::Stale { Forward::Stale } else { Forward::Request }));
    }
    if let Acquired::Holder(lock) = pipeline.locks.acquire(store, context, slice, Some(&entry)) {
        drop(Fetch::new(pipeline, context, slice, Some(stored.clone()), Forward::Stale).spawn(lock));
    }
    let status = CacheStatus::stale("stale-while-revalidate");
    Ok(serve(pipeline, context, &entry, Content::Whole(stored.body), status).await)
}

async fn serve(
    pipeline: &Pipeline,
    context: &Context,
    entry: &Arc<Entry>,
    content: Content,
    status: CacheStatus,
) -> Answer {
    pipeline.store.count_hit(entry);
    let answer = Answer::new(Arc::clone(&entry.head), content, status);
    pipeline.filters.on_hit(context, entry, answer.content.in_memory(), status.outcome).await;
    answer
}

/// A client that says `no-transform` gets only the origin's own bytes (RFC 9111, 5.2.1.6).
fn is_acceptable(context: &Context, head: &Head) -> bool {
    !(context.directives.no_transform && head.notes.rewritten)
}

async fn from_upstream(
    pipeline: &Arc<Pipeline>,
    context: &Arc<Context>,
    slice: Option<ByteRange>,
    mut miss: Miss,
) -> Result<Answer, Failure> {
    let Pipeline { locks, store, titles, .. } = &**pipeline;
    let asked = Instant::now();
    let mut waits = if miss.reason == Forward::Request || context.directives.no_store { MAX_WAITS } else { 0 };
    let result = loop {
        if context.method() == Method::HEAD {
            break forward_head(pipeline, context, &miss).await;
        }
        let acquired = if waits < MAX_WAITS {
            locks.acquire(store, context, slice, miss.seen.as_ref())
        } else {
            Acquired::alone(store)
        };
        waits += 1;
        match acquired {
            Acquired::Holder(lock) => {
                let fetch = Fetch::new(pipeline, context, slice, miss.stale.clone(), miss.reason).spawn(lock);
                break fetch.await.unwrap_or(Err(Failure::BROKEN));
            }
            Acquired::Waiter(waiter) => match waiter.outcome().await {
                Shared::Response(head, source, began) => {
                    let is_current =
                        began.is_none_or(|began| began >= asked) && !titles.outdates(context.target(), &head);
                    if is_current
                        && head.suits(&**context)
                        && is_acceptable(context, &head)
                        && let Some(content) = source.join()
                    {
                        store.count_miss(&context.key, &head);
                        break Ok(Answer::new(head, content, CacheStatus::forwarded(Outcome::Collapsed, miss.reason)));
                    }
                }
                Shared::Refusal(head, likeness)
                    if refusals::likeness(context) == Some(likeness) && head.suits(&**context) =>
                {
                    let status = CacheStatus::forwarded(Outcome::Collapsed, miss.reason);
                    break Ok(Answer::new(head, Content::Whole(Bytes::new()), status));
                }
                Shared::Failed(failure) => break Err(failure),
                // Waiting in line for one private response after another would only add their delays.
                Shared::Nothing | Shared::Refusal(..) => waits = MAX_WAITS,
            },
            Acquired::Overtaken => {}
        }
        miss = match from_store(pipeline, context, slice).await {
            Ok(answer) => return Ok(answer),
            Err(miss) => miss,
        };
    };

    let trouble = match &result {
        Err(_) => Trouble::Unreachable,
        Ok(answer) if is_server_trouble(answer.head.status) => Trouble::ServerError,
        Ok(_) => return result,
    };
    let may_stand_in = |Stored { entry, .. }: &Stored| {
        entry.head.freshness.may_stand_in(trouble, &context.directives, SystemTime::now())
            && !is_outdated(titles, context, entry)
    };
    let Some(Stored { entry, body }) = miss.stale.filter(may_stand_in) else { return result };
    Ok(serve(pipeline, context, &entry, Content::Whole(body), CacheStatus::stale("stale-if-error")).await)
}

/// A signature may cover the method, so a `HEAD` never becomes a `GET`.
async fn forward_head(pipeline: &Pipeline, context: &Context, miss: &Miss) -> Result<Answer, Failure> {
    let mut answer = pass::fetch(pipeline, context, miss.reason).await?;
    // A cache below may give its copy of a live manifest the lifetime that a `HEAD` states (RFC 9111, 4.3.5).
    if let Some(entry) = &miss.seen
        && let Some(lifetime) = entry.head.live_lifetime()
        && answer.head.status == StatusCode::OK
    {
        downstream::limit_lifetime(&mut Arc::make_mut(&mut answer.head).headers, lifetime);
    }
    Ok(answer)
}
