//! A client's request, checked and cleared of everything that must not reach an origin.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, MAX_FORWARDS, RANGE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version};
use percent_encoding::percent_decode_str;
use riffle_dash::{ByteRange, Hops, SegmentIdentity};
use riffle_net::fields;
use riffle_placement::steady::Viewings;
use url::Url;

use super::checks;
use super::key::{CMCD, Key, push_query};
use crate::node::{Node, Settings};
use crate::rules::headers::{self, CDN_LOOP, FORWARDED_FOR};
use crate::rules::variant::{IGNORED_PARAMETERS, SITE};
use crate::rules::{Directives, Role, Selector, Tokens, forwarded};
use crate::titles::{Named, Target};
use crate::upstream::{Detour, Failure, Relocator, Route};

/// Who is at the other end of a connection.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) peer: IpAddr,
    /// `peer`, or whom it asks for if it is a trusted balancer or proxy.
    pub(crate) viewer: IpAddr,
    pub(crate) is_tls: bool,
}

pub(crate) struct Ask {
    pub(crate) node: Arc<Node>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) route: Arc<Route>,
    pub(crate) peer: IpAddr,
    pub(crate) viewer: IpAddr,
    pub(crate) method: Method,
    pub(crate) version: Version,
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
    /// Whether the viewer has come over HTTPS.
    is_https: bool,
    /// The hop and CMCD headers that were taken out of `headers`.
    hints: HeaderMap,
}

impl Ask {
    /// `request` has passed its [checks](checks::check).
    pub(crate) fn new(
        node: Arc<Node>,
        settings: Arc<Settings>,
        caller: Caller,
        request: Parts,
    ) -> Result<Self, Failure> {
        let Caller { peer, viewer, is_tls } = caller;
        let Parts { method, uri, version, mut headers, .. } = request;
        if fields::list(&headers, CDN_LOOP).any(|member| member == node.loop_token) {
            return Err(Failure::new(StatusCode::LOOP_DETECTED, "the request has passed through this proxy before"));
        }
        let host = uri.host().or_else(|| fields::text(&headers, HOST)).unwrap_or_default();
        let route = settings.routes.find(host, uri.path());
        let route =
            Arc::clone(route.ok_or(Failure::new(StatusCode::NOT_FOUND, "no origin serves this host and path"))?);

        headers::strip_hop_by_hop(&mut headers);
        let trusted = settings.config.trusts(peer);
        let is_https = is_tls || uri.scheme_str() == Some("https") || forwarded::says_https(&headers);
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
        if method == Method::OPTIONS
            && let Some(hops) = checks::max_forwards(&headers)
        {
            headers.insert(MAX_FORWARDS, hops.saturating_sub(1).into());
        }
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
            viewer,
            method,
            version,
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
            is_https,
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
        self.role_given(self.node.titles.locate(self.target(), slice).as_ref())
    }

    /// The same, given what the manifests say.
    pub(super) fn role_given(&self, named: Option<&Named>) -> Role {
        match named {
            // What might be somebody's own is not shared on the strength of a `Host` that anyone can send.
            Some(named) if named.is_by_hearsay && self.has_credentials() => {
                return Role::Claimed(named.located.identity);
            }
            Some(named) => return Role::of(&named.located),
            None => {}
        }
        let by_child = fields::text(&self.hints, SegmentIdentity::HEADER).and_then(SegmentIdentity::from_header);
        let by_player = || SegmentIdentity::from_cmcd(&self.cmcd().filter(|_| self.settings.config.trust_cmcd)?);
        by_child.or_else(by_player).map_or(Role::Plain, Role::Claimed)
    }

    /// Whether the request itself keeps the response from others, in which case that says nothing of what is stored.
    pub(super) fn is_personal(&self) -> bool {
        self.directives.no_store || self.headers.contains_key(AUTHORIZATION)
    }

    pub(crate) fn has_credentials(&self) -> bool {
        self.headers.contains_key(AUTHORIZATION) || self.headers.contains_key(COOKIE)
    }

    pub(super) fn tokens(&self) -> Tokens<'_> {
        Tokens::new(&self.route.config.ignore_query, self.uri.query())
    }

    /// The host and port by which the client reached the proxy, as it says.
    pub(super) fn host(&self) -> &str {
        let named = self.uri.authority().map(|authority| authority.as_str());
        named.or_else(|| fields::text(&self.headers, HOST)).unwrap_or_default()
    }

    pub(super) fn target(&self) -> Target<'_> {
        Target { key: &self.key, host: self.host() }
    }

    /// The scheme and the [host](Self::host) by which the client reached the proxy.
    fn site(&self) -> Option<String> {
        let scheme = if self.is_https { "https" } else { "http" };
        (!self.host().is_empty()).then(|| format!("{scheme}://{}", self.host().to_ascii_lowercase()))
    }

    pub(crate) fn relocator(&self) -> Relocator<'_> {
        Relocator::new(&self.settings.routes, &self.route, self.site().as_deref())
    }

    pub(super) fn is_manifest_path(&self) -> bool {
        self.uri.path().rsplit_once('.').is_some_and(|(_, extension)| extension.eq_ignore_ascii_case("mpd"))
    }
}

impl Selector for Ask {
    fn field(&self, name: &HeaderName) -> Option<Cow<'_, [u8]>> {
        if name == SITE {
            self.site().map(|site| site.into_bytes().into())
        } else if name == IGNORED_PARAMETERS {
            let names: BTreeSet<_> = self.tokens().given().map(|(name, _)| name).collect();
            Some(Vec::from_iter(names).join("&").into_bytes().into())
        } else {
            self.headers.field(name)
        }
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
