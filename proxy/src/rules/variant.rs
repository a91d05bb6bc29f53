//! Which requests a stored response is for.

use std::borrow::Cow;

use http::header::{ACCEPT_ENCODING, ACCESS_CONTROL_ALLOW_ORIGIN, CONTENT_ENCODING, ORIGIN, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};
use riffle_net::fields;

use crate::model::Variant;

/// The `Origin` with which a response was fetched that neither varies on it nor allows it. Buckets mention CORS, and
/// `Vary`, only to the origins that they allow, so such a copy says nothing of what another origin would get.
const FETCHED_FOR: HeaderName = HeaderName::from_static("riffle-origin");
/// The scheme and host by which the client reached the proxy, for a response that names them.
pub(crate) const SITE: HeaderName = HeaderName::from_static("riffle-site");
/// The names of the request's ignored query parameters, joined by `&`. A document that was fetched with them and repeats
/// none is good for any request that has no others.
pub(crate) const IGNORED_PARAMETERS: HeaderName = HeaderName::from_static("riffle-ignored");

/// A request, as far as it chooses among variants.
pub(crate) trait Selector {
    /// A header's lines joined, or the value that [`SITE`] or [`IGNORED_PARAMETERS`] stands for.
    fn field(&self, name: &HeaderName) -> Option<Cow<'_, [u8]>>;
}

impl Selector for HeaderMap {
    fn field(&self, name: &HeaderName) -> Option<Cow<'_, [u8]>> {
        join_lines(self.get_all(name).iter().map(HeaderValue::as_bytes))
    }
}

/// The lines of one header as one value.
pub(crate) fn join_lines<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Option<Cow<'a, [u8]>> {
    lines.map(Cow::Borrowed).reduce(|all, line| [&all[..], b", ", &line].concat().into())
}

impl Variant {
    pub(crate) fn of(request: &impl Selector, response: &HeaderMap) -> Self {
        let mut names: Vec<HeaderName> = fields::list(response, VARY).flat_map(str::parse).collect();
        // Origins often compress on request and forget to say so.
        if response.contains_key(CONTENT_ENCODING) && !names.contains(&ACCEPT_ENCODING) {
            names.push(ACCEPT_ENCODING);
        }
        let mut variant = Self::default();
        names.into_iter().for_each(|name| variant.add(name, request));
        if let Some(origin) = request.field(&ORIGIN)
            && !variant.has(&ORIGIN)
            && response.get(ACCESS_CONTROL_ALLOW_ORIGIN).is_none_or(|allowed| allowed != "*")
        {
            variant.0.push((FETCHED_FOR, Some(origin.into_owned())));
        }
        variant
    }

    /// The variant after a 304. What the proxy itself has noted of the body still holds.
    pub(crate) fn revalidated(&self, request: &impl Selector, response: &HeaderMap) -> Self {
        let stated = Self::of(request, response).0.into_iter().filter(|(name, _)| !is_noted(name));
        Self(stated.chain(self.0.iter().filter(|(name, _)| is_noted(name)).cloned()).collect())
    }

    pub(crate) fn add(&mut self, name: HeaderName, request: &impl Selector) {
        let value = request.field(&name).map(Cow::into_owned);
        self.0.push((name, value));
    }

    pub(crate) fn has(&self, name: &HeaderName) -> bool {
        self.value(name).is_some()
    }

    fn value(&self, name: &HeaderName) -> Option<&[u8]> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_deref().unwrap_or_default())
    }

    /// Whether one response of the origin could stand behind both, so that a new version of either outdates the other.
    pub(crate) fn is_alike(&self, other: &Self) -> bool {
        let counts = |(name, _): &&(HeaderName, _)| name != FETCHED_FOR && name != ORIGIN;
        self.0.iter().filter(counts).eq(other.0.iter().filter(counts))
    }

    /// `response` has the headers of the response whose variant this is.
    pub(super) fn suits(&self, request: &impl Selector, response: &HeaderMap) -> bool {
        let agrees = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            if name == IGNORED_PARAMETERS {
                is_subset(&request.field(name).unwrap_or_default(), value.as_deref().unwrap_or_default())
            } else {
                name == FETCHED_FOR || request.field(name).as_deref() == value.as_deref()
            }
        };
        let answers_cors = |origin: Cow<'_, [u8]>| {
            let allowed = response.get(ACCESS_CONTROL_ALLOW_ORIGIN).map(HeaderValue::as_bytes);
            allowed == Some(b"*") || self.has(&ORIGIN) || [allowed, self.value(&FETCHED_FOR)].contains(&Some(&origin))
        };
        self.0.iter().all(agrees) && request.field(&ORIGIN).is_none_or(answers_cors)
    }
}

fn is_noted(name: &HeaderName) -> bool {
    [FETCHED_FOR, SITE, IGNORED_PARAMETERS].contains(name)
}

fn is_subset(names: &[u8], of: &[u8]) -> bool {
    let is_known = |name: &[u8]| name.is_empty() || of.split(|byte| *byte == b'&').any(|known| known == name);
    names.split(|byte| *byte == b'&').all(is_known)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers::parse;

    #[test]
    fn a_copy_serves_a_browser_only_if_it_shows_what_that_origin_would_get() {
        // The request that fetched it, its headers, and whether it suits no origin, origin a and origin b.
        let cases = [
            ("", "", [true, false, false]),
            ("", "access-control-allow-origin: *", [true, true, true]),
            ("", "access-control-allow-origin: a", [true, true, false]),
            ("origin: a", "", [true, true, false]),
            ("origin: a", "access-control-allow-origin: a", [true, true, false]),
            ("origin: a", "access-control-allow-origin: *", [true, true, true]),
            ("origin: a", "access-control-allow-origin: *\nvary: origin", [false, true, false]),
        ];
        for (request, response, expected) in cases {
            let headers = parse(response);
            let variant = Variant::of(&parse(request), &headers);
            let suited = ["", "origin: a", "origin: b"].map(|other| variant.suits(&parse(other), &headers));
            assert_eq!(suited, expected, "{request:?} {response:?}");
            assert_eq!(variant.revalidated(&parse(request), &headers), variant);
        }
    }
}
