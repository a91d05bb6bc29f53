//! An upstream's response.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_LENGTH, DATE, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderMap, Method, Response, StatusCode, Version};
use riffle_net::{fields, root_cause};

use super::body::of_length;
use super::server::Server;
use super::wire::Payload;
use crate::metrics::Metrics;
use crate::model::Pieces;
use crate::rules::headers;

/// It has a `Date`, and no hop-by-hop fields.
pub(crate) struct Received {
    pub(crate) status: StatusCode,
    pub(crate) version: Version,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Pieces,
    pub(crate) length: Option<u64>,
    /// The body ends when the connection does, so a cut cannot be told from its end.
    pub(crate) unframed: bool,
    /// When the request was sent.
    pub(crate) requested: SystemTime,
    /// When the response's header came.
    pub(crate) arrived: SystemTime,
}

impl Received {
    pub(super) fn new(
        method: &Method,
        response: Response<Payload>,
        requested: SystemTime,
        metrics: &Arc<Metrics>,
    ) -> Self {
        let (Parts { status, version, mut headers, .. }, Payload { pieces, length }) = response.into_parts();
        let is_chunked =
            fields::list(&headers, TRANSFER_ENCODING).last().is_some_and(|last| last.eq_ignore_ascii_case("chunked"));
        let unframed = length.is_none() && !is_chunked && version < Version::HTTP_2;
        headers::strip_hop_by_hop(&mut headers);
        if method != Method::HEAD || status == StatusCode::NO_CONTENT {
            headers.remove(CONTENT_LENGTH);
            if let Some(length) = length
                && !matches!(status.as_u16(), 204 | 304)
            {
                headers.insert(CONTENT_LENGTH, length.into());
            }
        }
        let arrived = SystemTime::now();
        headers.entry(DATE).or_insert_with(|| fields::value(httpdate::fmt_http_date(arrived)));
        let metrics = Arc::clone(metrics);
        let body = pieces.inspect_ok(move |piece| metrics.received_bytes.inc_by(piece.len() as u64)).boxed();
        let mut received = Self { status, version, headers, body, length: None, unframed, requested, arrived };
        if let Some(length) = length
            && method != Method::HEAD
        {
            received.expect_length(length);
        }
        received
    }

    /// Makes the body fail unless it has this length.
    pub(crate) fn expect_length(&mut self, length: u64) {
        if self.length.is_none() {
            self.body = of_length(self.take_body(), length);
            (self.length, self.unframed) = (Some(length), false);
        }
    }

    pub(crate) fn take_body(&mut self) -> Pieces {
        std::mem::replace(&mut self.body, stream::empty().boxed())
    }

    /// Counts a body that breaks off as a failure of `server`.
    pub(super) fn blame_on(&mut self, server: &Arc<Server>) {
        let server = Arc::clone(server);
        self.body =
            self.take_body().inspect_err(move |error| server.failed(&root_cause(error), Instant::now())).boxed();
    }
}
