//! The admin listener's routes, and the layers around them.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use riffle_net::fields;
use riffle_net::server::{plain, serve_service};
use serde_json::json;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower::ServiceBuilder;
use tower_http::set_header::SetResponseHeaderLayer;
use tower_http::validate_request::ValidateRequestHeaderLayer;

use super::guard::{Guard, HEALTH};
use super::state::Admin;
use super::{exposition, purge, status};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const PAGE_POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; frame-ancestors 'none'";

/// Serves until `stopped`. From `draining` on, `/health` tells load balancers to go elsewhere.
pub(crate) async fn serve(
    admin: Arc<Admin>,
    listener: TcpListener,
    draining: CancellationToken,
    stopped: CancellationToken,
) {
    let service = ServiceBuilder::new()
        .layer(SetResponseHeaderLayer::overriding(CONTENT_SECURITY_POLICY, HeaderValue::from_static(PAGE_POLICY)))
        .layer(ValidateRequestHeaderLayer::custom(Guard(Arc::clone(&admin.settings))))
        .service_fn(move |request: Request<Incoming>| {
            let (admin, is_draining) = (Arc::clone(&admin), draining.is_cancelled());
            let request = request.into_parts().0;
            async move { Ok::<_, Infallible>(respond(&admin, &request, is_draining).await.map(Full::new)) }
        });
    serve_service(listener, stopped, service).await;
}

async fn respond(admin: &Arc<Admin>, request: &Parts, is_draining: bool) -> Response<Bytes> {
    let path = request.uri.path();
    if path == HEALTH {
        return if is_draining {
            plain(StatusCode::SERVICE_UNAVAILABLE, "draining")
        } else {
            plain(StatusCode::OK, "ok")
        };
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
        "/status.json" => document("application/json", status::json(admin).to_string()),
        "/metrics" => document(PROMETHEUS_TEXT, exposition::text(admin)),
        "/purge" => match purge::run(admin, request.uri.query().unwrap_or_default()).await {
            Ok(purged) => document("application/json", format!("{}\n", json!({"schema": 1, "purged": purged}))),
            Err((status, cause)) => plain(status, cause),
        },
        _ => plain(StatusCode::NOT_FOUND, "try /, /status.json, /metrics, /health or /purge"),
    }
}

fn document(content_type: &str, body: String) -> Response<Bytes> {
    let mut response = plain(StatusCode::OK, "").map(|_| body.into());
    response.headers_mut().insert(CONTENT_TYPE, fields::value(content_type));
    response
}
