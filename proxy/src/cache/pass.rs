//! Requests that go upstream as they are, past the store.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use hyper::body::{Body, Incoming};
use riffle_dash::SegmentIdentity;
use riffle_net::conditional::{RangeRequest, Selection};
use riffle_net::fields;
use url::Url;

use super::answer::Answer;
use super::status::{CacheStatus, Forward, Outcome};
use super::{Ask, Content, Key, Reply, documents};
use crate::rules::{Directives, Head, downstream, headers};
use crate::store::Purge;
use crate::upstream::{self, Failure, Received, peers};

const TOO_LARGE: Failure = Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "the request's body is over the limit");
const TOO_SLOW: Failure = Failure::new(StatusCode::REQUEST_TIMEOUT, "the request's body did not arrive in time");

pub(super) async fn forward(ask: &Ask, reason: Forward) -> Result<Reply, Failure> {
    Ok(fetch(ask, reason).await?.reply(ask, Selection::Whole))
}

/// The upstream's answer to a request without a body.
pub(super) async fn fetch(ask: &Ask, reason: Forward) -> Result<Answer, Failure> {
    if ask.directives.only_if_cached {
        return Err(Failure::NOT_CACHED);
    }
    send(ask, ask.headers.clone(), Bytes::new(), reason).await
}

/// A peer has asked for what is not here, and the plan may know where it is.
pub(super) async fn forward_to_peer(ask: &Ask) -> Result<Reply, Failure> {
    let span = if let Some(RangeRequest::Span(span)) = RangeRequest::of(&ask.headers) { Some(span) } else { None };
    let (segment, mut headers) = (*ask.role(span).identity().ok_or(Failure::NOT_CACHED)?, ask.headers.clone());
    headers.insert(SegmentIdentity::HEADER, fields::value(segment.to_header()));
    let (_, received) = peers::fetch(ask, &segment, headers).await.ok_or(Failure::NOT_CACHED)?;
    Ok(relayed(ask, received, Forward::UriMiss).reply(ask, Selection::Whole))
}

/// The body is read first, so that a slow client does not tie up an upstream.
pub(super) async fn forward_with_body(ask: &Ask, body: Incoming) -> Result<Reply, Failure> {
    let limits = &ask.settings.config.limits;
    if body.size_hint().lower() > limits.body_size.0 {
        return Err(TOO_LARGE);
    }
    let (mut pieces, mut whole, mut charges) = (upstream::pieces(body, limits.request_timeout), Vec::new(), Vec::new());
    let read = async {
        let broken = |_| Failure::new(StatusCode::BAD_REQUEST, "the request's body is incomplete");
        while let Some(piece) = pieces.try_next().await.map_err(broken)? {
            if (whole.len() + piece.len()) as u64 > limits.body_size.0 {
                return Err(TOO_LARGE);
            }
            charges.push(
                ask.node.store.memory.charge_request(piece.len(), limits.body_size.0).ok_or(Failure::OVERLOADED)?,
            );
            whole.extend_from_slice(&piece);
        }
        Ok(())
    };
    tokio::time::timeout(limits.request_timeout, read).await.unwrap_or(Err(TOO_SLOW))?;
    let mut headers = ask.headers.clone();
    headers.extend((!ask.method.is_safe()).then(|| (CONTENT_LENGTH, whole.len().into())));
    Ok(send(ask, headers, whole.into(), Forward::Method).await?.reply(ask, Selection::Whole))
}

async fn send(ask: &Ask, headers: HeaderMap, body: Bytes, reason: Forward) -> Result<Answer, Failure> {
    let mut received = upstream::send(ask, &ask.method, headers, body, false).await?;
    let may_be_rewritten =
        documents::is_labelled(ask, &received) && !Directives::of_response(&received.headers).no_transform;
    // A length may be sent only if it is that of the `GET` (RFC 9110, 8.6).
    if ask.method == Method::HEAD && received.status == StatusCode::OK && may_be_rewritten {
        received.headers.remove(CONTENT_LENGTH);
        headers::disown_bytes(&mut received.headers);
    }
    if ask.node.titles.is_clock(ask.target()) {
        downstream::forbid(&mut received.headers, "no-store");
    }
    // RFC 9111, 4.4.
    if !ask.method.is_safe() && received.status.as_u16() < 400 {
        let named = [LOCATION, CONTENT_LOCATION].map(|name| key_of(ask, fields::text(&received.headers, name)?));
        let keys = named.into_iter().flatten().chain([ask.key.clone()]);
        if keys.map(|key| ask.node.store.purge(Purge::Resource(key))).sum::<usize>() > 0 {
            // The origin has made the change whatever the disk does, so the client is told so either way.
            let _ = ask.node.store.sync().await;
        }
    }
    Ok(relayed(ask, received, reason))
}

fn relayed(ask: &Ask, received: Received, reason: Forward) -> Answer {
    let head = Head::new(received.status, received.headers, ask.role(None), received.born, &ask.settings.config.cache);
    Answer::new(Arc::new(head), Content::Arriving(received.body), CacheStatus::forwarded(Outcome::Pass, reason))
}

/// The key of a URL in a response, if it is on this origin. URLs of the upstream have been relocated by now.
fn key_of(ask: &Ask, reference: &str) -> Option<Key> {
    let site = ask.route.config.public_url.as_ref().map_or("http://proxy", |url| url.as_str().trim_end_matches('/'));
    let base = Url::parse(&format!("{site}{}", ask.key.target())).ok()?;
    let url = base.join(reference).ok().filter(|url| url.origin() == base.origin())?;
    Some(ask.route.key(url.path(), url.query()))
}
