//! One request to an origin, with retries and failover.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, DATE, HOST, LINK, LOCATION, REFRESH, TRANSFER_ENCODING, VIA};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};
use riffle_dash::mpd::Form;
use riffle_net::{fields, root_cause};

use super::body::of_length;
use super::wire::SendError;
use super::{Failure, Payload, Pieces};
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
    pub(crate) requested: SystemTime,
    /// A URL in it has been rewritten to the site by which this client reached the proxy.
    pub(crate) names_site: bool,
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
        let mut request = Request::new(body.clone());
        *request.uri_mut() = uri.map_err(|_| Failure::new(StatusCode::BAD_REQUEST, "the URL cannot be forwarded"))?;
        (*request.method_mut(), *request.headers_mut()) = (method.clone(), headers.clone());
        let requested = SystemTime::now();
        ask.node.metrics.upstream_requests.inc();
        let timeout = ask.settings.config.limits.upstream_timeout;
        let error = match route.client.request(&request, timeout).await {
            Ok(response) => {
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
            Err(error) => error,
        };
        let (failure, again) = match error {
            // A lone server that has had its `connect_timeout` does not get it twice.
            SendError::Unsent(_) => (Failure::UNREACHABLE, !lone),
            SendError::Broken(_) => (Failure::BROKEN, method.is_safe()),
            SendError::TimedOut(_) => (Failure::TIMED_OUT, method.is_safe() && !lone),
        };
        ask.node.metrics.upstream_failures.inc();
        server.failed(&error.to_string(), Instant::now());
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
    headers::append_member(headers, VIA, via(ask.version, &ask.settings.name));
    headers::append_member(headers, CDN_LOOP, fields::value(&ask.node.loop_token));
    headers::append_member(headers, FORWARDED_FOR, fields::value(ask.peer.to_string()));
}

/// This proxy's entry in `Via`, for a message that came in `version` (RFC 9110, 7.6.3).
fn via(version: Version, name: &str) -> HeaderValue {
    let protocol = match version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        _ => "1.1",
    };
    fields::value(format!("{protocol} {name}"))
}

/// Points the URLs in a response's header back at the proxy. Tells whether that took the client's site.
fn relocate_headers(ask: &Ask, headers: &mut HeaderMap) -> bool {
    if ![LOCATION, CONTENT_LOCATION, LINK, REFRESH].iter().any(|name| headers.contains_key(name)) {
        return false;
    }
    let relocator = ask.relocator();
    let relocate = |url: &str| relocator.relocate(url.trim(), Form::FromRoot).unwrap_or_else(|| url.to_owned());
    for (name, value) in headers.iter_mut() {
        let Ok(text) = str::from_utf8(value.as_bytes()) else { continue };
        let own = match *name {
            LOCATION | CONTENT_LOCATION => relocate(text),
            LINK => {
                let link = |part: &str| part.split_once('>').map(|(url, rest)| format!("{}>{rest}", relocate(url)));
                text.split('<').map(|part| link(part).unwrap_or_else(|| part.to_owned())).collect::<Vec<_>>().join("<")
            }
            REFRESH => {
                text.split_once('=').map_or(text.to_owned(), |(delay, url)| format!("{delay}={}", relocate(url)))
            }
            _ => continue,
        };
        *value = fields::value(own);
    }
    relocator.used_site()
}

pub(super) fn receive(ask: &Ask, method: &Method, response: Response<Payload>, requested: SystemTime) -> Received {
    let (http::response::Parts { status, version, mut headers, .. }, body) = response.into_parts();
    let now = SystemTime::now();
    let length = body.length;
    let chunked =
        fields::list(&headers, TRANSFER_ENCODING).last().is_some_and(|last| last.eq_ignore_ascii_case("chunked"));
    let unframed = length.is_none() && !chunked && version < Version::HTTP_2;
    headers::strip_hop_by_hop(&mut headers);
    if method != Method::HEAD || status == StatusCode::NO_CONTENT {
        headers.remove(CONTENT_LENGTH);
        headers.extend(
            length.filter(|_| !matches!(status.as_u16(), 204 | 304)).map(|length| (CONTENT_LENGTH, length.into())),
        );
    }
    let names_site = relocate_headers(ask, &mut headers);
    let born = rules::born(&headers, requested, now);
    headers.entry(DATE).or_insert_with(|| fields::value(httpdate::fmt_http_date(now)));
    headers::append_member(&mut headers, VIA, via(version, &ask.settings.name));
    let node = Arc::clone(&ask.node);
    let body = body.pieces.inspect_ok(move |piece| node.metrics.received_bytes.inc_by(piece.len() as u64)).boxed();
    let mut received = Received { status, headers, body, length: None, unframed, born, requested, names_site };
    if let Some(length) = length.filter(|_| method != Method::HEAD) {
        received.expect_length(length);
    }
    received
}
