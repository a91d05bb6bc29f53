//! One HTTP/1.1 connection to an upstream.

use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, TRANSFER_ENCODING};
use http::{Method, Request, Response, StatusCode, Uri};
use http_body_util::Full;
use hyper::body::Body;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use riffle_net::{BoxError, fields, root_cause};
use tokio::io::{AsyncRead, AsyncWrite};

use super::body::pieces;
use super::wire::{MAX_HEADER_FIELDS, MAX_HEADER_SIZE, Payload, SendError};

pub(super) struct Http1(SendRequest<Full<Bytes>>);

impl Http1 {
    pub(super) async fn open(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self, BoxError> {
        let mut builder = Builder::new();
        builder.max_buf_size(MAX_HEADER_SIZE).max_headers(MAX_HEADER_FIELDS);
        // RFC 9112, 5.1 and 5.2, let a gateway mend both.
        builder.allow_spaces_after_header_name_in_responses(true).allow_obsolete_multiline_headers_in_responses(true);
        let (sender, connection) = builder.handshake(TokioIo::new(io)).await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    /// Waits until the last response has been read, and tells whether the connection takes another request.
    pub(super) async fn becomes_ready(&mut self) -> bool {
        self.0.ready().await.is_ok()
    }

    pub(super) fn is_ready(&self) -> bool {
        self.0.is_ready()
    }

    /// `request` has an absolute URL. The body fails after a silence of `silence`.
    pub(super) async fn send(
        &mut self,
        request: &Request<Bytes>,
        silence: Duration,
    ) -> Result<Response<Payload>, SendError> {
        let mut sent = request.clone().map(Full::new);
        let authority = request.uri().authority().map_or("", |authority| authority.as_str());
        sent.headers_mut().entry(HOST).or_insert_with(|| fields::value(authority));
        *sent.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        let response = self.0.try_send_request(sent).await.map_err(|mut error| match error.take_message() {
            Some(_) => SendError::Unsent(root_cause(error.error())),
            None => SendError::Broken(root_cause(error.error())),
        })?;
        check(request.method(), &response)?;
        Ok(response.map(|body| Payload { length: body.size_hint().exact(), pieces: pieces(body, silence) }))
    }
}

/// No request of ours has `Upgrade` or `TE`, so a server may neither switch protocols nor use a transfer coding other
/// than chunked (RFC 9110, 7.8 and 10.1.4).
fn check<B>(method: &Method, response: &Response<B>) -> Result<(), SendError> {
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return Err(SendError::Broken("it switched protocols unasked".to_owned()));
    }
    let has_body = method != Method::HEAD && !matches!(response.status().as_u16(), 204 | 304);
    let codings = fields::joined(response.headers(), TRANSFER_ENCODING).to_ascii_lowercase();
    if has_body && !matches!(codings.trim(), "" | "chunked" | "identity") {
        return Err(SendError::Broken(format!("it used the transfer coding {codings:?} unasked")));
    }
    Ok(())
}
