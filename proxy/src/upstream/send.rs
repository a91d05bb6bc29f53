//! One request to an origin, with retries and failover.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, DATE, HOST, LOCATION, TRANSFER_ENCODING, VIA};
use http::{HeaderMap, Method, Request, Response, StatusCode, Version};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use riffle_net::{fields, root_cause};

use super::body::of_length;
use super::{Failure, Pieces, pieces};
use crate::cache::Ask;
use crate::rules;
use crate::rules::headers::{self, CACHE_STATUS, CDN_LOOP, FORWARDED_FOR};

/// An upstream's response, without its hop-by-hop fields and with our `Via`.
pub(crate) struct Received {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Pieces,
    pub(crate) length: Option<u64>,
    /// The body ends when the connection does, so a cut cannot be told from its end.
    pub(crate) unframed: bool,
    pub(crate) born: SystemTime,
}

/// Tries each server once, working ones first. A request that is not safe moves on only if it was never sent.
/// `insistent` allows a second try at a lone server that answers 502, 503 or 504.
pub(crate) async fn send(
    ask: &Ask,
    method: &Method,
    mut headers: HeaderMap,
    body: Bytes,
    insistent: bool,
) -> Result<Received, Failure> {
    add_hop_fields(ask, &mut headers);
    let (route, now) = (&ask.route, Instant::now());
    let mut servers: Vec<_> = route.servers.iter().collect();
    servers.sort_by_cached_key(|server| !server.takes_turn(now));
    let lone = servers.len() == 1;
    if lone {
        // A pooled connection may have been closed just as it was used.
        servers.push(servers[0]);
    }

    let mut outcome = Err(Failure::UNREACHABLE);
    for server in servers {
        let uri = route.url_at(server, &ask.upstream_target()).parse();
        let mut request = Request::new(Full::new(body.clone()));
        *request.uri_mut() = uri.map_err(|_| Failure::new(StatusCode::BAD_REQUEST, "the URL cannot be forwarded"))?;
        (*request.method_mut(), *request.headers_mut()) = (method.clone(), headers.clone());
        let requested = SystemTime::now();
        ask.node.metrics.upstream_requests.inc();
        let timeout = ask.settings.config.limits.upstream_timeout;
        let (failure, cause, again) = match tokio::time::timeout(timeout, route.client.request(request)).await {
            Ok(Ok(response)) => {
                server.answered();
                // A proxy that says so has had its own retries; repeating them would double the load at each hop.
                let worth_repeating = !lone || insistent && !response.headers().contains_key(CACHE_STATUS);
                let again = matches!(response.status().as_u16(), 502..=504) && method.is_safe() && worth_repeating;
                let mut received = receive(ask, method, response, requested);
                if !lone {
                    let server = Arc::clone(server);
                    received.body = received
                        .body
                        .inspect_err(move |error| server.failed(&root_cause(error), Instant::now()))
                        .boxed();
                }
                outcome = Ok(received);
                if again { continue } else { break }
            }
            Ok(Err(error)) if error.is_connect() => (Failure::UNREACHABLE, root_cause(&error), true),
            Ok(Err(error)) => (Failure::BROKEN, root_cause(&error), method.is_safe()),
            Err(_) => (Failure::TIMED_OUT, format!("no response in {timeout:?}"), method.is_safe() && !lone),
        };
        ask.node.metrics.upstream_failures.inc();
        server.failed(&cause, Instant::now());
        outcome = outcome.or(Err(failure));
        if !again {
            break;
        }
    }
    outcome
}

impl Received {
    /// Makes the body fail unless it has this length.
    pub(crate) fn expect_length(&mut self, length: u64) {
        if self.length.is_none() {
            self.body = of_length(self.take_body(), length);
            (self.length, self.unframed) = (Some(length), false);
        }
    }

    pub(crate) fn take_body(&mut self) -> Pieces {
        std::mem::replace(&mut self.body, Box::pin(futures_util::stream::empty()))
    }
}

fn add_hop_fields(ask: &Ask, headers: &mut HeaderMap) {
    headers.remove(HOST);
    headers.extend(ask.route.config.host_header.as_deref().map(|host| (HOST, fields::value(host))));
    headers::append_member(headers, VIA, ask.settings.via.clone());
    headers::append_member(headers, CDN_LOOP, fields::value(&ask.node.loop_token));
    headers::append_member(headers, FORWARDED_FOR, fields::value(ask.peer.to_string()));
}

pub(super) fn receive(ask: &Ask, method: &Method, response: Response<Incoming>, requested: SystemTime) -> Received {
    let (http::response::Parts { status, version, mut headers, .. }, body) = response.into_parts();
    let now = SystemTime::now();
    let length = body.size_hint().exact();
    let chunked =
        fields::list(&headers, TRANSFER_ENCODING).last().is_some_and(|last| last.eq_ignore_ascii_case("chunked"));
    let unframed = length.is_none() && !chunked && version < Version::HTTP_2;
    headers::strip_hop_by_hop(&mut headers);
    if method != Method::HEAD {
        headers.remove(CONTENT_LENGTH);
        headers.extend(
            length.filter(|_| !matches!(status.as_u16(), 204 | 304)).map(|length| (CONTENT_LENGTH, length.into())),
        );
    }
    for name in [LOCATION, CONTENT_LOCATION] {
        if let Some(own) = fields::text(&headers, &name).and_then(|url| ask.route.relocate(url, true)) {
            headers.insert(name, fields::value(own));
        }
    }
    let born = rules::born(&headers, requested, now);
    headers.entry(DATE).or_insert_with(|| fields::value(httpdate::fmt_http_date(now)));
    headers::append_member(&mut headers, VIA, ask.settings.via.clone());
    let (node, body) = (Arc::clone(&ask.node), pieces(body, ask.settings.config.limits.upstream_timeout));
    let body = body.inspect_ok(move |piece| node.metrics.received_bytes.inc_by(piece.len() as u64)).boxed();
    let mut received = Received { status, headers, body, length: None, unframed, born };
    if let Some(length) = length.filter(|_| method != Method::HEAD) {
        received.expect_length(length);
    }
    received
}
