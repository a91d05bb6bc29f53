//! A DASH origin for folders and synthetic catalogues, on demand or live.

mod asset;
mod folder;
mod fragment;
mod live;
mod looped;
mod manifest;
mod synthetic;

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, TryFutureExt};
use http::header::{ALLOW, HeaderValue};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower::{ServiceBuilder, ServiceExt, service_fn};
use tower_http::cors::{Any, CorsLayer};

use crate::asset::{Asset, Body, Refusal};
use crate::folder::Folder;
pub use crate::live::LiveSettings;
use crate::looped::LoopedFolder;
pub use crate::synthetic::Synthetic;

const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(86_400);

/// An HTTP server of DASH content.
pub struct Origin(Content);

enum Content {
    Folder(Folder),
    Looped(LoopedFolder),
    Synthetic(Synthetic, Option<LiveSettings>),
}

/// Content or settings that cannot be served.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OriginError(String);

impl Origin {
    /// Serves the files under `path`. With `live`, each manifest there becomes a live stream that loops its content.
    pub fn folder(path: &Path, live: Option<LiveSettings>) -> Result<Self, OriginError> {
        let folder = Folder::open(path)?;
        Ok(Self(match live {
            Some(live) => Content::Looped(LoopedFolder::new(folder, live.checked()?)),
            None => Content::Folder(folder),
        }))
    }

    /// Serves `/title-1/manifest.mpd` and so on, making the bytes on demand.
    pub fn synthetic(catalogue: Synthetic, live: Option<LiveSettings>) -> Result<Self, OriginError> {
        Ok(Self(Content::Synthetic(catalogue.checked()?, live.map(LiveSettings::checked).transpose()?)))
    }

    /// Answers requests until `shutdown`.
    pub async fn serve(self, listener: TcpListener, shutdown: CancellationToken) {
        let origin = Arc::new(self);
        let content = ServiceBuilder::new().layer(cors()).service_fn(move |request: Request<Incoming>| {
            Arc::clone(&origin).respond(request.into_parts().0).map(Ok::<_, Infallible>)
        });
        let service = service_fn(move |request: Request<Incoming>| {
            let method = request.method().clone();
            content.clone().oneshot(request).map_ok(move |response| with_allow(&method, response))
        });
        riffle_net::server::serve_service(listener, shutdown, service).await;
    }

    async fn respond(self: Arc<Self>, request: Parts) -> Response<Body> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return Refusal(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served".to_owned()).respond();
        }
        match self.find(request.uri.path()).await {
            Ok(asset) => asset.respond(&request),
            Err(refusal) => refusal.respond(),
        }
    }

    async fn find(self: Arc<Self>, path: &str) -> Result<Asset, Refusal> {
        let path = percent_decode_str(path).decode_utf8().map_err(|_| Refusal::not_found())?.into_owned();
        let now = SystemTime::now();
        let lookup = {
            let origin = Arc::clone(&self);
            move || match &origin.0 {
                Content::Looped(_) | Content::Synthetic(_, Some(_)) if path == live::CLOCK_PATH => {
                    Ok(Asset::text("text/plain", manifest::date(now), Duration::ZERO))
                }
                Content::Folder(folder) => folder.find(&path),
                Content::Looped(looped) => looped.find(&path, now),
                Content::Synthetic(catalogue, live) => catalogue.find(&path, live.as_ref(), now),
            }
        };
        match self.0 {
            Content::Synthetic(..) => lookup(),
            _ => tokio::task::spawn_blocking(lookup).await.unwrap_or_else(|error| Err(Refusal::broken(error))),
        }
    }
}

/// Lets pages of any site play. The headers are the same for every request, so there is no `Vary`, and caches keep one
/// variant.
fn cors() -> CorsLayer {
    CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::HEAD, Method::OPTIONS])
        .allow_headers(Any)
        .expose_headers(Any)
        .max_age(PREFLIGHT_LIFETIME)
        .vary([])
}

/// Lists the methods for a client that has used another than GET or HEAD, and makes the CORS layer's empty 200 a 204.
fn with_allow(method: &Method, mut response: Response<Body>) -> Response<Body> {
    if method == Method::OPTIONS {
        *response.status_mut() = StatusCode::NO_CONTENT;
    }
    if !matches!(*method, Method::GET | Method::HEAD) {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD, OPTIONS"));
    }
    response
}
