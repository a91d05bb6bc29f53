//! HTTP/1.1 for as long as a client sends only plain `GET`s, as players do.
//!
//! At the first request of any other kind, hyper gets the connection with that request unread, and keeps it. So nothing
//! here has to find the end of a request's body or refuse a malformed header. In return a hit's fields are not copied,
//! a file can be sent in place, and an idle connection holds no buffer.

mod request;
mod response;
mod wire;

use std::future::poll_fn;
use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::task::Poll;

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, TryStreamExt};
use http::request::Parts;
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;

use self::request::Parsed;
use self::response::Framing;
pub(super) use self::wire::{Io, Wire};
use super::body::ResponseBody;
use super::connection::Connection;
use crate::cache::shortcut::{self, Hit};
use crate::cache::{self, Content, Outcome};
use crate::class::Class;

/// A header that takes more reads than this is left to hyper, which knows its limits.
const MAX_READS: usize = 4;

/// Whether the connection is now for hyper.
pub(super) async fn serve<T: Io>(connection: &Connection, wire: &mut Wire<T>) -> io::Result<bool> {
    let is_draining = || connection.activity.draining.load(Ordering::Relaxed);
    let mut reads = 0;
    loop {
        let shortcut = |target: &str, fields: &[httparse::Header<'_>], length| {
            shortcut::hit(&connection.node, &connection.node.settings.load(), target, fields, length)
        };
        match if wire.unread.is_empty() { Parsed::Incomplete } else { request::parse(&wire.unread, shortcut) } {
            Parsed::Hit(hit, length) => {
                wire.unread.advance(length);
                send_hit(connection, wire, hit).await?;
                reads = 0;
            }
            Parsed::Get(parts, length) => {
                wire.unread.advance(length);
                // Boxed, so that an idle connection need not have room for it.
                Box::pin(respond(connection, wire, *parts)).await?;
                reads = 0;
            }
            Parsed::Incomplete if reads < MAX_READS => reads += 1,
            _ => return Ok(true),
        }
        if reads == 0 {
            if is_draining() {
                break;
            }
            continue;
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

async fn send_hit<T: Io>(
    Connection { node, activity, .. }: &Connection,
    wire: &mut Wire<T>,
    hit: Hit,
) -> io::Result<()> {
    let (length, closing) = (hit.content.length(), activity.draining.load(Ordering::Relaxed));
    let add = |out: &mut Vec<u8>| hit.write_added(&node.settings.load().status_name, out);
    let (head, _) = response::head(hit.head.status, &hit.head.headers, length, closing, add);
    activity.on_hit();
    node.metrics.count(Class::of(&hit.head.role), Outcome::Hit, length.unwrap_or_default());
    send_all(wire, &head, hit.content).await
}

async fn respond<T: Io>(connection: &Connection, wire: &mut Wire<T>, request: Parts) -> io::Result<()> {
    let settings = connection.node.settings.load_full();
    let answer = connection.answer(&settings, request, async |ask| cache::get(&ask).await);
    let (parts, mut body) = wire.while_connected(answer, false).await?.into_parts();
    let closing = connection.activity.draining.load(Ordering::Relaxed);
    let (head, framing) = response::head(parts.status, &parts.headers, body.length(), closing, |_| {});
    drop((parts, settings));
    if framing != Framing::Length(0)
        && let Some(content) = body.take_all()
    {
        drop(body);
        return send_all(wire, &head, content).await;
    }
    send_as_it_arrives(wire, head, framing, body).await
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

/// `lead` is what has yet to go out before the next piece. The body is dropped, and so counted, before the client can
/// have all of it.
async fn send_as_it_arrives<T: Io>(
    wire: &mut Wire<T>,
    mut lead: Vec<u8>,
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
                wire.send([&std::mem::take(&mut lead)]).await?;
                wire.while_connected(body.frame(), true).await?
            }
        };
        let piece = frame.transpose()?.and_then(|frame| frame.into_data().ok());
        match (piece, &mut framing) {
            (Some(piece), _) if piece.is_empty() => continue,
            (Some(piece), Framing::Length(left)) if piece.len() as u64 == *left => break piece,
            (Some(piece), Framing::Length(left)) if (piece.len() as u64) < *left => {
                *left -= piece.len() as u64;
                wire.send([&lead, &piece]).await?;
            }
            (_, Framing::Length(_)) => return Err(io::Error::other("the body is not of its declared length")),
            (Some(piece), Framing::Chunked) => {
                write!(lead, "{:X}\r\n", piece.len())?;
                wire.send([&lead, &piece, b"\r\n"]).await?;
            }
            (None, Framing::Chunked) => break Bytes::from_static(b"0\r\n\r\n"),
        }
        lead.clear();
    };
    drop(body);
    wire.send([&lead, &last]).await
}
