//! One HTTP/2 connection to an upstream, which many requests share.
//!
//! It uses `h2` itself, as hyper tells neither how many streams are left nor whether a reset cut a body short.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use h2::client::{Builder, SendRequest};
use h2::{Ping, PingPong, Reason, RecvStream};
use http::header::{CONTENT_LENGTH, HOST};
use http::{Method, Request, Response, Uri};
use riffle_net::{BoxError, fields, root_cause};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::wire::{MAX_HEADER_FIELDS, MAX_HEADER_SIZE, Payload, SendError};
use crate::model::Pieces;

const STREAM_WINDOW: u32 = 1 << 20;
/// The connection's window has room for this many whole stream windows, so paused readers cannot use it up.
const MAX_STREAMS: usize = 256;
/// What HTTP/2 adds for each field when it measures a header (RFC 9113, 6.5.2).
const FIELD_OVERHEAD: usize = 32;

pub(super) struct Http2 {
    sender: SendRequest<Bytes>,
    health: Arc<Health>,
    /// Each stream holds a clone.
    streams: Arc<()>,
}

/// The right to one of a connection's streams.
pub(super) struct Stream {
    sender: SendRequest<Bytes>,
    pub(super) health: Arc<Health>,
    _counted: Arc<()>,
}

pub(super) struct Health {
    /// It gets no new streams.
    retired: AtomicBool,
    ping_wanted: Notify,
    last_pong: watch::Sender<Option<Instant>>,
}

impl Http2 {
    /// Returns once a ping has been answered, and so the server's limit on streams is known.
    pub(super) async fn open(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self, BoxError> {
        let (sender, mut connection) = Builder::new()
            .enable_push(false)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * (MAX_STREAMS as u32 + 1))
            .max_header_list_size((MAX_HEADER_SIZE + MAX_HEADER_FIELDS * FIELD_OVERHEAD) as u32)
            .handshake(io)
            .await?;
        let mut pings = connection.ping_pong().expect("it has not been taken yet");
        tokio::select! {
            biased;
            pong = pings.ping(Ping::opaque()) => {
                pong?;
            }
            ended = &mut connection => return Err(ended.map_or_else(Into::into, |()| "it hung up".into())),
        }
        let health =
            Arc::new(Health { retired: false.into(), ping_wanted: Notify::new(), last_pong: watch::Sender::new(None) });
        let watched = Arc::clone(&health);
        tokio::spawn(async move {
            tokio::select! {
                _ = connection => watched.retire(),
                () = watched.send_pings(pings) => {}
            }
        });
        Ok(Self { sender, health, streams: Arc::default() })
    }

    pub(super) fn is_retired(&self) -> bool {
        self.health.retired.load(Ordering::Relaxed)
    }

    pub(super) fn open_streams(&self) -> usize {
        Arc::strong_count(&self.streams) - 1
    }

    pub(super) fn has_room(&self) -> bool {
        self.open_streams() < self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    pub(super) fn stream(&self) -> Stream {
        Stream { sender: self.sender.clone(), health: Arc::clone(&self.health), _counted: Arc::clone(&self.streams) }
    }
}

impl Stream {
    /// `request` has an absolute URL. The body fails after a silence of `silence`.
    pub(super) async fn send(
        mut self,
        request: &Request<Bytes>,
        silence: Duration,
    ) -> Result<Response<Payload>, SendError> {
        let unsent = |error: h2::Error| {
            self.health.retire();
            SendError::Unsent(root_cause(&error))
        };
        std::future::poll_fn(|context| self.sender.poll_ready(context)).await.map_err(unsent)?;
        let body = request.body().clone();
        let (response, mut sending) = self.sender.send_request(head_of(request), body.is_empty()).map_err(unsent)?;
        if !body.is_empty() {
            // A server may answer without reading the body, so only the response tells how it went.
            let _ = sending.send_data(body, true);
        }
        let response = match response.await {
            Ok(response) => response,
            Err(error) if was_not_processed(&error) => return Err(unsent(error)),
            Err(error) => return Err(SendError::Broken(root_cause(&error))),
        };
        let is_bodiless = request.method() == Method::HEAD || matches!(response.status().as_u16(), 204 | 304);
        let declared = fields::text(response.headers(), CONTENT_LENGTH).and_then(|length| length.parse().ok());
        let length = if is_bodiless { Some(0) } else { declared.or(response.body().is_end_stream().then_some(0)) };
        Ok(response.map(|body| Payload { pieces: self.pieces(body, silence), length }))
    }

    fn pieces(self, body: RecvStream, silence: Duration) -> Pieces {
        let next = move |(stream, mut body): (Self, RecvStream)| async move {
            while let Some(data) = timeout(silence, body.data()).await.inspect_err(|_| stream.health.retire())? {
                let data = data.map_err(io::Error::other)?;
                let _ = body.flow_control().release_capacity(data.len());
                if !data.is_empty() {
                    return Ok(Some((data, (stream, body))));
                }
            }
            Ok(None)
        };
        stream::try_unfold((self, body), next).boxed()
    }
}

impl Health {
    fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
    }

    /// Pings every `interval`. Returns, having retired the connection, when one goes unanswered for `patience`.
    pub(super) async fn goes_silent(&self, interval: Duration, patience: Duration) {
        let mut pongs = self.last_pong.subscribe();
        loop {
            let since = Some(Instant::now());
            sleep(interval).await;
            if *pongs.borrow() < since {
                self.ping_wanted.notify_one();
            }
            if timeout(patience, pongs.wait_for(|pong| *pong >= since)).await.is_err() {
                return self.retire();
            }
        }
    }

    /// Never returns: a ping fails only as the connection ends.
    async fn send_pings(&self, mut pings: PingPong) {
        loop {
            self.ping_wanted.notified().await;
            if pings.ping(Ping::opaque()).await.is_ok() {
                self.last_pong.send_replace(Some(Instant::now()));
            }
        }
    }
}

/// `Host` becomes `:authority`, as the two must not differ (RFC 9113, 8.3.1).
fn head_of(request: &Request<Bytes>) -> Request<()> {
    let mut head = request.clone().map(drop);
    let host = head.headers_mut().remove(HOST).and_then(|host| host.as_bytes().try_into().ok());
    let mut parts = request.uri().clone().into_parts();
    parts.authority = host.or(parts.authority);
    *head.uri_mut() = Uri::from_parts(parts).expect("the URL is still absolute");
    head
}

/// RFC 9113, 8.7. `h2` gives a server's `GOAWAY` as the error of the streams that it left out.
fn was_not_processed(error: &h2::Error) -> bool {
    let refusal = if error.is_go_away() { Reason::NO_ERROR } else { Reason::REFUSED_STREAM };
    error.is_remote() && error.reason() == Some(refusal)
}
