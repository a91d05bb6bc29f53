//! A response's body on its way to the client. When it is dropped, the request is counted and logged.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use http::{Response, StatusCode, Version};
use hyper::body::{Body, Frame, SizeHint};

use super::activity::{Activity, Waiting};
use crate::admin::Visit;
use crate::cache::{Content, Outcome, Reply};
use crate::class::Class;
use crate::node::Node;

pub(super) struct ResponseBody {
    content: Content,
    node: Arc<Node>,
    activity: Arc<Activity>,
    waiting: Option<Waiting>,
    /// Reported on the next poll, so that the header and the bytes that did arrive are sent first.
    failure: Option<io::Error>,
    version: Version,
    status: StatusCode,
    class: Class,
    outcome: Outcome,
    sent: u64,
    visit: Option<Box<Visit>>,
}

impl ResponseBody {
    pub(super) fn wrap(
        Reply { response, class, outcome }: Reply,
        node: Arc<Node>,
        activity: Arc<Activity>,
        version: Version,
        visit: Option<Box<Visit>>,
    ) -> Response<Self> {
        let (status, waiting, failure) = (response.status(), None, None);
        response.map(|content| Self {
            content,
            node,
            activity,
            waiting,
            failure,
            version,
            status,
            class,
            outcome,
            sent: 0,
            visit,
        })
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.content.length()
    }

    /// Hands over a body that is not still arriving, all at once.
    pub(super) fn take_all(&mut self) -> Option<Content> {
        self.sent += self.length()?;
        Some(std::mem::replace(&mut self.content, Content::Whole(Bytes::new())))
    }

    /// Until the next poll, any delay is the client's.
    pub(super) fn stop_waiting(&mut self) {
        self.waiting = None;
    }

    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let pieces = match &mut self.content {
            Content::Whole(bytes) => return Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes)))),
            Content::File(span) => return Poll::Ready(span.next()),
            Content::Arriving(pieces) => pieces,
        };
        let polled = pieces.poll_next_unpin(context);
        if polled.is_ready() {
            self.waiting = None;
        } else if self.waiting.is_none() {
            self.waiting = Some(self.activity.wait());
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
                self.activity.reset.store(self.version == Version::HTTP_10, Ordering::Relaxed);
                (self.failure, self.outcome) = (Some(error), Outcome::Error);
                context.waker().wake_by_ref();
                Poll::Pending
            }
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.length() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.length().map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.node.metrics.count(self.class, self.outcome, self.sent);
        if let Some(visit) = self.visit.take() {
            self.node.access_log.record(*visit, self.status, self.class, self.outcome, self.sent);
        }
    }
}
