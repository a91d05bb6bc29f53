//! What only those with the secret may say.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{Response, StatusCode};
use hyper::body::Incoming;
use riffle_dash::Bitrate;
use riffle_net::fields;
use riffle_net::server::{plain, whole};
use riffle_net::signature::RECEIPT;
use riffle_placement::sabr::{self, Report};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Refusal, Shared, bad_request, json, unknown};

const MAX_BODY: usize = 8 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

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

/// The secret is checked before the body is read.
pub(super) async fn take(shared: &Shared, request: &Parts, body: Incoming) -> Result<Response<Bytes>, Refusal> {
    let authorization = fields::text(&request.headers, AUTHORIZATION).unwrap_or_default();
    let credential = shared.signer.check(authorization, SystemTime::now());
    let bearer = authorization.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let forbidden = || (StatusCode::FORBIDDEN, "this needs the shared secret, and a clock that is right".to_owned());
    if credential.is_none() && !bearer.is_some_and(|(_, token)| shared.signer.is_secret(token)) {
        return Err(forbidden());
    }
    let body = tokio::time::timeout(PATIENCE, whole(body, MAX_BODY)).await.ok().flatten();
    let body = body.ok_or((StatusCode::PAYLOAD_TOO_LARGE, "the body is late, cut short or over 8 MiB".to_owned()))?;
    if credential.is_some_and(|credential| !credential.covers(&body)) {
        return Err(forbidden());
    }
    let mut response = match request.uri.path() {
        sabr::REPORT_PATH => report(shared, &parse(&body)?),
        "/v1/counters" => count(shared, &parse(&body)?),
        path => drain(shared, path.trim_start_matches("/v1/caches/"), &parse(&body)?),
    }?;
    let receipt = shared.signer.receipt(authorization, response.body());
    response.headers_mut().insert(RECEIPT, fields::value(receipt));
    Ok(response)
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

/// Nothing is taken unless all of it can be.
fn count(shared: &Shared, Counters { links }: &Counters) -> Result<Response<Bytes>, Refusal> {
    let (mut controller, now) = (shared.controller.write(), shared.clock.now());
    let way = |Counter { from, to, .. }: &Counter| {
        controller.network.way(from, to).ok_or_else(|| unknown("link", &format!("{from} {to}")))
    };
    for (way, counter) in links.iter().map(way).collect::<Result<Vec<_>, _>>()?.into_iter().zip(links) {
        counter.bytes.into_iter().for_each(|bytes| controller.count(way, bytes, now));
        counter.rate_kbps.into_iter().for_each(|kbps| controller.set_rate(way / 2, Bitrate(1000 * u64::from(kbps))));
    }
    Ok(plain(StatusCode::NO_CONTENT, ""))
}

fn drain(shared: &Shared, name: &str, &Drain { drained }: &Drain) -> Result<Response<Bytes>, Refusal> {
    let mut controller = shared.controller.write();
    let cache = controller.config.cache_named(name).ok_or_else(|| unknown("cache", name))?;
    controller.caches[cache].drained = drained;
    Ok(plain(StatusCode::NO_CONTENT, ""))
}
