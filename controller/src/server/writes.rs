//! The routes that change the controller's state. They need the shared secret.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use riffle_dash::Bitrate;
use riffle_net::fields;
use riffle_net::server::plain;
use riffle_net::signature::RECEIPT;
use riffle_placement::sabr::{self, Report};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tower_http::body::Limited;
use tower_http::validate_request::ValidateRequest;

use super::response::{Body, Refusal, bad_request, finish, json, unknown};
use crate::shared::Shared;

const COUNTERS_PATH: &str = "/v1/counters";
const CACHES_PREFIX: &str = "/v1/caches/";

/// Lets a request pass if it has the secret as a bearer token, or a signature made with it, and notes its [`Proof`].
#[derive(Clone)]
pub(super) struct Authenticate(pub(super) Arc<Shared>);

#[derive(Clone, Copy)]
enum Proof {
    Bearer,
    /// A signature that was valid at this time. It has yet to be checked against the body.
    Signature(SystemTime),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Counters {
    links: Vec<Counter>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Counter {
    from: String,
    to: String,
    bytes: Option<u64>,
    rate_kbps: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Drain {
    drained: bool,
}

impl<B> ValidateRequest<B> for Authenticate {
    type ResponseBody = Body;

    fn validate(&mut self, request: &mut Request<B>) -> Result<(), Response<Body>> {
        let authorization = fields::text(request.headers(), AUTHORIZATION).unwrap_or_default();
        let now = SystemTime::now();
        let proof = match authorization.split_once(' ') {
            _ if self.0.signer.check(authorization, now).is_some() => Proof::Signature(now),
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") && self.0.signer.is_secret(token) => {
                Proof::Bearer
            }
            _ => return Err(finish(Err(forbidden()))),
        };
        request.extensions_mut().insert(proof);
        Ok(())
    }
}

pub(super) fn is_route(path: &str) -> bool {
    [sabr::REPORT_PATH, COUNTERS_PATH].contains(&path) || path.starts_with(CACHES_PREFIX)
}

/// Carries out a request that [`Authenticate`] has let pass, and signs the response.
pub(super) async fn take(shared: &Shared, request: Request<Limited<Incoming>>) -> Result<Response<Bytes>, Refusal> {
    let (request, body) = request.into_parts();
    let body = body.collect().await.map_err(|_| bad_body())?.to_bytes();
    let authorization = fields::text(&request.headers, AUTHORIZATION).unwrap_or_default();
    let is_proven = request.extensions.get::<Proof>().is_some_and(|proof| match *proof {
        Proof::Bearer => true,
        Proof::Signature(at) => shared.signer.check(authorization, at).is_some_and(|signed| signed.covers(&body)),
    });
    if !is_proven {
        return Err(forbidden());
    }
    let mut response = match request.uri.path() {
        sabr::REPORT_PATH => report(shared, &parse(&body)?),
        COUNTERS_PATH => count(shared, &parse(&body)?),
        path => drain(shared, path.trim_start_matches(CACHES_PREFIX), &parse(&body)?),
    }?;
    let receipt = shared.signer.receipt(authorization, response.body());
    response.headers_mut().insert(RECEIPT, fields::value(receipt));
    Ok(response)
}

pub(super) fn bad_body() -> Refusal {
    (StatusCode::PAYLOAD_TOO_LARGE, "the body is late, cut short or over 8 MiB".to_owned())
}

fn forbidden() -> Refusal {
    (StatusCode::FORBIDDEN, "this needs the shared secret, and a clock that is right".to_owned())
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    serde_json::from_str(&riffle_dash::text::decode(body).map_err(bad_request)?).map_err(bad_request)
}

fn report(shared: &Shared, report: &Report) -> Result<Response<Bytes>, Refusal> {
    if report.version != sabr::VERSION {
        return Err(bad_request(format_args!("this release takes version {}, not {}", sabr::VERSION, report.version)));
    }
    let (mut controller, now) = (shared.controller.write(), shared.clock.now());
    let heard = controller.config.cache_named(&report.cache).zip(controller.hear(report, now));
    drop(controller);
    let (cache, mut orders) = heard.ok_or_else(|| unknown("cache", &report.cache))?;
    orders.titles = shared.watched.lock().news_for(cache, now);
    Ok(json(&orders))
}

/// No counter is taken unless every link is known.
fn count(shared: &Shared, Counters { links }: &Counters) -> Result<Response<Bytes>, Refusal> {
    let (mut controller, now) = (shared.controller.write(), shared.clock.now());
    let hop = |Counter { from, to, .. }: &Counter| {
        controller.network.hop(from, to).ok_or_else(|| unknown("link", &format!("{from} {to}")))
    };
    for (hop, counter) in links.iter().map(hop).collect::<Result<Vec<_>, _>>()?.into_iter().zip(links) {
        counter.bytes.into_iter().for_each(|bytes| controller.count(hop, bytes, now));
        counter.rate_kbps.into_iter().for_each(|kbps| controller.set_rate(hop / 2, Bitrate(1000 * u64::from(kbps))));
    }
    Ok(plain(StatusCode::NO_CONTENT, ""))
}

fn drain(shared: &Shared, name: &str, &Drain { drained }: &Drain) -> Result<Response<Bytes>, Refusal> {
    let mut controller = shared.controller.write();
    let cache = controller.config.cache_named(name).ok_or_else(|| unknown("cache", name))?;
    controller.caches[cache].drained = drained;
    Ok(plain(StatusCode::NO_CONTENT, ""))
}
