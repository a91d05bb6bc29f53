//! The REST API as a service: its routes, and the layers around reads and writes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::header::ALLOW;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower::util::BoxCloneService;
use tower::{ServiceBuilder, ServiceExt, service_fn};
use tower_http::cors::{Any, CorsLayer};
use tower_http::limit::RequestBodyLimitLayer;
use tower_http::timeout::TimeoutLayer;
use tower_http::validate_request::ValidateRequestHeaderLayer;

use super::response::{Body, finish};
use super::{reads, writes};
use crate::shared::Shared;

const ROUTES: &str = "try /v1/advice, /v1/steering, /v1/status or /health";
const MAX_BODY: usize = 8 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

type Service = BoxCloneService<Request<Incoming>, Response<Body>, Infallible>;

pub(super) async fn serve(shared: Arc<Shared>, listener: TcpListener, shutdown: CancellationToken) {
    let reading = reading(Arc::clone(&shared));
    let writing = writing(shared);
    let route = service_fn(move |request| route(request, reading.clone(), writing.clone()));
    riffle_net::server::serve_service(listener, shutdown, route).await;
}

async fn route(request: Request<Incoming>, reading: Service, writing: Service) -> Result<Response<Body>, Infallible> {
    let path = request.uri().path();
    if reads::route(path).is_some() {
        let is_preflight = request.method() == Method::OPTIONS;
        let mut response = reading.oneshot(request).await?;
        if is_preflight {
            *response.status_mut() = StatusCode::NO_CONTENT;
        }
        Ok(response)
    } else if !writes::is_route(path) {
        Ok(finish(Err((StatusCode::NOT_FOUND, ROUTES.to_owned()))))
    } else if request.method() == Method::POST {
        writing.oneshot(request).await
    } else {
        Ok(only_allowed("POST"))
    }
}

/// Players in browsers read from pages of any site, and may add CMCD headers.
fn reading(shared: Arc<Shared>) -> Service {
    let cors = CorsLayer::new().allow_origin(Any).allow_headers(Any).vary([]);
    ServiceBuilder::new().boxed_clone().layer(cors).service_fn(move |request: Request<Incoming>| {
        let (request, _) = request.into_parts();
        std::future::ready(Ok(match (&request.method, reads::route(request.uri.path())) {
            (&Method::GET | &Method::HEAD, Some(read)) => finish(read(&shared, &request)),
            _ => only_allowed("GET"),
        }))
    })
}

/// The secret is checked before the body is read.
fn writing(shared: Arc<Shared>) -> Service {
    ServiceBuilder::new()
        .boxed_clone()
        .layer(ValidateRequestHeaderLayer::custom(writes::Authenticate(Arc::clone(&shared))))
        .map_response(|response: Response<_>| match response.status() {
            StatusCode::PAYLOAD_TOO_LARGE => finish(Err(writes::bad_body())),
            _ => response.map(BodyExt::boxed),
        })
        .layer(RequestBodyLimitLayer::new(MAX_BODY))
        .layer(TimeoutLayer::with_status_code(StatusCode::PAYLOAD_TOO_LARGE, BODY_TIMEOUT))
        .service_fn(move |request| {
            let shared = Arc::clone(&shared);
            async move { Ok(finish(writes::take(&shared, request).await)) }
        })
}

fn only_allowed(method: &'static str) -> Response<Body> {
    let mut response = finish(Err((StatusCode::METHOD_NOT_ALLOWED, format!("use {method}"))));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(method));
    response
}
