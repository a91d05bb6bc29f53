//! A client's request, checked and cleared of everything that must not reach an origin.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, COOKIE, EXPECT, HOST, RANGE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use riffle_dash::{ByteRange, ByteSize, Hops, SegmentIdentity};
use riffle_net::fields;
use riffle_placement::steady::Viewings;
use url::Url;

use super::key::{CMCD, Key, push_query};
use crate::node::{Node, Settings};
use crate::rules::headers::{self, CDN_LOOP, FORWARDED_FOR};
use crate::rules::{Directives, Role};
use crate::upstream::{Detour, Failure, Route};

const MAX_TARGET: usize = 8192;

pub(crate) struct Ask {
    pub(crate) node: Arc<Node>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) route: Arc<Route>,
    pub(crate) peer: IpAddr,
    pub(crate) method: Method,
    pub(crate) key: Key,
    pub(crate) headers: HeaderMap,
    pub(super) directives: Directives,
    /// The caches below, if a proxy asks. A false count decides only whether this request's own miss is stored, as
    /// `no-store` would, so it is taken from anyone.
    pub(crate) below: Option<Hops>,
    /// If a peer asks.
    pub(crate) detour: Option<Detour>,
    /// Whether the client is one of `trusted_proxies`.
    pub(super) trusted: bool,
    /// Whether the proxy itself asks.
    pub(super) unasked: bool,
    /// The cache to try before the upstream, if a controller has named one.
    pub(crate) holder: Option<Url>,
    /// To the client, if CMSD is to tell of it.
    pub(crate) round_trip: Option<Duration>,
    uri: Uri,
    /// The hop and CMCD headers that were taken out of `headers`.
    hints: HeaderMap,
}

impl Ask {
    pub(crate) fn new(node: Arc<Node>, settings: Arc<Settings>, peer: IpAddr, request: Parts) -> Result<Self, Failure> {
        let Parts { method, uri, mut headers, .. } = request;
        check(&method, &uri, &headers, settings.config.limits.header_size)?;
        if fields::list(&headers, CDN_LOOP).any(|member| member == node.loop_token) {
            return Err(Failure::new(StatusCode::LOOP_DETECTED, "the request has passed through this proxy before"));
        }
        let host = uri.host().or_else(|| fields::text(&headers, HOST)).unwrap_or_default();
        let route = settings.routes.find(host, uri.path());
        let route =
            Arc::clone(route.ok_or(Failure::new(StatusCode::NOT_FOUND, "no origin serves this host and path"))?);

        headers::strip_hop_by_hop(&mut headers);
        let trusted = settings.config.trusted_proxies.iter().any(|network| network.contains(&peer));
        let below = fields::text(&headers, Hops::HEADER).and_then(Hops::from_header);
        let detour = fields::text(&headers, Detour::HEADER).and_then(Detour::from_header);
        let is_hint = |name: &str| {
            name.starts_with("cmcd-") || trusted && [SegmentIdentity::HEADER, Viewings::HEADER].contains(&name)
        };
        let hints =
            headers.iter().filter(|(name, _)| is_hint(name.as_str())).map(|(n, v)| (n.clone(), v.clone())).collect();

        headers::remove_where(&mut headers, |name| {
            let passed_on = trusted && name == FORWARDED_FOR;
            name == EXPECT || name == CONTENT_LENGTH || headers::is_unkeyed_input(name) && !passed_on
        });
        reduce_accept_encoding(&mut headers);
        // HTTP/2 may split cookies over several fields; HTTP/1.1 may not (RFC 9113, 8.2.3).
        if headers.get_all(COOKIE).iter().nth(1).is_some() {
            let crumbs: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
            let joined = HeaderValue::from_bytes(&crumbs.join(b"; ".as_slice())).expect("each part is valid");
            headers.insert(COOKIE, joined);
        }

        let (key, directives) = (route.key(uri.path(), uri.query()), Directives::of_request(&headers));
        let (unasked, holder, round_trip) = (false, None, None);
        Ok(Self {
            node,
            settings,
            route,
            peer,
            method,
            key,
            headers,
            directives,
            below,
            detour,
            trusted,
            unasked,
            holder,
            round_trip,
            uri,
            hints,
        })
    }

    /// The path and query to send upstream. Tokens go there; CMCD does not, as it could shape a shared response.
    pub(crate) fn upstream_target(&self) -> String {
        let mut target = self.uri.path().to_owned();
        push_query(&mut target, self.uri.query(), |name| name != CMCD);
        target
    }

    /// The player's CMCD keys, from the query or the headers.
    pub(crate) fn cmcd(&self) -> Option<String> {
        let in_query = self.uri.query().and_then(|query| query.split('&').find_map(|one| one.strip_prefix("CMCD=")));
        in_query.map(|keys| percent_decode_str(keys).decode_utf8_lossy().into_owned()).or_else(|| {
            let lines = self.hints.iter().filter(|(name, _)| name.as_str().starts_with("cmcd-"));
            Some(lines.filter_map(|(_, line)| line.to_str().ok()).collect::<Vec<_>>().join(","))
                .filter(|keys| !keys.is_empty())
        })
    }

    /// What a trusted child has counted.
    pub(crate) fn viewings(&self) -> Option<Viewings> {
        fields::text(&self.hints, Viewings::HEADER).and_then(Viewings::from_header)
    }

    /// What a slice of the resource, or all of it, is: by our own manifests, or else as a trusted request says.
    pub(super) fn role(&self, slice: Option<ByteRange>) -> Role {
        if let Some(located) = self.node.titles.locate(&self.key, slice) {
            return Role::Segment { identity: located.identity, live: located.live, expires: located.expires };
        }
        let by_child = fields::text(&self.hints, SegmentIdentity::HEADER).and_then(SegmentIdentity::from_header);
        let by_player = || SegmentIdentity::from_cmcd(&self.cmcd().filter(|_| self.settings.config.trust_cmcd)?);
        by_child.or_else(by_player).map_or(Role::Plain, Role::Claimed)
    }

    pub(super) fn is_manifest_path(&self) -> bool {
        self.uri.path().rsplit_once('.').is_some_and(|(_, extension)| extension.eq_ignore_ascii_case("mpd"))
    }
}

fn check(method: &Method, uri: &Uri, headers: &HeaderMap, header_limit: ByteSize) -> Result<(), Failure> {
    let path = uri.path();
    // An origin may decode and then resolve these, which would lead out of its configured path.
    let climbs = || {
        let decoded = percent_decode_str(path).decode_utf8_lossy();
        decoded.split(['/', '\\']).any(|name| name.split(';').next() == Some(".."))
    };
    if matches!(*method, Method::CONNECT | Method::TRACE) {
        Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy"))
    } else if path.len() + uri.query().map_or(0, str::len) > MAX_TARGET {
        Err(Failure::new(StatusCode::URI_TOO_LONG, "the URL is over the limit of 8192 bytes"))
    } else if !path.starts_with('/') || (path.contains("..") || path.contains('%')) && climbs() {
        Err(Failure::new(StatusCode::BAD_REQUEST, "the path must start with / and hold no .."))
    } else if headers.iter().map(|(name, value)| (name.as_str().len() + value.len()) as u64).sum::<u64>()
        > header_limit.0
    {
        // Hyper stops reading at about the limit, but lets through a header that arrived in one piece.
        Err(Failure::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request's headers are over the limit"))
    } else if headers.get_all(HOST).iter().count() > 1 {
        Err(Failure::new(StatusCode::BAD_REQUEST, "the request has several Host headers"))
    } else {
        Ok(())
    }
}

/// Leaves `gzip` or nothing, so that a resource has two variants at most and we can read every manifest. Ranges are
/// always of the plain bytes.
fn reduce_accept_encoding(headers: &mut HeaderMap) {
    let takes_gzip = fields::list(headers, ACCEPT_ENCODING).any(|member| {
        let (coding, weight) = member.split_once(';').unwrap_or((member, "q=1"));
        let refused = weight.split_once('=').is_some_and(|(_, weight)| weight.trim().parse() == Ok(0.0));
        coding.trim().eq_ignore_ascii_case("gzip") && !refused
    });
    if takes_gzip && !headers.contains_key(RANGE) {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    } else {
        headers.remove(ACCEPT_ENCODING);
    }
}
