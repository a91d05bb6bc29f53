//! All that is known of a request while it is being answered.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, COOKIE, EXPECT, MAX_FORWARDS, ORIGIN, RANGE, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use percent_encoding::percent_decode_str;
use riffle_dash::{Hops, SegmentIdentity};
use riffle_net::conditional::RangeRequest;
use riffle_net::fields;
use url::Url;

use crate::model::{CMCD, Failure, Field, Key, Request, Role, push_query};
use crate::routing::{Relocator, Route};
use crate::rules::headers::{self, CDN_LOOP, FORWARDED_FOR};
use crate::rules::variant::{self, IGNORED_PARAMETERS, SITE};
use crate::rules::{Directives, Selector, Tokens, checks, forwarded};
use crate::settings::Settings;
use crate::titles::{Named, Target};

const LOOP: Failure = Failure::new(StatusCode::LOOP_DETECTED, "the request has passed through this proxy before");
const NO_ROUTE: Failure = Failure::new(StatusCode::NOT_FOUND, "no origin serves this host and path");

/// The other end of a connection. Its requests share this until the settings are reloaded.
pub(crate) struct Caller {
    pub(crate) settings: Arc<Settings>,
    pub(crate) peer: IpAddr,
    /// `peer` as the log and `X-Forwarded-For` spell it.
    pub(crate) peer_text: String,
    /// Whether `peer` is one of `trusted_proxies`.
    pub(crate) is_trusted: bool,
    pub(crate) is_tls: bool,
    /// The round-trip time of the connection, if CMSD is to tell of it.
    pub(crate) round_trip: Option<Duration>,
}

/// A request and who sent it, whether or not it will be accepted.
pub(crate) struct Arrival {
    pub(crate) caller: Arc<Caller>,
    pub(crate) request: Request,
    /// The caller, or whom it asks for if it is a trusted balancer or proxy.
    pub(crate) viewer: IpAddr,
    pub(crate) time: Instant,
}

/// A request that has been checked and routed.
pub(crate) struct Context {
    pub(crate) arrival: Arrival,
    pub(crate) key: Key,
    pub(crate) directives: Directives,
    /// The caches below, if a proxy asks. A false count decides only whether this request's own miss is stored, as
    /// `no-store` would, so it is taken from anyone.
    pub(crate) below: Option<Hops>,
    /// Whether the proxy itself asks, for no client.
    pub(crate) is_subrequest: bool,
    /// The cache to try before the upstream, if a controller has named one.
    pub(crate) holder: Option<Box<Url>>,
    /// The position of its route in the settings.
    route: usize,
    headers: OnceLock<Box<HeaderMap>>,
}

impl Caller {
    pub(crate) fn new(settings: Arc<Settings>, peer: IpAddr, is_tls: bool, round_trip: Option<Duration>) -> Self {
        let is_trusted = settings.config.trusts(peer);
        Self { settings, peer, peer_text: peer.to_string(), is_trusted, is_tls, round_trip }
    }
}

impl Arrival {
    pub(crate) fn new(caller: Arc<Caller>, request: Request) -> Self {
        let mut viewer = caller.peer;
        if caller.is_trusted && request.fields.has(Field::Forwarded) {
            let trusted = &caller.settings.config.trusted_proxies;
            viewer = forwarded::viewer(caller.peer, &request.fields.only(Field::Forwarded), trusted);
        }
        Self { caller, request, viewer, time: Instant::now() }
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        let Caller { settings, is_tls, is_trusted, .. } = &*self.caller;
        checks::check(&self.request, settings.config.limits.header_size, *is_tls || *is_trusted)
    }

    /// The position of the route that serves it.
    pub(crate) fn route(&self) -> Result<usize, Failure> {
        let Settings { routes, loop_token, .. } = &*self.caller.settings;
        let fields = &self.request.fields;
        if fields.has(Field::CdnLoop)
            && fields::list(&fields.only(Field::CdnLoop), CDN_LOOP).any(|hop| hop == loop_token)
        {
            return Err(LOOP);
        }
        routes.position(self.request.host(), self.request.uri.path()).ok_or(NO_ROUTE)
    }
}

impl Context {
    /// `route` is what [`Arrival::route`] has returned.
    pub(crate) fn new(mut arrival: Arrival, route: usize) -> Self {
        arrival.request.fields.remove_nominated();
        let Request { uri, fields, .. } = &arrival.request;
        let directives = if fields.has(Field::CacheDirectives) {
            Directives::of_request(&fields.only(Field::CacheDirectives))
        } else {
            Directives::default()
        };
        Self {
            key: arrival.caller.settings.routes.all()[route].key(uri.path(), uri.query()),
            directives,
            below: fields.text(Field::RiffleHops).and_then(Hops::from_header),
            is_subrequest: false,
            holder: None,
            route,
            headers: OnceLock::new(),
            arrival,
        }
    }

    pub(crate) fn caller(&self) -> &Caller {
        &self.arrival.caller
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.caller().settings
    }

    pub(crate) fn route(&self) -> &Route {
        &self.settings().routes.all()[self.route]
    }

    pub(crate) fn method(&self) -> &Method {
        &self.arrival.request.method
    }

    pub(crate) fn has(&self, field: Field) -> bool {
        self.arrival.request.fields.has(field)
    }

    pub(crate) fn text(&self, field: Field) -> Option<&str> {
        self.arrival.request.fields.text(field)
    }

    /// The range that is asked for. Only a `GET` can have one (RFC 9110, 14.2).
    pub(crate) fn range(&self) -> Option<RangeRequest> {
        if self.method() == Method::GET { RangeRequest::parse(self.text(Field::Range)?) } else { None }
    }

    /// The fields, cleared of everything that must not reach an origin. A plain hit never builds them.
    pub(crate) fn headers(&self) -> &HeaderMap {
        self.headers.get_or_init(|| self.cleared_headers().into())
    }

    fn cleared_headers(&self) -> HeaderMap {
        let mut headers = self.arrival.request.fields.to_map();
        headers::strip_hop_by_hop(&mut headers);
        headers::remove_where(&mut headers, |name| {
            let is_passed_on = self.caller().is_trusted && name == FORWARDED_FOR;
            [EXPECT, CONTENT_LENGTH, ACCEPT_ENCODING].contains(name) || headers::is_unkeyed_input(name) && !is_passed_on
        });
        if self.takes_gzip() {
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        }
        if self.method() == Method::HEAD {
            headers.remove(RANGE);
        }
        if self.method() == Method::OPTIONS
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
        headers
    }

    /// `Accept-Encoding` counts as `gzip` or as nothing, so that a resource has two variants at most and every manifest
    /// can be read. Ranges are always of the plain bytes.
    pub(crate) fn takes_gzip(&self) -> bool {
        let lines = self.arrival.request.fields.values(Field::AcceptEncoding).flat_map(str::from_utf8);
        let is_gzip = |member: &str| {
            let (coding, weight) = member.split_once(';').unwrap_or((member, ""));
            let is_refused = || weight.split_once('=').is_some_and(|(_, weight)| weight.trim().parse() == Ok(0.0));
            coding.trim().eq_ignore_ascii_case("gzip") && !is_refused()
        };
        !self.has(Field::Range) && lines.flat_map(|line| line.split(',')).any(is_gzip)
    }

    /// The path and query to send upstream. Tokens go there; CMCD does not, as it could shape a shared response.
    pub(crate) fn upstream_target(&self) -> String {
        let uri = &self.arrival.request.uri;
        let mut target = uri.path().to_owned();
        push_query(&mut target, uri.query(), |name| name != CMCD);
        target
    }

    /// The player's CMCD keys, from the query or the headers.
    pub(crate) fn cmcd(&self) -> Option<Cow<'_, str>> {
        let Request { uri, fields, .. } = &self.arrival.request;
        if let Some(keys) = uri.query().and_then(|query| query.split('&').find_map(|one| one.strip_prefix("CMCD="))) {
            return Some(percent_decode_str(keys).decode_utf8_lossy());
        }
        let lines =
            fields.values(Field::Cmcd).flat_map(str::from_utf8).filter(|line| line.is_ascii() && !line.is_empty());
        lines.map(Cow::Borrowed).reduce(|keys, line| keys + "," + line)
    }

    /// A field that only a trusted proxy is believed in.
    pub(crate) fn trusted_text(&self, field: Field) -> Option<&str> {
        if self.caller().is_trusted { self.text(field) } else { None }
    }

    /// What the resource is: by what the manifests say of it, or else as a trusted request says.
    pub(crate) fn role(&self, named: Option<&Named>) -> Role {
        match named {
            // What might be somebody's own is not shared on the strength of a `Host` that anyone can send.
            Some(named) if named.is_by_hearsay && self.may_have_credentials() => Role::Claimed(named.located.identity),
            Some(named) => Role::of(&named.located),
            None => self.claimed_identity().map_or(Role::Plain, Role::Claimed),
        }
    }

    fn claimed_identity(&self) -> Option<SegmentIdentity> {
        let by_child = self.trusted_text(Field::RiffleSegment).and_then(SegmentIdentity::from_header);
        if by_child.is_none() && self.settings().config.trust_cmcd {
            return SegmentIdentity::from_cmcd(&self.cmcd()?);
        }
        by_child
    }

    /// Whether the request itself keeps the response from others, in which case that says nothing of what is stored.
    pub(crate) fn is_personal(&self) -> bool {
        self.directives.no_store || self.has(Field::Authorization)
    }

    pub(crate) fn has_credentials(&self) -> bool {
        self.has(Field::Authorization) || self.has(Field::Cookie)
    }

    /// Whether it has any field that a player would not send by itself, such as an API key.
    fn may_have_credentials(&self) -> bool {
        self.headers().keys().any(|name| !headers::is_routine(name) && name != ORIGIN && name != REFERER)
    }

    pub(crate) fn tokens(&self) -> Tokens<'_> {
        Tokens::new(&self.route().config.ignore_query, self.arrival.request.uri.query())
    }

    pub(crate) fn target(&self) -> Target<'_> {
        Target { key: &self.key, host: self.arrival.request.host() }
    }

    /// The scheme and the host by which the client reached the proxy.
    fn site(&self) -> Option<String> {
        let request = &self.arrival.request;
        let is_https = self.caller().is_tls
            || request.uri.scheme_str() == Some("https")
            || forwarded::says_https(&request.fields.only(Field::Forwarded));
        let scheme = if is_https { "https" } else { "http" };
        (!request.host().is_empty()).then(|| format!("{scheme}://{}", request.host().to_ascii_lowercase()))
    }

    pub(crate) fn relocator(&self) -> Relocator<'_> {
        Relocator::new(&self.settings().routes, self.route(), self.site().as_deref())
    }

    pub(crate) fn is_manifest_path(&self) -> bool {
        let path = self.arrival.request.uri.path().as_bytes();
        path.last_chunk::<4>().is_some_and(|end| end.eq_ignore_ascii_case(b".mpd"))
    }
}

impl Selector for Context {
    fn field(&self, name: &HeaderName) -> Option<Cow<'_, [u8]>> {
        if name == ORIGIN {
            variant::join_lines(self.arrival.request.fields.values(Field::Origin))
        } else if name == ACCEPT_ENCODING {
            self.takes_gzip().then_some(Cow::Borrowed(b"gzip"))
        } else if name == SITE {
            self.site().map(|site| site.into_bytes().into())
        } else if name == IGNORED_PARAMETERS {
            let names: BTreeSet<_> = self.tokens().given().map(|(name, _)| name).collect();
            Some(Vec::from_iter(names).join("&").into_bytes().into())
        } else {
            self.headers().field(name)
        }
    }
}
