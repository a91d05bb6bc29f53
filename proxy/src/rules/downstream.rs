//! Restricting what browsers and the caches below may do with a response.
//!
//! `Cache-Control` is for browsers and `CDN-Cache-Control` for caches like this one (RFC 9213), so neither takes the
//! other's directives.

use std::time::Duration;

use http::header::{CACHE_CONTROL, DATE, EXPIRES};
use http::{HeaderMap, HeaderName};
use riffle_net::fields;

use super::directives::Directives;
use super::headers::CDN_CACHE_CONTROL;

const SURROGATE_CONTROL: &str = "surrogate-control";
/// The directives that could let a response be used for longer than a new `max-age`.
const LENGTHENING: [&str; 5] = ["max-age", "s-maxage", "stale-while-revalidate", "stale-if-error", "immutable"];

/// Lets them keep the response for `lifetime` at most. Whatever else the origin told each of them stays.
pub(crate) fn limit_lifetime(headers: &mut HeaderMap, lifetime: Duration) {
    let (for_caches, for_browsers) = (Directives::of_response(headers), Directives::of_cache_control(headers));
    let by_expires = headers.contains_key(EXPIRES).then(|| {
        let dates = fields::date(headers, EXPIRES).zip(fields::date(headers, DATE));
        dates.and_then(|(expires, date)| expires.duration_since(date).ok()).unwrap_or_default()
    });
    let in_browsers = for_browsers.max_age.or(by_expires).unwrap_or(lifetime).min(lifetime).as_secs();
    let (seconds, is_shorter) = (lifetime.as_secs(), in_browsers < lifetime.as_secs());

    let mut general = without(headers, CACHE_CONTROL, &LENGTHENING);
    general.push(format!("max-age={in_browsers}"));
    // It also lets a cache share a response to a request with credentials, which must stay so.
    if !for_caches.targeted && (is_shorter || for_caches.s_maxage.is_some()) {
        general.push(format!("s-maxage={seconds}"));
    }
    let flags = |said: &Directives| [said.no_store, said.no_cache, said.private, said.public, said.no_transform];
    if for_caches.targeted && (is_shorter || flags(&for_caches) != flags(&for_browsers)) {
        let mut targeted = without(headers, CDN_CACHE_CONTROL, &LENGTHENING);
        targeted.push(format!("max-age={seconds}"));
        headers.insert(CDN_CACHE_CONTROL, fields::value(targeted.join(", ")));
    } else {
        headers.remove(CDN_CACHE_CONTROL);
    }
    headers.insert(CACHE_CONTROL, fields::value(general.join(", ")));
    headers.remove(EXPIRES);
    headers.remove(SURROGATE_CONTROL);
}

/// Keeps the response from shared caches with `private`, or from all with `no-store`.
pub(crate) fn forbid(headers: &mut HeaderMap, directive: &'static str) {
    let mut general = without(headers, CACHE_CONTROL, &["public", "s-maxage", "must-understand", directive]);
    general.push(directive.to_owned());
    headers.insert(CACHE_CONTROL, fields::value(general.join(", ")));
    headers.remove(CDN_CACHE_CONTROL);
    headers.remove(SURROGATE_CONTROL);
}

/// The members of a field, less the directives with these names.
fn without(headers: &HeaderMap, field: HeaderName, names: &[&str]) -> Vec<String> {
    let is_named = |member: &str| {
        let name = member.split('=').next().unwrap_or_default().trim();
        names.iter().any(|unwanted| name.eq_ignore_ascii_case(unwanted))
    };
    fields::list(headers, field).filter(|member| !is_named(member)).map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers::parse;

    #[test]
    fn browsers_and_caches_each_keep_their_own_directives() {
        let cases = [
            ("", "max-age=2", ""),
            (
                "cache-control: Max-Age=99, no-transform, stale-if-error=9, x=\"a,b\"",
                "no-transform, x=\"a,b\", max-age=2",
                "",
            ),
            ("cache-control: max-age=0, s-maxage=99", "max-age=0, s-maxage=2", ""),
            ("cache-control: max-age=99\ncdn-cache-control: max-age=99", "max-age=2", ""),
            (
                "cache-control: private, no-store\ncdn-cache-control: max-age=99",
                "private, no-store, max-age=2",
                "max-age=2",
            ),
            ("cache-control: max-age=99\ncdn-cache-control: no-store", "max-age=2", "no-store, max-age=2"),
            ("cdn-cache-control: max-age=99, no-transform", "max-age=2", "no-transform, max-age=2"),
            ("expires: 0\ncdn-cache-control: max-age=99", "max-age=0", "max-age=2"),
        ];
        for (given, general, targeted) in cases {
            let mut headers = parse(given);
            limit_lifetime(&mut headers, Duration::from_secs(2));
            assert_eq!(
                [CACHE_CONTROL, CDN_CACHE_CONTROL].map(|name| fields::joined(&headers, name)),
                [general, targeted]
            );
        }
    }
}
