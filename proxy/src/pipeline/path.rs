//! A request's way from start to end.
//!
//! ```text
//! check, route -> on_request -> look up -> on_hit ---------------------------> on_lookup -> on_response -> on_sent
//!                                   `-> on_upstream_request -> on_upstream_response -> on_fill -^   (on_filled)
//! ```
//!
//! The rarer branches are boxed, which keeps the future of a hit small.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use http::{Method, StatusCode};
use riffle_dash::ByteRange;

use super::state::Pipeline;
use super::{lookup, pass, ranges, reply};
use crate::context::{Arrival, Context};
use crate::filters::{Action, Fetcher, Sent};
use crate::model::{Class, Content, Failure, Field, Forward, Outcome, RequestBody, Response};
use crate::rules::checks;

/// What is kept of a request until its response has been sent.
pub(crate) struct Receipt {
    subject: Subject,
    status: StatusCode,
    class: Class,
    pub(crate) outcome: Outcome,
}

enum Subject {
    Routed(Arc<Context>),
    /// It was refused, or answered by the proxy itself, before an origin was chosen.
    Unrouted(Box<Arrival>),
}

impl Pipeline {
    /// The response to a request. The listener sends it, and hands the receipt to [`Self::finish`].
    pub(crate) async fn respond(self: &Arc<Self>, arrival: Arrival, body: RequestBody) -> (Response, Receipt) {
        let is_head = arrival.request.method == Method::HEAD;
        let (mut response, subject) = match route(&arrival) {
            Ok(route) => {
                let context = Arc::new(Context::new(arrival, route));
                let answered = self.answer(&context, body).await;
                let mut response = answered.unwrap_or_else(|failure| reply::failure(&failure, context.settings()));
                self.filters.on_response(&context, &mut response);
                (response, Subject::Routed(context))
            }
            Err(response) => (*response, Subject::Unrouted(arrival.into())),
        };
        if is_head {
            response.content = Content::Whole(Bytes::new());
        }
        let (status, class, outcome) = (response.status, Class::of(response.role()), response.cache.outcome);
        (response, Receipt { subject, status, class, outcome })
    }

    async fn answer(self: &Arc<Self>, context: &Arc<Context>, mut body: RequestBody) -> Result<Response, Failure> {
        match self.filters.on_request(context, &mut body) {
            Action::Continue => {}
            Action::Bypass => return Box::pin(pass::forward(self, context, Forward::Bypass)).await,
            Action::Answer(response) => return response.await,
        }
        if !matches!(*context.method(), Method::GET | Method::HEAD) {
            return Box::pin(pass::forward_with_body(self, context, body)).await;
        }
        // A body on a GET or HEAD is dropped: it would shape the response without being part of the key.
        drop(body);
        let result = match context.range() {
            Some(range) => Box::pin(ranges::reply(self, context, range)).await,
            None => lookup::whole(self, context).await,
        };
        match result {
            Err(Failure::NOT_CACHED) if context.has(Field::RifflePeer) && context.method() == Method::GET => {
                Box::pin(pass::forward_to_peer(self, context)).await
            }
            result => result,
        }
    }

    /// Ends a request, of whose body `bytes` were handed to the client.
    pub(crate) fn finish(&self, receipt: &Receipt, bytes: u64) {
        let (arrival, context) = match &receipt.subject {
            Subject::Routed(context) => (&context.arrival, Some(&**context)),
            Subject::Unrouted(arrival) => (&**arrival, None),
        };
        let Receipt { status, class, outcome, .. } = *receipt;
        self.filters.on_sent(&Sent { arrival, context, status, class, outcome, bytes });
    }
}

/// The position of the request's route, or else the response that it gets at once.
fn route(arrival: &Arrival) -> Result<usize, Box<Response>> {
    let refusal = |failure| Box::new(reply::failure(&failure, &arrival.caller.settings));
    arrival.check().map_err(refusal)?;
    match checks::own_options(&arrival.request) {
        Some(response) => Err(response.into()),
        None => arrival.route().map_err(refusal),
    }
}

/// A subrequest joins the path at the lookup, and leaves it there, as nobody is sent its response.
impl Fetcher for Pipeline {
    fn fetch(self: Arc<Self>, context: Arc<Context>, slice: Option<ByteRange>) -> BoxFuture<'static, ()> {
        let fetch = async move {
            if let Ok(answer) = lookup::obtain(&self, &context, slice).await {
                answer.content.into_pieces().count().await;
            }
        };
        fetch.boxed()
    }
}
