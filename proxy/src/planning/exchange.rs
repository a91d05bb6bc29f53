//! Planners' messages over HTTP: a POST to a peer or up the route to an origin, whose response is the message with its
//! answers.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, Method, StatusCode};

use hyper::body::Incoming;
use riffle_net::fields;
use riffle_net::server::whole;
use riffle_net::signature::RECEIPT;
use riffle_placement::planning::{Message, NodeId};
use tokio::time::timeout;

use super::Planning;
use crate::cache::{Ask, Reply};
use crate::upstream::{Failure, Peers, Route};

/// Under an origin's prefix, so that a parent routes it as it does that origin's segments.
const PATH: &str = "/.riffle-plan";

const MAX_MESSAGE: usize = 32 << 20;
/// A root answers only once it has finished solving.
const PATIENCE: Duration = Duration::from_secs(60);

const FORBIDDEN: Failure = Failure::new(StatusCode::FORBIDDEN, "the message is not signed with this proxy's secret");
const UNREADABLE: Failure = Failure::new(StatusCode::BAD_REQUEST, "the message is malformed, late, or over 32 MiB");
const FOREIGN: Failure = Failure::new(StatusCode::CONFLICT, "the message is of another version or policy");

pub(crate) fn is_message(ask: &Ask) -> bool {
    ask.method == Method::POST && ask.key.path().ends_with(PATH)
}

/// Takes a message from below.
pub(crate) async fn answer(ask: &Arc<Ask>, planning: &Planning, body: Incoming) -> Result<Reply, Failure> {
    let (signer, authorization) =
        planning.signer.as_ref().zip(fields::text(&ask.headers, AUTHORIZATION)).ok_or(FORBIDDEN)?;
    let credential = signer.check(authorization, SystemTime::now()).ok_or(FORBIDDEN)?;
    let body = timeout(PATIENCE, whole(body, MAX_MESSAGE))
        .await
        .ok()
        .flatten()
        .filter(|body| credential.covers(body))
        .ok_or(UNREADABLE)?;
    let origin = ask.route.number;
    let relayed = planning.with(move |planner, now| {
        let mut message = serde_json::from_slice(&body).map_err(|_| UNREADABLE)?;
        Ok((planner.relay(origin, &mut message, now).ok_or(FOREIGN)?, message))
    });
    let (goes_on, message) = relayed.await.unwrap_or(Err(UNREADABLE))?;
    let from_above = if goes_on { send(planning, &ask.route, None, &message).await } else { None };
    let body = encode(from_above.as_ref().unwrap_or(&message));
    let mut response = riffle_net::server::plain(StatusCode::OK, "").map(|_| body.clone());
    response.headers_mut().insert(CONTENT_TYPE, fields::value("application/json"));
    response.headers_mut().insert(RECEIPT, fields::value(signer.receipt(authorization, &body)));
    Ok(Reply::own(response))
}

/// `None` unless a planner with the secret answers. An origin does not, which is how a root knows that it is one.
pub(super) async fn send(
    planning: &Planning,
    route: &Route,
    peer: Option<(&Peers, NodeId)>,
    message: &Message,
) -> Option<Message> {
    let (signer, body) = (planning.signer.as_ref()?, encode(message));
    let authorization = signer.authorization(&body, SystemTime::now());
    let headers = HeaderMap::from_iter([
        (AUTHORIZATION, fields::value(&authorization)),
        (CONTENT_TYPE, fields::value("application/json")),
    ]);
    let exchange = async {
        let response = match peer {
            Some((peers, peer)) => peers.post(peer, route, PATH, headers, body, PATIENCE).await,
            None => route.post(PATH, headers, body, PATIENCE).await,
        };
        let (response, answer) = response?.into_parts();
        if [FORBIDDEN.status, FOREIGN.status].contains(&response.status)
            && response.headers.contains_key("cache-status")
        {
            planning.warn_of_refusal(response.status);
        }
        let (receipt, answer) = (fields::text(&response.headers, RECEIPT)?, answer.whole(MAX_MESSAGE).await?);
        signer.is_receipt(&authorization, &answer, receipt).then(|| serde_json::from_slice(&answer).ok())?
    };
    timeout(PATIENCE, exchange).await.ok()?
}

impl Planning {
    fn warn_of_refusal(&self, status: StatusCode) {
        // In the 1st, 2nd and 4th round, and so on.
        if self.progress.lock().0.is_power_of_two() {
            tracing::warn!("a neighbour refused to plan together ({status}); check its secret, policy and clock");
        }
    }
}

fn encode(message: &Message) -> Bytes {
    serde_json::to_vec(message).expect("every key is a string").into()
}
