//! Which header fields cross the proxy, and which are kept.

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use riffle_net::{conditional, fields};

pub(crate) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
pub(crate) const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
pub(crate) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
pub(crate) const CMSD_DYNAMIC: HeaderName = HeaderName::from_static(riffle_dash::cmcd::ServerHints::HEADER);
pub(crate) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// A live manifest's age in milliseconds. Whole seconds would let it grow older at each hop unnoticed.
pub(crate) const PRECISE_AGE: HeaderName = HeaderName::from_static("riffle-age-ms");

/// Removes the fields that concern one connection only (RFC 9110, 7.6.1).
pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let nominated: Vec<HeaderName> = fields::list(headers, header::CONNECTION).flat_map(str::parse).collect();
    remove_where(headers, |name| {
        let fixed =
            matches!(name.as_str(), "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade");
        fixed
            || matches!(
                name.as_str(),
                "proxy-connection" | "proxy-authenticate" | "proxy-authentication-info" | "proxy-authorization"
            )
            || nominated.contains(name)
    });
}

/// Whether frameworks let this request field change a response without naming it in `Vary`. One client could then
/// choose what everyone else is served.
pub(crate) fn is_unkeyed_input(name: &HeaderName) -> bool {
    // CGI gateways read `_` as `-`.
    let underscored = name.as_str().contains('_').then(|| name.as_str().replace('_', "-"));
    let name = underscored.as_deref().unwrap_or(name.as_str());
    ["x-forwarded", "x-original-", "x-http-method", "cmcd-", "riffle-"].iter().any(|family| name.starts_with(family))
        || matches!(name, "forwarded" | "proxy" | "true-client-ip" | "x-real-ip" | "x-client-ip")
        || matches!(name, "x-host" | "x-http-host-override" | "x-method-override" | "x-rewrite-url" | "x-url-scheme")
}

/// The fields that differ between any two players or proxies. `Origin` and `Referer` are not among them.
pub(crate) fn is_routine(name: &HeaderName) -> bool {
    conditional::HEADERS.contains(name)
        || name.as_str().starts_with("accept")
        || name.as_str().starts_with("sec-")
        || matches!(name.as_str(), "host" | "user-agent" | "via" | "cdn-loop" | "x-forwarded-for" | "priority" | "dnt")
        || matches!(name.as_str(), "cache-control" | "pragma" | "traceparent" | "x-request-id" | "x-amzn-trace-id")
}

pub(crate) fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    for name in headers.keys().filter(|name| unwanted(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Splits a response's fields into those for every client and those only for the one whose request fetched it.
///
/// Those that caching depends on are always shared, and the others unless their value `is_personal`.
///
/// The shared values are copied into one buffer, because hyper's are slices that would keep a whole read buffer alive.
pub(crate) fn split_shared(received: &HeaderMap, is_personal: impl Fn(&HeaderValue) -> bool) -> (HeaderMap, HeaderMap) {
    let is_own = |name: &HeaderName| {
        matches!(name.as_str(), "set-cookie" | "set-cookie2" | "authentication-info" | "cache-status")
            || matches!(name.as_str(), "age" | "riffle-age-ms" | "cmsd-dynamic")
    };
    let is_essential = |name: &HeaderName| {
        matches!(name.as_str(), "cache-control" | "cdn-cache-control" | "date" | "expires" | "vary" | "via")
            || matches!(name.as_str(), "content-encoding" | "content-length" | "content-range" | "content-type")
            || matches!(name.as_str(), "etag" | "last-modified")
            || name.as_str().starts_with("access-control-")
    };
    let stays_own = |name| is_own(name) || !is_essential(name) && received.get_all(name).iter().any(&is_personal);
    let (own, for_all): (Vec<_>, Vec<_>) = received.iter().partition(|(name, _)| stays_own(name));
    let mut values = Bytes::from(for_all.iter().map(|(_, value)| value.as_bytes()).collect::<Vec<_>>().concat());
    let mut shared = HeaderMap::with_capacity(for_all.len());
    for (name, value) in for_all {
        if let Ok(copy) = HeaderValue::from_maybe_shared(values.split_to(value.len())) {
            shared.append(name, copy);
        }
    }
    (shared, own.into_iter().map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// Takes the fields of a 304 into those of the stored response, but for the ones that describe its body (RFC 9111, 3.2).
pub(crate) fn freshen(stored: &mut HeaderMap, mut update: HeaderMap) {
    remove_where(&mut update, |name| {
        matches!(name.as_str(), "content-length" | "content-encoding" | "content-range" | "etag") || is_digest(name)
    });
    stored.extend(update);
}

pub(crate) fn is_digest(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-md5" | "content-digest" | "repr-digest" | "digest")
}

/// Marks a response whose body the proxy has changed: what vouched for the origin's bytes is dropped or weakened. Tells
/// whether there was a strong tag.
pub(crate) fn disown_bytes(headers: &mut HeaderMap) -> bool {
    remove_where(headers, is_digest);
    let weak = fields::text(headers, header::ETAG).filter(|tag| tag.starts_with('"')).map(|tag| format!("W/{tag}"));
    weak.map(|weak| headers.insert(header::ETAG, fields::value(weak))).is_some()
}

/// The media type and its parameters, in lower case.
pub(crate) fn content_type(headers: &HeaderMap) -> String {
    fields::text(headers, header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase()
}

/// Adds a member to a list field, keeping it on one line for clients that read only the first.
pub(crate) fn append_member(headers: &mut HeaderMap, name: HeaderName, member: HeaderValue) {
    if !headers.contains_key(&name) {
        headers.insert(name, member);
        return;
    }
    let list = format!("{}, {}", fields::joined(headers, &name), String::from_utf8_lossy(member.as_bytes()));
    headers.insert(name, fields::value(list));
}

/// Headers from `name: value` lines.
#[cfg(test)]
pub(crate) fn parse(lines: &str) -> HeaderMap {
    let pairs = lines.lines().filter_map(|line| line.split_once(':'));
    pairs.map(|(name, value)| (name.parse().unwrap(), fields::value(value.trim()))).collect()
}
