//! Something that can be served, and the HTTP response for it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt, TryStreamExt};
use http::header::{ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use riffle_dash::synthetic::Pattern;
use riffle_net::conditional::Selection;
use riffle_net::fields;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) const MANIFEST_TYPE: &str = "application/dash+xml";
/// Manifests get edited, so caches keep them briefly.
pub(crate) const MANIFEST_LIFETIME: Duration = Duration::from_secs(60);
pub(crate) const MEDIA_LIFETIME: Duration = Duration::from_secs(86_400);
const BLOCK_SIZE: u64 = 64 * 1024;

pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;

pub(crate) struct Asset {
    pub(crate) content_type: String,
    pub(crate) size: u64,
    /// The entity tag without its quotes. It differs whenever the bytes do.
    pub(crate) version: String,
    pub(crate) modified: Option<SystemTime>,
    pub(crate) lifetime: Duration,
    pub(crate) source: Source,
    /// For a live segment that is still being made: where each chunk ends, and when it exists.
    pub(crate) releases: Vec<(u64, SystemTime)>,
}

#[derive(Clone)]
pub(crate) enum Source {
    Memory(Bytes),
    File(Arc<File>),
    Pattern(Pattern),
}

/// A status with a line of explanation.
pub(crate) struct Refusal(pub(crate) StatusCode, pub(crate) String);

impl Asset {
    pub(crate) fn new(content_type: &str, size: u64, version: String, source: Source) -> Self {
        let content_type = content_type.to_owned();
        Self { content_type, size, version, modified: None, lifetime: MEDIA_LIFETIME, source, releases: Vec::new() }
    }

    pub(crate) fn text(content_type: &str, text: String, lifetime: Duration) -> Self {
        let version = format!("{:x}", xxh3_64(text.as_bytes()));
        Self { lifetime, ..Self::new(content_type, text.len() as u64, version, Source::Memory(text.into())) }
    }

    pub(crate) fn respond(self, request: &Parts) -> Response<Body> {
        let size = self.releases.is_empty().then_some(self.size);
        let cache_control = match self.lifetime.as_secs() {
            0 => "no-cache".to_owned(),
            seconds => format!("public, max-age={seconds}"),
        };
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, fields::value(self.content_type));
        headers.insert(CACHE_CONTROL, fields::value(cache_control));
        headers.insert(ETAG, fields::value(format!("\"{}\"", self.version)));
        headers.insert(ACCEPT_RANGES, fields::value("bytes"));
        headers.extend(size.map(|size| (CONTENT_LENGTH, size.into())));
        headers.extend(self.modified.map(|at| (LAST_MODIFIED, fields::value(httpdate::fmt_http_date(at)))));

        let selection = Selection::of(&request.method, &request.headers, &headers, size);
        let status = selection.apply(&mut headers, size);
        let body = match selection {
            Selection::Whole if size.is_none() => body(self.source.as_released(self.releases)),
            Selection::Whole => body(self.source.read(0, self.size)),
            Selection::Part(range) => body(self.source.read(range.first(), range.end())),
            _ => Body::default(),
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}

impl Source {
    fn read(self, start: u64, end: u64) -> impl Stream<Item = io::Result<Bytes>> {
        let offsets = stream::iter((start..end).step_by(BLOCK_SIZE as usize));
        offsets.then(move |offset| self.clone().block(offset, (end - offset).min(BLOCK_SIZE) as usize))
    }

    fn as_released(&self, releases: Vec<(u64, SystemTime)>) -> impl Stream<Item = io::Result<Bytes>> + use<> {
        let (source, mut sent) = (self.clone(), 0);
        let chunks = stream::iter(releases).then(move |(end, at)| {
            let chunk = source.clone().read(std::mem::replace(&mut sent, end), end);
            async move {
                tokio::time::sleep(at.duration_since(SystemTime::now()).unwrap_or_default()).await;
                chunk
            }
        });
        chunks.flatten()
    }

    async fn block(self, offset: u64, length: usize) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(offset as usize..offset as usize + length)),
            Self::Pattern(pattern) => {
                let mut block = vec![0; length];
                pattern.fill(offset, &mut block);
                Ok(block.into())
            }
            Self::File(file) => {
                let mut block = vec![0; length];
                tokio::task::spawn_blocking(move || file.read_exact_at(&mut block, offset).map(|()| block.into()))
                    .await?
            }
        }
    }
}

impl Refusal {
    pub(crate) fn not_found() -> Self {
        Self(StatusCode::NOT_FOUND, "not found".to_owned())
    }

    /// A 500, for content that is there but cannot be served.
    pub(crate) fn broken(cause: impl std::fmt::Display) -> Self {
        let cause = riffle_dash::text::printable(&cause.to_string());
        tracing::warn!("{cause}");
        Self(StatusCode::INTERNAL_SERVER_ERROR, cause)
    }

    pub(crate) fn respond(self) -> Response<Body> {
        riffle_net::server::plain(self.0, &self.1).map(|text| Full::new(text).map_err(io::Error::other).boxed_unsync())
    }
}

fn body(blocks: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    Body::new(StreamBody::new(blocks.map_ok(Frame::data)))
}
