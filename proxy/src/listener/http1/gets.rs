//! HTTP/1.1 for as long as a client sends only plain `GET`s, as players do.
//!
//! At the first request of any other kind, hyper gets the connection with that request unread, and keeps it. So nothing
//! here has to find the end of a request's body or refuse a malformed header. In return a hit's fields are not copied,
//! a file can be sent in place, and an idle connection holds no buffer.

use std::future::poll_fn;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, TryStreamExt};
use http::Version;
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;

use super::general;
use super::request::{self, Parsed};
use super::response::{self, Framing};
use crate::listener::body::ResponseBody;
use crate::listener::connection::Connection;
use crate::listener::wire::{Io, Wire};
use crate::model::{Content, Request, RequestBody};
use crate::rules::checks::MAX_TARGET;

/// A header that takes more reads than this is left to hyper, which knows its limits.
const MAX_READS: usize = 4;
const URI_TOO_LONG: &[u8] = b"HTTP/1.1 414 URI Too Long\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

pub(in crate::listener) async fn serve(connection: &Arc<Connection>, mut wire: Wire<impl Io>) {
    if matches!(serve_gets(connection, &mut wire).await, Ok(true)) {
        Box::pin(general::serve(connection, wire)).await;
    }
}

/// Tells whether the connection is now for hyper.
async fn serve_gets<T: Io>(connection: &Arc<Connection>, wire: &mut Wire<T>) -> io::Result<bool> {
    let is_draining = || connection.activity.draining.load(Ordering::Relaxed);
    let mut reads = 0;
    loop {
        match if wire.unread.is_empty() { Parsed::Incomplete } else { request::parse(&wire.unread) } {
            Parsed::Get(request, length) => {
                wire.unread.advance(length);
                // Boxed, so that an idle connection need not have room for it.
                Box::pin(respond(connection, wire, request)).await?;
                if is_draining() {
                    break;
                }
                reads = 0;
                continue;
            }
            Parsed::Incomplete if reads < MAX_READS => reads += 1,
            // Hyper would blame the fields for a request line that never ends (RFC 9112, 3).
            Parsed::Incomplete if wire.unread.len() > 2 * MAX_TARGET && !wire.unread.contains(&b'\n') => {
                wire.send([URI_TOO_LONG]).await?;
                break;
            }
            _ => return Ok(true),
        }
        let has_more = poll_fn(|context| match wire.poll_more(context) {
            Poll::Pending if is_draining() => Poll::Ready(false),
            polled => polled.map(|result| result.is_ok()),
        });
        if !has_more.await {
            break;
        }
    }
    wire.shutdown().await.map(|()| false)
}

async fn respond<T: Io>(connection: &Arc<Connection>, wire: &mut Wire<T>, request: Request) -> io::Result<()> {
    let (head, framing, content, receipt) = {
        let responding = std::pin::pin!(connection.respond(request, RequestBody::default()));
        let (response, receipt) = wire.while_connected(responding, false).await?;
        let (head, framing) = response::head(&response, connection.activity.draining.load(Ordering::Relaxed));
        (head, framing, response.content, receipt)
    };
    match content.length() {
        Some(length) if framing != Framing::Length(0) => {
            connection.frontend.pipeline.finish(&receipt, length);
            drop(receipt);
            send_all(wire, &head, content).await
        }
        _ => {
            let body = ResponseBody::new(connection, content, receipt, Version::HTTP_11);
            Box::pin(send_as_it_arrives(wire, head, framing, body)).await
        }
    }
}

async fn send_all<T: Io>(wire: &mut Wire<T>, mut head: &[u8], content: Content) -> io::Result<()> {
    match (content, wire.io.bare()) {
        (Content::Whole(bytes), _) => wire.send([head, &bytes]).await,
        (Content::File(span), Some(socket)) if span.length > 0 => socket.send_span(head, span).await,
        (content, _) => {
            let mut pieces = content.into_pieces();
            while let Some(piece) = pieces.try_next().await? {
                wire.send([std::mem::take(&mut head), &piece]).await?;
            }
            wire.send([head]).await
        }
    }
}

/// `pending` is what has yet to go out before the next piece. The body is dropped, and so counted, before the client can
/// have all of it.
async fn send_as_it_arrives<T: Io>(
    wire: &mut Wire<T>,
    mut pending: Vec<u8>,
    mut framing: Framing,
    mut body: ResponseBody,
) -> io::Result<()> {
    let last = loop {
        if framing == Framing::Length(0) {
            break Bytes::new();
        }
        let frame = match body.frame().now_or_never() {
            Some(frame) => frame,
            None => {
                body.stop_waiting();
                wire.send([&std::mem::take(&mut pending)]).await?;
                wire.while_connected(body.frame(), true).await?
            }
        };
        let piece = frame.transpose()?.and_then(|frame| frame.into_data().ok());
        match (piece, &mut framing) {
            (Some(piece), _) if piece.is_empty() => continue,
            (Some(piece), Framing::Length(left)) if piece.len() as u64 == *left => break piece,
            (Some(piece), Framing::Length(left)) if (piece.len() as u64) < *left => {
                *left -= piece.len() as u64;
                wire.send([&pending, &piece]).await?;
            }
            (_, Framing::Length(_)) => return Err(io::Error::other("the body is not of its declared length")),
            (Some(piece), Framing::Chunked) => {
                write!(pending, "{:X}\r\n", piece.len())?;
                wire.send([&pending, &piece, b"\r\n"]).await?;
            }
            (None, Framing::Chunked) => break Bytes::from_static(b"0\r\n\r\n"),
        }
        pending.clear();
    };
    drop(body);
    wire.send([&pending, &last]).await
}
