//! Sending a request on: to its origin's servers, to peers, or to the cache that a controller has named.
//!
//! A peer answers from its store or asks a further peer, and never goes upstream or waits for a fill; so nothing can
//! loop or deadlock. One that is dead or slow costs one timeout, and is then passed over for a while.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, HOST, VIA};
use http::{HeaderMap, HeaderValue, Method, Version};
use riffle_net::fields;
use riffle_placement::cache::PeerHop;
use riffle_placement::planning::NodeId;
use url::Url;

use super::state::Pipeline;
use crate::context::Context;
use crate::filters::{Findings, Peers};
use crate::model::{Failure, Role};
use crate::rules::headers::{self, CDN_LOOP, FORWARDED_FOR};
use crate::upstream::{Outgoing, Received, Server};

/// An upstream's response, with what the filters have found in its header.
pub(super) struct Forwarded {
    pub(super) received: Received,
    pub(super) findings: Findings,
    /// The peer that has answered, if not the upstream.
    pub(super) peer: Option<NodeId>,
}

/// `insistent` allows a second try at a lone server that answers 502, 503 or 504.
pub(super) async fn to_origin(
    pipeline: &Pipeline,
    context: &Context,
    role: &Role,
    mut headers: HeaderMap,
    body: Bytes,
    insistent: bool,
) -> Result<Forwarded, Failure> {
    let (route, settings) = (context.route(), context.settings());
    set_host(&mut headers, route.config.host_header.as_deref());
    headers::append_member(&mut headers, VIA, via(context.arrival.request.version, &settings.name));
    headers::append_member(&mut headers, CDN_LOOP, fields::value(&settings.loop_token));
    headers::append_member(&mut headers, FORWARDED_FOR, fields::value(&context.caller().peer_text));
    let target = route.unmount(&context.upstream_target()).to_owned();
    let outgoing = Outgoing { method: context.method().clone(), target, headers, body };
    let received = route.upstreams.send(&outgoing, insistent).await?;
    Ok(take_in(pipeline, context, role, received, None))
}

/// The segment from the first of the peers that a filter names for it which has it.
pub(super) async fn to_peers(
    pipeline: &Pipeline,
    context: &Context,
    role: &Role,
    headers: &HeaderMap,
) -> Option<Forwarded> {
    let Peers { mut search, timeout } = pipeline.filters.choose_peers(context, role.identity()?)?;
    let mut outgoing = only_if_cached(context, headers);
    outgoing.headers.insert(PeerHop::HEADER, fields::value(search.onward().to_header()));
    let reach = |id| Some((id, context.settings().peer(id).filter(|server| server.takes_turn(Instant::now()))?));
    while let Some((id, server)) = search.next_peer(reach) {
        if let Some(received) = context.route().upstreams.send_to(server, &outgoing, timeout).await
            && received.status.is_success()
        {
            return Some(take_in(pipeline, context, role, received, Some(id)));
        }
    }
    None
}

/// The segment from the cache that a controller has named, if that still has it.
pub(super) async fn to_holder(
    pipeline: &Pipeline,
    context: &Context,
    role: &Role,
    headers: &HeaderMap,
    holder: &Url,
) -> Option<Forwarded> {
    let (server, outgoing) = (Arc::new(Server::new(holder.clone())), only_if_cached(context, headers));
    let received =
        context.route().upstreams.send_to(&server, &outgoing, context.settings().config.plan.peer_timeout).await?;
    received.status.is_success().then(|| take_in(pipeline, context, role, received, Some(NodeId::of(holder.as_str()))))
}

/// A peer is taken to have this proxy's routes.
fn only_if_cached(context: &Context, headers: &HeaderMap) -> Outgoing {
    let mut headers = headers.clone();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
    set_host(&mut headers, context.route().config.hosts.first().map(String::as_str));
    Outgoing { method: Method::GET, target: context.upstream_target(), headers, body: Bytes::new() }
}

fn set_host(headers: &mut HeaderMap, host: Option<&str>) {
    headers.remove(HOST);
    headers.extend(host.map(|host| (HOST, fields::value(host))));
}

fn take_in(
    pipeline: &Pipeline,
    context: &Context,
    role: &Role,
    mut received: Received,
    peer: Option<NodeId>,
) -> Forwarded {
    headers::append_member(&mut received.headers, VIA, via(received.version, &context.settings().name));
    let mut findings = Findings::default();
    pipeline.filters.on_upstream_response(context, role, &mut received, &mut findings);
    Forwarded { received, findings, peer }
}

/// This proxy's entry in `Via`, for a message that came in `version` (RFC 9110, 7.6.3).
fn via(version: Version, name: &str) -> HeaderValue {
    let protocol = match version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        _ => "1.1",
    };
    fields::value(format!("{protocol} {name}"))
}
