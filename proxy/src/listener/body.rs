//! A response's body on its way to the client. When it is dropped, its request is over.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use http::Version;
use hyper::body::{Body, Frame, SizeHint};

use super::connection::Connection;
use crate::model::{Content, Outcome};
use crate::pipeline::Receipt;

pub(super) struct ResponseBody {
    content: Content,
    connection: Arc<Connection>,
    receipt: Receipt,
    version: Version,
    /// Whether the next piece has been asked for and has not come.
    is_waiting: bool,
    /// Reported on the next poll, so that the header and the bytes that did arrive are sent first.
    failure: Option<io::Error>,
    sent: u64,
}

impl ResponseBody {
    pub(super) fn new(connection: &Arc<Connection>, content: Content, receipt: Receipt, version: Version) -> Self {
        Self {
            content,
            connection: Arc::clone(connection),
            receipt,
            version,
            is_waiting: false,
            failure: None,
            sent: 0,
        }
    }

    /// Until the next poll, any delay is the client's.
    pub(super) fn stop_waiting(&mut self) {
        if std::mem::take(&mut self.is_waiting) {
            self.connection.activity.end_wait();
        }
    }

    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let pieces = match &mut self.content {
            Content::Whole(bytes) => return Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes)))),
            Content::File(span) => return Poll::Ready(span.next()),
            Content::Arriving(pieces) => pieces,
        };
        let polled = pieces.poll_next_unpin(context);
        if polled.is_ready() {
            self.stop_waiting();
        } else if !std::mem::replace(&mut self.is_waiting, true) {
            self.connection.activity.begin_wait();
        }
        polled
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Some(error) = self.failure.take() {
            return Poll::Ready(Some(Err(error)));
        }
        match ready!(self.poll_piece(context)) {
            Some(Ok(piece)) => {
                self.sent += piece.len() as u64;
                Poll::Ready(Some(Ok(Frame::data(piece))))
            }
            Some(Err(error)) => {
                self.connection.activity.reset.store(self.version == Version::HTTP_10, Ordering::Relaxed);
                self.failure = Some(error);
                self.receipt.outcome = Outcome::Error;
                context.waker().wake_by_ref();
                Poll::Pending
            }
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.content.length() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.content.length().map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.stop_waiting();
        self.connection.frontend.pipeline.finish(&self.receipt, self.sent);
    }
}
