//! Whether a response may be kept for other clients (RFC 9111, section 3).

use std::time::SystemTime;

use http::header::{AUTHORIZATION, EXPIRES, VARY};
use http::{HeaderMap, StatusCode};
use riffle_net::fields;

use super::directives::Directives;
use crate::model::Head;

/// The reason against storing is the `detail` of `Cache-Status`.
pub(crate) fn may_store(
    request: &HeaderMap,
    head: &Head,
    sets_cookie: bool,
    now: SystemTime,
) -> Result<(), &'static str> {
    let response = Directives::of_response(&head.headers);
    let status = head.status;
    let shareable = response.public || response.s_maxage.is_some();
    let explicit = shareable || response.max_age.is_some() || head.headers.contains_key(EXPIRES);
    let understood = status.canonical_reason().is_some();
    let obstacles = [
        // These answer one request's conditions, range or timing, and say nothing of the resource.
        (
            "status",
            matches!(status.as_u16(), ..200 | 206 | 304 | 401 | 407 | 408 | 412 | 416 | 417 | 421 | 425 | 429 | 431),
        ),
        ("status", response.must_understand && !understood),
        ("no-store", response.no_store && !response.must_understand || Directives::of_request(request).no_store),
        ("private", response.private),
        ("authorization", request.contains_key(AUTHORIZATION) && !shareable && !response.must_revalidate),
        ("vary", fields::list(&head.headers, VARY).any(|name| name == "*" || !can_vary_on(name))),
        // The cookie itself is never stored, but a body that comes with one may be personal too.
        ("set-cookie", sets_cookie && !shareable && !head.role.is_known_segment()),
        ("missing-segment", status.as_u16() >= 400 && head.role.identity().is_some()),
        ("status", !explicit && !is_heuristically_cacheable(status)),
        ("no-freshness", !head.freshness.has_a_use(now) && !head.has_validator()),
    ];
    obstacles.into_iter().find(|(_, applies)| *applies).map_or(Ok(()), |(reason, _)| Err(reason))
}

/// The client's address is added on the way upstream, after the variant has been chosen.
fn can_vary_on(name: &str) -> bool {
    name.parse::<http::HeaderName>().is_ok_and(|name| name != super::headers::FORWARDED_FOR)
}

/// RFC 9110, 15.1.
pub(super) fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}
