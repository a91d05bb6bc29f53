//! Fetching from a neighbour that is not upstream.
//!
//! A peer answers from its store or asks a further peer, and never goes upstream or waits for a fill; so nothing can
//! loop or deadlock. One that is dead or slow costs one timeout, and is then passed over for a while.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::header::{CACHE_CONTROL, HOST};
use http::{HeaderMap, Method, Request, Response};
use riffle_dash::SegmentIdentity;
use riffle_net::{fields, root_cause};
pub(crate) use riffle_placement::cache::PeerHop as Detour;
use riffle_placement::cache::PeerSearch;
use riffle_placement::planning::{NodeId, SegmentKey};
use url::Url;

use super::send::{Received, receive};
use super::server::Server;
use super::{Payload, Route};
use crate::cache::Ask;
use crate::config::Peer;

pub(crate) struct Peers(Vec<(NodeId, Arc<Server>)>);

impl Peers {
    pub(crate) fn new(peers: &[Peer]) -> Self {
        Self(peers.iter().map(|peer| (NodeId::of(&peer.name), Arc::new(Server::new(peer.url.clone())))).collect())
    }

    /// Posts to a path under the root of a route at one of them.
    pub(crate) async fn post(
        &self,
        peer: NodeId,
        route: &Route,
        path: &str,
        headers: HeaderMap,
        body: Bytes,
        patience: Duration,
    ) -> Option<Response<Payload>> {
        let (_, server) = self.0.iter().find(|(id, _)| *id == peer)?;
        let target = format!("{}{path}", route.config.mount());
        route.client.request(&request(&server.url, route, Method::POST, &target, headers, body)?, patience).await.ok()
    }
}

/// The segment, from the first of the peers that the plan names for it which has it.
pub(crate) async fn fetch(ask: &Ask, segment: &SegmentIdentity, mut headers: HeaderMap) -> Option<(NodeId, Received)> {
    let planning = ask.node.planning.as_ref()?;
    let mut search = PeerSearch::new(planning.id, &planning.plan(), SegmentKey::of(segment)?, ask.detour)?;
    headers.insert(CACHE_CONTROL, fields::value("only-if-cached"));
    headers.insert(Detour::HEADER, fields::value(search.onward().to_header()));
    let timeout = search.timeout(ask.node.initial.plan.peer_timeout);
    let reach = |id| ask.settings.peers.0.iter().find(|(own, server)| *own == id && server.takes_turn(Instant::now()));
    while let Some((id, server)) = search.next_peer(reach) {
        let (request, requested) = (
            request(&server.url, &ask.route, Method::GET, &ask.upstream_target(), headers.clone(), Bytes::new())?,
            SystemTime::now(),
        );
        match tokio::time::timeout(timeout, ask.route.client.request(&request, timeout)).await {
            Ok(Ok(response)) => {
                server.answered();
                if response.status().is_success() {
                    let (mut received, server) = (receive(ask, &Method::GET, response, requested), Arc::clone(server));
                    received.body = received
                        .body
                        .inspect_err(move |error| server.failed(&root_cause(error), Instant::now()))
                        .boxed();
                    return Some((*id, received));
                }
            }
            Ok(Err(error)) => server.failed(&error.to_string(), Instant::now()),
            Err(_) => server.failed(&format!("no response in {timeout:?}"), Instant::now()),
        }
    }
    None
}

/// The segment from the cache that a controller has named, if that still has it.
pub(crate) async fn copy(ask: &Ask, holder: &Url, mut headers: HeaderMap) -> Option<Received> {
    headers.insert(CACHE_CONTROL, fields::value("only-if-cached"));
    let request = request(holder, &ask.route, Method::GET, &ask.upstream_target(), headers, Bytes::new())?;
    let (requested, timeout) = (SystemTime::now(), ask.node.initial.plan.peer_timeout);
    let response = tokio::time::timeout(timeout, ask.route.client.request(&request, timeout)).await.ok()?.ok()?;
    response.status().is_success().then(|| receive(ask, &Method::GET, response, requested))
}

/// A peer is taken to have this proxy's routes.
fn request(
    peer: &Url,
    route: &Route,
    method: Method,
    target: &str,
    mut headers: HeaderMap,
    body: Bytes,
) -> Option<Request<Bytes>> {
    headers.remove(HOST);
    headers.extend(route.config.hosts.first().map(|host| (HOST, fields::value(host))));
    let mut request = Request::new(body);
    *request.uri_mut() = format!("{}{target}", peer.as_str().trim_end_matches('/')).parse().ok()?;
    (*request.method_mut(), *request.headers_mut()) = (method, headers);
    Some(request)
}
