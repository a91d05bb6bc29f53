//! What operators see and do: health, metrics, purging, the status page and the access log.

mod access_log;
mod guard;
mod metrics;
mod purge;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use http_body_util::Full;
use riffle_net::fields;
use riffle_net::server::plain;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub(crate) use self::access_log::{AccessLog, Visit};
pub(crate) use self::metrics::Metrics;
use crate::cache::Outcome;
use crate::class::Class;
use crate::node::Node;

const MAX_BITRATES: usize = 256;
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const PAGE_POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; frame-ancestors 'none'";

/// Serves until `stopped`. From `draining` on, `/health` tells load balancers to go elsewhere.
pub(crate) async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    draining: CancellationToken,
    stopped: CancellationToken,
) {
    let handle = move |request: http::Request<_>| {
        let (node, draining, (request, _)) = (Arc::clone(&node), draining.is_cancelled(), request.into_parts());
        async move { respond(&node, &request, draining).await.map(Full::new) }
    };
    riffle_net::server::serve(listener, stopped, handle).await;
}

async fn respond(node: &Arc<Node>, request: &Parts, draining: bool) -> Response<Bytes> {
    let path = request.uri.path();
    if path == "/health" {
        return if draining { plain(StatusCode::SERVICE_UNAVAILABLE, "draining") } else { plain(StatusCode::OK, "ok") };
    }
    if let Some(refusal) = guard::refusal(node.settings.load().admin_token.as_deref(), request) {
        return refusal;
    }
    let allowed = if path == "/purge" { Method::POST } else { Method::GET };
    if request.method != allowed && !(allowed == Method::GET && request.method == Method::HEAD) {
        let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, &format!("use {allowed}"));
        response.headers_mut().insert(ALLOW, fields::value(allowed.as_str()));
        return response;
    }
    match path {
        "/" => document("text/html; charset=utf-8", include_str!("status.html").into()),
        "/status.js" => document("text/javascript", include_str!("status.js").into()),
        "/status.json" => document("application/json", status(node).to_string()),
        "/metrics" => document(PROMETHEUS_TEXT, metrics::exposition(node)),
        "/purge" => match purge::run(node, request.uri.query().unwrap_or_default()).await {
            Ok(purged) => document("application/json", format!("{}\n", json!({"schema": 1, "purged": purged}))),
            Err((status, cause)) => plain(status, cause),
        },
        _ => plain(StatusCode::NOT_FOUND, "try /, /status.json, /metrics, /health or /purge"),
    }
}

fn document(content_type: &str, body: String) -> Response<Bytes> {
    let mut response = plain(StatusCode::OK, "").map(|_| body.into());
    response.headers_mut().insert(CONTENT_TYPE, fields::value(content_type));
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, fields::value(PAGE_POLICY));
    response
}

fn status(node: &Node) -> Value {
    let (settings, holdings) = (node.settings.load(), node.store.holdings());
    let planned = node.planning.as_ref().map(|planning| planning.plan().by_bitrate());
    let classes = Class::all().map(|class| {
        let requests = Outcome::ALL.map(|outcome| (outcome.name().to_owned(), node.metrics.requests(class, outcome).into()));
        let held = holdings[class.index()];
        let own = |planned: &Vec<(_, u64)>| planned.iter().filter(|(bitrate, _)| Class::of_media(*bitrate) == class).fold(0, |sum, (_, bytes)| bytes.saturating_add(sum));
        json!({"class": class.name(), "objects": held.objects, "bytes": held.bytes, "planned_bytes": planned.as_ref().map(own), "requests": serde_json::Map::from_iter(requests)})
    });
    let bitrates =
        node.store.media(MAX_BITRATES).into_iter().map(|(bitrate, bytes)| json!({"bps": bitrate, "bytes": bytes}));
    let upstreams = settings.routes.all().iter().flat_map(|route| route.health());
    json!({
        "schema": 1,
        "name": settings.name,
        "policy": node.initial.cache.policy.name(),
        "capacity_bytes": node.initial.cache.capacity.0,
        "stored_bytes": holdings.iter().map(|held| held.bytes).sum::<u64>(),
        "titles": node.titles.count(),
        "connections": node.connections.load(Ordering::Relaxed),
        "plan": node.planning.as_ref().map(|planning| planning.status()),
        "controller": node.assistance.as_ref().map(|assistance| json!({"up": assistance.is_up()})),
    "classes": classes,
        "bitrates": bitrates.collect::<Vec<_>>(),
        "upstreams": upstreams.map(|(url, up)| json!({"url": url.as_str(), "up": up})).collect::<Vec<_>>(),
    })
}
