//! HTTP/2, on the h2 crate.
//!
//! A connection's streams run within its own task. A hit is then answered between the read that brought it and the next
//! write, and all that is ready by then leaves together.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, DATE};
use http::{Method, Version};
use hyper::body::Body;
use parking_lot::Mutex;
use riffle_net::fields;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::body::ResponseBody;
use super::connection::Connection;
use super::wire::Io;
use crate::model::{Content, RequestBody};

const MAX_STREAMS: u32 = 128;
/// How much of request bodies a client may send ahead, for each stream and for all together.
const WINDOW: u32 = 1 << 20;

/// The connection as h2 sees it. h2 flushes after each frame, which would take a system call for each. So its flushes
/// do nothing, and [`serve`] flushes when there is no more to do.
struct Batched<'a, T>(&'a Mutex<T>);

pub(super) async fn serve(connection: &Arc<Connection>, io: impl Io) {
    let io = Mutex::new(io);
    let mut speaking = pin!(speak(connection, Batched(&io)));
    poll_fn(|context| {
        if speaking.as_mut().poll(context).is_ready() {
            return Poll::Ready(());
        }
        match Pin::new(&mut *io.lock()).poll_flush(context) {
            Poll::Ready(Err(_)) => Poll::Ready(()),
            _ => Poll::Pending,
        }
    })
    .await;
}

async fn speak(connection: &Arc<Connection>, io: Batched<'_, impl Io>) {
    let mut builder = Builder::new();
    builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(connection.limits.header_size.0 as u32);
    builder.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
    let Some(Ok(mut server)) = connection.shutdown.run_until_cancelled(builder.handshake(io)).await else { return };
    let mut waiting = FuturesUnordered::new();
    let mut has_said_goodbye = false;
    poll_fn(|context| {
        if connection.activity.draining.load(Ordering::Relaxed) && !std::mem::replace(&mut has_said_goodbye, true) {
            server.graceful_shutdown();
        }
        while let Poll::Ready(accepted) = server.poll_accept(context) {
            let Some(Ok((request, sender))) = accepted else { return Poll::Ready(()) };
            let mut stream = Box::pin(respond(connection, request, sender));
            if stream.poll_unpin(context).is_pending() {
                waiting.push(stream);
            }
        }
        // A stream that has queued something wakes this task, which then writes it.
        while let Poll::Ready(Some(_)) = waiting.poll_next_unpin(context) {}
        Poll::Pending
    })
    .await;
}

/// `None` if the stream has been reset.
async fn respond(
    connection: &Arc<Connection>,
    request: http::Request<RecvStream>,
    mut sender: SendResponse<Bytes>,
) -> Option<()> {
    let (parts, body) = request.into_parts();
    let is_head = parts.method == Method::HEAD;
    let body = request_body(fields::text(&parts.headers, CONTENT_LENGTH), body);
    let (response, receipt) = {
        let mut responding = pin!(connection.respond(parts.into(), body));
        poll_fn(|context| match responding.as_mut().poll(context) {
            Poll::Ready(responded) => Poll::Ready(Some(responded)),
            Poll::Pending => sender.poll_reset(context).map(|_| None),
        })
        .await?
    };

    let mut head = response.to_http();
    head.headers_mut().entry(DATE).or_insert_with(|| fields::value(httpdate::fmt_http_date(SystemTime::now())));
    let has_body = !is_head && !matches!(response.status.as_u16(), 204 | 304);
    let content = if has_body { response.content } else { Content::Whole(Bytes::new()) };
    if has_body && let Some(length) = content.length() {
        head.headers_mut().entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    match content {
        // h2 keeps only a reference to what is in memory anyway, so this need not wait for the client's window.
        Content::Whole(bytes) => {
            connection.frontend.pipeline.finish(&receipt, bytes.len() as u64);
            let mut stream = sender.send_response(head, bytes.is_empty()).ok()?;
            if bytes.is_empty() { Some(()) } else { stream.send_data(bytes, true).ok() }
        }
        content => {
            let body = ResponseBody::new(connection, content, receipt, Version::HTTP_2);
            send_piece_by_piece(sender.send_response(head, false).ok()?, body).await
        }
    }
}

/// Holds each piece back until the client has room for more, so a slow client ties up little memory.
async fn send_piece_by_piece(mut stream: SendStream<Bytes>, mut body: ResponseBody) -> Option<()> {
    loop {
        let next = poll_fn(|context| {
            if stream.poll_reset(context).is_ready() {
                return Poll::Ready(None);
            }
            Pin::new(&mut body).poll_frame(context).map(Some)
        });
        let piece = match next.await? {
            Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            None => {
                drop(body);
                return stream.send_data(Bytes::new(), true).ok();
            }
        };
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context)).await?.ok()?;
        }
        stream.send_data(piece, false).ok()?;
    }
}

fn request_body(declared_length: Option<&str>, mut body: RecvStream) -> RequestBody {
    if body.is_end_stream() {
        return RequestBody::default();
    }
    let pieces = stream::poll_fn(move |context| {
        let Some(piece) = ready!(body.poll_data(context)) else { return Poll::Ready(None) };
        let piece = piece.and_then(|piece| body.flow_control().release_capacity(piece.len()).map(|()| piece));
        Poll::Ready(Some(piece.map_err(io::Error::other)))
    });
    let declared_length = declared_length.and_then(|length| length.parse().ok()).unwrap_or(0);
    RequestBody { declared_length, pieces: Some(pieces.boxed()) }
}

impl<T: Io> AsyncRead for Batched<'_, T> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(context, buffer)
    }
}

impl<T: Io> AsyncWrite for Batched<'_, T> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.lock().poll_queue(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(context)
    }
}
