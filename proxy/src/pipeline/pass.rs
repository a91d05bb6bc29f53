//! Requests that go upstream as they are, past the store.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, StatusCode};
use riffle_dash::SegmentIdentity;
use riffle_net::conditional::{RangeRequest, Selection};
use riffle_net::fields;
use url::Url;

use super::state::Pipeline;
use super::{forward, reply};
use crate::context::Context;
use crate::model::{Answer, CacheStatus, Content, Failure, Forward, Head, Key, Outcome, RequestBody, Response, Role};
use crate::rules::{self, downstream};
use crate::store::Purge;
use crate::upstream::Received;

const TOO_LARGE: Failure = Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "the request's body is over the limit");
const TOO_SLOW: Failure = Failure::new(StatusCode::REQUEST_TIMEOUT, "the request's body did not arrive in time");
const INCOMPLETE: Failure = Failure::new(StatusCode::BAD_REQUEST, "the request's body is incomplete");

pub(super) async fn forward(pipeline: &Pipeline, context: &Context, reason: Forward) -> Result<Response, Failure> {
    Ok(reply::respond(context, fetch(pipeline, context, reason).await?, Selection::Whole))
}

/// The upstream's answer to a request without a body.
pub(super) async fn fetch(pipeline: &Pipeline, context: &Context, reason: Forward) -> Result<Answer, Failure> {
    if context.directives.only_if_cached {
        return Err(Failure::NOT_CACHED);
    }
    send(pipeline, context, context.headers().clone(), Bytes::new(), reason).await
}

/// A peer has asked for what is not here, and the plan may know where it is.
pub(super) async fn forward_to_peer(pipeline: &Pipeline, context: &Context) -> Result<Response, Failure> {
    let span = if let Some(RangeRequest::Span(span)) = context.range() { Some(span) } else { None };
    let role = pipeline.role(context, span);
    let mut headers = context.headers().clone();
    headers.insert(SegmentIdentity::HEADER, fields::value(role.identity().ok_or(Failure::NOT_CACHED)?.to_header()));
    let forwarded = forward::to_peers(pipeline, context, &role, &headers).await.ok_or(Failure::NOT_CACHED)?;
    let answer = relayed(context, forwarded.received, pipeline.role(context, None), Forward::UriMiss);
    Ok(reply::respond(context, answer, Selection::Whole))
}

/// The body is read first, so that a slow client does not tie up an upstream.
pub(super) async fn forward_with_body(
    pipeline: &Pipeline,
    context: &Context,
    body: RequestBody,
) -> Result<Response, Failure> {
    let limits = &context.settings().config.limits;
    if body.declared_length > limits.body_size.0 {
        return Err(TOO_LARGE);
    }
    let (mut whole, mut charges) = (Vec::new(), Vec::new());
    let read = async {
        let Some(mut pieces) = body.pieces else { return Ok(()) };
        while let Some(piece) = pieces.try_next().await.map_err(|_| INCOMPLETE)? {
            if (whole.len() + piece.len()) as u64 > limits.body_size.0 {
                return Err(TOO_LARGE);
            }
            charges.push(
                pipeline.store.memory.charge_request(piece.len(), limits.body_size.0).ok_or(Failure::OVERLOADED)?,
            );
            whole.extend_from_slice(&piece);
        }
        Ok(())
    };
    tokio::time::timeout(limits.request_timeout, read).await.unwrap_or(Err(TOO_SLOW))?;
    let mut headers = context.headers().clone();
    if !context.method().is_safe() {
        headers.insert(CONTENT_LENGTH, whole.len().into());
    }
    let answer = send(pipeline, context, headers, whole.into(), Forward::Method).await?;
    Ok(reply::respond(context, answer, Selection::Whole))
}

async fn send(
    pipeline: &Pipeline,
    context: &Context,
    headers: HeaderMap,
    body: Bytes,
    reason: Forward,
) -> Result<Answer, Failure> {
    let role = pipeline.role(context, None);
    let mut received = forward::to_origin(pipeline, context, &role, headers, body, false).await?.received;
    if pipeline.titles.is_clock(context.target()) {
        downstream::forbid(&mut received.headers, "no-store");
    }
    // RFC 9111, 4.4.
    if !context.method().is_safe() && received.status.as_u16() < 400 {
        let named = [LOCATION, CONTENT_LOCATION].map(|name| key_of(context, fields::text(&received.headers, name)?));
        let keys = named.into_iter().flatten().chain([context.key.clone()]);
        if keys.map(|key| pipeline.store.purge(Purge::Resource(key))).sum::<usize>() > 0 {
            // The origin has made the change whatever the disk does, so the client is told so either way.
            let _ = pipeline.store.sync().await;
        }
    }
    Ok(relayed(context, received, role, reason))
}

fn relayed(context: &Context, received: Received, role: Role, reason: Forward) -> Answer {
    let born = rules::born(&received.headers, received.requested, received.arrived);
    let head = Head::new(received.status, received.headers, role, born, &context.settings().config.cache);
    Answer::new(Arc::new(head), Content::Arriving(received.body), CacheStatus::forwarded(Outcome::Pass, reason))
}

/// The key of a URL in a response, if it is on this origin. URLs of the upstream have been relocated by now.
fn key_of(context: &Context, reference: &str) -> Option<Key> {
    let route = context.route();
    let site = route.config.public_url.as_ref().map_or("http://proxy", |url| url.as_str().trim_end_matches('/'));
    let base = Url::parse(&format!("{site}{}", context.key.target())).ok()?;
    let url = base.join(reference).ok().filter(|url| url.origin() == base.origin())?;
    Some(route.key(url.path(), url.query()))
}
