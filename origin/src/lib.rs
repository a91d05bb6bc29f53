//! A DASH origin for folders and synthetic catalogues, on demand or live.

mod asset;
mod folder;
mod fragment;
mod live;
mod looped;
mod manifest;
mod synthetic;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use percent_encoding::percent_decode_str;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::asset::{Asset, Body, Refusal};
use crate::folder::Folder;
pub use crate::live::LiveSettings;
use crate::looped::LoopedFolder;
pub use crate::synthetic::Synthetic;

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
        let handle = move |request: http::Request<_>| Arc::clone(&origin).respond(request.into_parts().0);
        riffle_net::server::serve(listener, shutdown, handle).await;
    }

    async fn respond(self: Arc<Self>, request: Parts) -> Response<Body> {
        let mut response = match request.method {
            Method::GET | Method::HEAD => match self.find(request.uri.path()).await {
                Ok(asset) => asset.respond(&request),
                Err(refusal) => refusal.respond(),
            },
            Method::OPTIONS => Refusal(StatusCode::NO_CONTENT, String::new()).respond(),
            _ => Refusal(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served".to_owned()).respond(),
        };
        let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*");
        set(header::ACCESS_CONTROL_EXPOSE_HEADERS, "*");
        if !matches!(request.method, Method::GET | Method::HEAD) {
            set(header::ALLOW, "GET, HEAD, OPTIONS");
            set(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, OPTIONS");
            set(header::ACCESS_CONTROL_ALLOW_HEADERS, "*");
            set(header::ACCESS_CONTROL_MAX_AGE, "86400");
        }
        response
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
