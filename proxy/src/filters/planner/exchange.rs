//! Planners' messages over HTTP: a POST to a peer or up the route to an origin, whose response is the message with its
//! answers.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{Method, StatusCode};
use riffle_net::client::limited_body;
use riffle_net::fields;
use riffle_net::signature::RECEIPT;
use riffle_placement::planning::Message;
use tokio::time::timeout;
use url::Url;

use super::state::Planning;
use crate::context::Context;
use crate::model::{Failure, Field, RequestBody, Response};
use crate::routing::Route;
use crate::rules::headers::CACHE_STATUS;

/// Under an origin's prefix, so that a parent routes it as it does that origin's segments.
const PATH: &str = "/.riffle-plan";

const MAX_MESSAGE: usize = 32 << 20;
/// A root answers only once it has finished solving.
const PATIENCE: Duration = Duration::from_secs(60);

const FORBIDDEN: Failure = Failure::new(StatusCode::FORBIDDEN, "the message is not signed with this proxy's secret");
const UNREADABLE: Failure = Failure::new(StatusCode::BAD_REQUEST, "the message is malformed, late, or over 32 MiB");
const FOREIGN: Failure = Failure::new(StatusCode::CONFLICT, "the message is of another version or policy");

pub(super) fn is_message(context: &Context) -> bool {
    context.method() == Method::POST && context.key.path().ends_with(PATH)
}

/// Takes a message from below.
pub(super) async fn answer(context: &Context, planning: &Planning, body: RequestBody) -> Result<Response, Failure> {
    let (signer, authorization) = planning.signer.as_ref().zip(context.text(Field::Authorization)).ok_or(FORBIDDEN)?;
    let credential = signer.check(authorization, SystemTime::now()).ok_or(FORBIDDEN)?;
    let body =
        timeout(PATIENCE, read(body)).await.ok().flatten().filter(|body| credential.covers(body)).ok_or(UNREADABLE)?;
    let origin = context.route().number;
    let relayed = planning.with(move |planner, now| {
        let mut message = serde_json::from_slice(&body).map_err(|_| UNREADABLE)?;
        Ok((planner.relay(origin, &mut message, now).ok_or(FOREIGN)?, message))
    });
    let (goes_on, message) = relayed.await.unwrap_or(Err(UNREADABLE))?;
    let from_above = if goes_on { send(planning, context.route(), None, &message).await } else { None };
    let body = encode(from_above.as_ref().unwrap_or(&message));
    let mut response = riffle_net::server::plain(StatusCode::OK, "").map(|_| body.clone());
    response.headers_mut().insert(CONTENT_TYPE, fields::value("application/json"));
    response.headers_mut().insert(RECEIPT, fields::value(signer.receipt(authorization, &body)));
    Ok(Response::own(response))
}

/// `None` unless a planner with the secret answers. An origin does not, which is how a root knows that it is one.
pub(super) async fn send(planning: &Planning, route: &Route, peer: Option<&Url>, message: &Message) -> Option<Message> {
    let (signer, body) = (planning.signer.as_ref()?, encode(message));
    let authorization = signer.authorization(&body, SystemTime::now());
    // A peer is taken to have this proxy's routes.
    let (servers, mount, host) = match peer {
        Some(peer) => (std::slice::from_ref(peer), route.config.mount(), route.config.hosts.first()),
        None => (&route.config.upstreams[..], "", route.config.host_header.as_ref()),
    };
    let post = |server: &Url| {
        let url = format!("{}{mount}{PATH}", server.as_str().trim_end_matches('/'));
        let mut request = route.upstreams.control_client().post(url).timeout(PATIENCE).body(body.clone());
        if let Some(host) = host {
            request = request.header(HOST, host);
        }
        request.header(AUTHORIZATION, &authorization).header(CONTENT_TYPE, "application/json").send()
    };
    let exchange = async {
        let mut servers = servers.iter();
        let response = loop {
            if let Ok(response) = post(servers.next()?).await {
                break response;
            }
        };
        if [FORBIDDEN.status, FOREIGN.status].contains(&response.status())
            && response.headers().contains_key(CACHE_STATUS)
        {
            warn_of_refusal(planning, response.status());
        }
        let receipt = fields::text(response.headers(), RECEIPT)?.to_owned();
        let answer = limited_body(response, MAX_MESSAGE).await?;
        signer.is_receipt(&authorization, &answer, &receipt).then(|| serde_json::from_slice(&answer).ok())?
    };
    timeout(PATIENCE, exchange).await.ok()?
}

/// `None` if the body breaks off or is over the limit.
async fn read(body: RequestBody) -> Option<Vec<u8>> {
    let (mut pieces, mut message) = (body.pieces?, Vec::new());
    while let Some(piece) = pieces.try_next().await.ok()? {
        if message.len() + piece.len() > MAX_MESSAGE {
            return None;
        }
        message.extend_from_slice(&piece);
    }
    Some(message)
}

fn warn_of_refusal(planning: &Planning, status: StatusCode) {
    // In the 1st, 2nd and 4th round, and so on.
    if planning.progress.lock().0.is_power_of_two() {
        tracing::warn!("a neighbour refused to plan together ({status}); check its secret, policy and clock");
    }
}

fn encode(message: &Message) -> Bytes {
    serde_json::to_vec(message).expect("every key is a string").into()
}
