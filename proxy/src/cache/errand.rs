//! Requests that the proxy makes of itself, for no client.

use std::net::Ipv4Addr;
use std::sync::Arc;

use futures_util::StreamExt;
use http::header::HOST;
use riffle_dash::{ByteRange, Hops, Resource};
use riffle_net::fields;
use riffle_placement::planning::SegmentKey;
use url::{Position, Url};

use super::manifest::OWN_HOST;
use super::{Ask, Caller, Key, check, lookup};
use crate::node::Node;
use crate::upstream::Route;

impl Ask {
    /// For a segment of a known title, with its slice if it is part of a file.
    pub(crate) fn for_segment(node: &Arc<Node>, segment: SegmentKey) -> Option<(Self, Option<ByteRange>)> {
        Self::for_resource(node, node.titles.resource(segment)?)
    }

    /// The same for anything that a manifest names.
    pub(crate) fn for_resource(
        node: &Arc<Node>,
        (manifest, Resource { url, range }): (Key, Resource),
    ) -> Option<(Self, Option<ByteRange>)> {
        let settings = node.settings.load();
        let route = settings.routes.with_scope(manifest.scope())?;
        // A steered manifest that is learnt again from the store names this proxy as players know it.
        let is_own = |url: &Url| {
            url.host_str() == Some(OWN_HOST) || node.assistance.as_ref().is_some_and(|own| own.is_pathway(url))
        };
        let url = Url::parse(&url).ok().filter(is_own)?;
        let mut ask = Self::for_target(node, route, &url[Position::BeforePath..Position::AfterQuery])?;
        ask.headers.insert(HOST, fields::value(url.authority()));
        Some((ask, range))
    }

    /// It says that it has passed this proxy's planner, so that none takes it for a viewer's.
    pub(crate) fn for_target(node: &Arc<Node>, route: &Route, target: &str) -> Option<Self> {
        let mut hops = Hops::default();
        hops.edge = node.planning.as_ref().map(|planning| planning.id.0);
        let request = http::Request::get(target)
            .header(HOST, route.config.hosts.first().map_or(OWN_HOST, String::as_str))
            .header(Hops::HEADER, hops.to_header());
        let request = request.body(()).ok()?.into_parts().0;
        let (settings, peer) = (node.settings.load_full(), Ipv4Addr::LOCALHOST.into());
        check(&request, settings.config.limits.header_size, false).ok()?;
        let mut ask =
            Self::new(Arc::clone(node), settings, Caller { peer, viewer: peer, is_tls: false }, request).ok()?;
        ask.unasked = true;
        Some(ask)
    }
}

/// Fetches an object unless it is stored, and then tells whether it is.
pub(crate) async fn prefetch(ask: &Arc<Ask>, slice: Option<ByteRange>) -> Option<bool> {
    let is_stored = || ask.node.store.find(&ask.key, slice, &**ask).is_some();
    if is_stored() {
        return None;
    }
    obtain(ask, slice).await;
    Some(is_stored())
}

/// Gets all of an object, from wherever it is.
pub(crate) async fn obtain(ask: &Arc<Ask>, slice: Option<ByteRange>) {
    if let Ok(answer) = lookup::obtain(ask, slice).await {
        answer.content.into_pieces().count().await;
    }
}
