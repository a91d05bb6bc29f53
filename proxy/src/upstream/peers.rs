//! Fetching from a neighbour that is not upstream.
//!
//! A peer answers from its store or asks a further peer, and never goes upstream or waits for a fill; so nothing can
//! loop or deadlock. One that is dead or slow costs one timeout, and is then passed over for a while.

use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, HOST};
use http::{HeaderMap, Method, Request};
use http_body_util::Full;
use riffle_dash::SegmentIdentity;
use riffle_net::{fields, root_cause};
use riffle_placement::planning::NodeId;

use super::send::{Received, receive};
use super::server::Server;
use crate::cache::Ask;
use crate::config::Peer;

/// How many peers a request may pass.
const MAX_STEPS: u8 = 8;

pub(crate) struct Peers(Vec<(NodeId, Server)>);

/// What a request from a peer says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Detour {
    steps_left: u8,
    from: NodeId,
}

impl Peers {
    pub(crate) fn new(peers: &[Peer]) -> Self {
        Self(peers.iter().map(|peer| (NodeId::of(&peer.name), Server::new(peer.url.clone()))).collect())
    }
}

impl Detour {
    pub(crate) const HEADER: &str = "riffle-peer";

    pub(crate) fn from_header(value: &str) -> Option<Self> {
        let (steps, from) = value.split_once(' ')?;
        Some(Self { steps_left: steps.parse::<u8>().ok()?.min(MAX_STEPS), from: NodeId(from.parse().ok()?) })
    }
}

/// The segment, if the plan names a peer for it and that peer has it.
pub(crate) async fn fetch(ask: &Ask, segment: &SegmentIdentity, mut headers: HeaderMap) -> Option<Received> {
    let (planning, now) = (ask.node.planning.as_ref()?, Instant::now());
    let steps_left = ask.detour.map_or(MAX_STEPS, |detour| detour.steps_left).checked_sub(1)?;
    let usable = |id: NodeId| {
        ask.settings.peers.0.iter().find(|(own, server)| {
            *own == id && ask.detour.is_none_or(|detour| detour.from != id) && server.takes_turn(now)
        })
    };
    let (_, server) = planning.peers_for(segment).into_iter().find_map(usable)?;
    headers.insert(CACHE_CONTROL, fields::value("only-if-cached"));
    headers.insert(Detour::HEADER, fields::value(format!("{steps_left} {}", planning.id.0)));
    // A peer is taken to have this proxy's routes.
    headers.remove(HOST);
    headers.extend(ask.route.config.hosts.first().map(|host| (HOST, fields::value(host))));
    let mut request = Request::new(Full::new(Bytes::new()));
    *request.uri_mut() =
        format!("{}{}", server.url.as_str().trim_end_matches('/'), ask.upstream_target()).parse().ok()?;
    *request.headers_mut() = headers;

    // Each step waits a little less than the one before, so that only the slow peer itself is blamed.
    let (requested, timeout) = (
        SystemTime::now(),
        ask.node.initial.plan.peer_timeout * u32::from(steps_left + 1 + MAX_STEPS) / u32::from(2 * MAX_STEPS),
    );
    let response = tokio::time::timeout(timeout, ask.route.client.request(request)).await;
    match response
        .map_err(|_| format!("no response in {timeout:?}"))
        .and_then(|result| result.map_err(|error| root_cause(&error)))
    {
        Ok(response) => {
            server.answered();
            response.status().is_success().then(|| receive(ask, &Method::GET, response, requested))
        }
        Err(cause) => {
            server.failed(&cause, Instant::now());
            None
        }
    }
}
