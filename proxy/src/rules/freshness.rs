//! How old a response is, and until when it may be used.

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};
use riffle_net::fields;

use super::directives::{Directives, FOREVER, seconds};
use super::headers::PRECISE_AGE;
use super::storability::is_heuristically_cacheable;
use crate::config;
use crate::model::{Freshness, Leeway, Role};

/// A live segment's URL may be used again when the stream restarts, so it is not trusted for long.
const LIVE_SEGMENT_TTL: Duration = Duration::from_secs(60);
/// However long the origin asks for: what is missing now often exists a moment later.
const MAX_ERROR_TTL: Duration = Duration::from_secs(10);
const MAX_HEURISTIC_TTL: Duration = Duration::from_secs(86_400);

/// What may be done with a stored response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Serve,
    ServeAndRevalidate,
    Stale,
    /// It is fresh, but not enough for this request.
    Unwanted,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Trouble {
    Unreachable,
    ServerError,
}

/// RFC 9111, 4.2.3. An `Age` that cannot be trusted makes the response stale.
pub(crate) fn born(headers: &HeaderMap, requested: SystemTime, received: SystemTime) -> SystemTime {
    let stated = match headers.get_all(AGE).iter().count() {
        0 => Duration::ZERO,
        1 => fields::list(headers, AGE).next().and_then(seconds).unwrap_or(FOREVER),
        _ => FOREVER,
    };
    let precise = fields::text(headers, PRECISE_AGE).and_then(|ms| ms.parse().ok()).map(Duration::from_millis);
    let by_age = requested - stated.max(precise.unwrap_or_default().min(FOREVER));
    // A date names a whole second, and may have been written at the end of it.
    let by_date = fields::date(headers, DATE).map_or(received, |date| date + Duration::from_secs(1));
    by_age.min(by_date).max(SystemTime::UNIX_EPOCH)
}

impl Freshness {
    pub(crate) fn new(
        status: StatusCode,
        headers: &HeaderMap,
        role: &Role,
        born: SystemTime,
        defaults: &config::Cache,
    ) -> Self {
        let directives = Directives::of_response(headers);
        let date = fields::date(headers, DATE).unwrap_or(born);
        let expires = (headers.contains_key(EXPIRES) && !directives.targeted).then(|| {
            let single = fields::date(headers, EXPIRES).filter(|_| headers.get_all(EXPIRES).iter().count() == 1);
            single.and_then(|expires| expires.duration_since(date).ok()).unwrap_or_default()
        });
        let implied = || match role {
            Role::Segment { live: true, .. } if status == StatusCode::OK => {
                Some(LIVE_SEGMENT_TTL.min(defaults.segment_ttl))
            }
            Role::Segment { .. } if status == StatusCode::OK => Some(defaults.segment_ttl),
            Role::Manifest { update_period, .. } => Some(update_period.unwrap_or(defaults.manifest_ttl)),
            _ if is_heuristically_cacheable(status) || directives.public => {
                Some((date.duration_since(fields::date(headers, LAST_MODIFIED)?).ok()? / 10).min(MAX_HEURISTIC_TTL))
            }
            _ => None,
        };
        let stated = directives.s_maxage.or(directives.max_age).or(expires);

        let ceiling = match role.update_period() {
            _ if directives.no_cache => Some(Duration::ZERO),
            // A player comes back once a period. A copy as old as that would leave it a whole period behind.
            Some(period) => Some(period / 2),
            None => (status.as_u16() >= 400).then_some(MAX_ERROR_TTL),
        };
        let strict = directives.must_revalidate || directives.proxy_revalidate || directives.s_maxage.is_some();
        let if_unreachable = directives.stale_if_error.unwrap_or(defaults.stale_if_error);
        let leeway = (!strict && ceiling.is_none()).then(|| Leeway {
            while_revalidating: directives.stale_while_revalidate.unwrap_or_default(),
            if_unreachable,
            if_server_error: if role.is_known_segment() {
                if_unreachable
            } else {
                directives.stale_if_error.unwrap_or_default()
            },
        });
        let lifetime = stated.or_else(implied).unwrap_or_default().min(ceiling.unwrap_or(FOREVER));
        Self { born, lifetime, is_stated: stated.is_some(), leeway, immutable: role.is_known_segment() }
    }

    /// After `lifetime` it is served again only once it has been revalidated, or in place of an error.
    pub(super) fn shorten(&mut self, lifetime: Duration) {
        self.lifetime = self.lifetime.min(lifetime);
        self.leeway.iter_mut().for_each(|leeway| leeway.while_revalidating = Duration::ZERO);
    }

    pub(crate) fn age(&self, now: SystemTime) -> Duration {
        now.duration_since(self.born).unwrap_or_default()
    }

    /// The `ttl` of `Cache-Status`, in whole seconds; below zero once it is stale.
    pub(crate) fn ttl_at(&self, age: Duration) -> i64 {
        self.lifetime.as_secs() as i64 - age.as_secs() as i64
    }

    pub(crate) fn is_fresh(&self, now: SystemTime) -> bool {
        self.age(now) < self.lifetime
    }

    pub(crate) fn judge(&self, request: &Directives, now: SystemTime) -> Verdict {
        let age = self.age(now);
        let too_old = request.no_cache
            || request.max_age.is_some_and(|limit| age >= limit)
            || request.min_fresh.is_some_and(|margin| age + margin > self.lifetime);
        let wanted = self.immutable || !too_old;
        match &self.leeway {
            _ if age < self.lifetime && wanted => Verdict::Serve,
            _ if age < self.lifetime => Verdict::Unwanted,
            Some(leeway) if wanted && age < self.lifetime + leeway.while_revalidating => Verdict::ServeAndRevalidate,
            Some(_) if wanted && age < self.lifetime + request.max_stale.unwrap_or_default() => Verdict::Serve,
            _ => Verdict::Stale,
        }
    }

    /// Whether it may be served in place of an upstream's failure.
    pub(crate) fn may_stand_in(&self, trouble: Trouble, request: &Directives, now: SystemTime) -> bool {
        self.leeway.as_ref().is_some_and(|leeway| {
            let allowed = match trouble {
                Trouble::Unreachable => leeway.if_unreachable,
                Trouble::ServerError => leeway.if_server_error,
            };
            self.age(now) < self.lifetime + allowed.max(request.stale_if_error.unwrap_or_default())
        })
    }

    /// Whether the origin allows a use of it without revalidation, now or later.
    pub(super) fn has_a_use(&self, now: SystemTime) -> bool {
        let extra = self.leeway.as_ref().map(|leeway| leeway.while_revalidating.max(leeway.if_server_error));
        self.age(now) < self.lifetime + extra.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use riffle_dash::{Bitrate, Part, SegmentIdentity, TitleId};

    use super::*;
    use crate::rules::headers::parse;

    const DATE_LINE: &str = "date: Thu, 01 Jan 1970 10:00:00 GMT";

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(36_000 + seconds)
    }

    fn freshness(status: u16, headers: &str, role: &Role) -> Freshness {
        let headers = parse(&format!("{DATE_LINE}\n{headers}"));
        Freshness::new(
            status.try_into().unwrap(),
            &headers,
            role,
            born(&headers, at(0), at(0)),
            &config::Cache::default(),
        )
    }

    #[test]
    fn lifetimes() {
        let identity = SegmentIdentity::video(TitleId(1), Bitrate(1), Part::Media(1), Duration::ZERO);
        let segment = |live| Role::Segment { identity, live, expires: None };
        let manifest =
            |period: Option<u64>| Role::Manifest { title: TitleId(1), update_period: period.map(Duration::from_secs) };
        let cases = [
            (200, "", Role::Plain, 0),
            (200, "cache-control: MAX-AGE=\"9\", x=\"max-age=1\"", Role::Plain, 9),
            (200, "cache-control: max-age=9\ncache-control: s-maxage=20", Role::Plain, 20),
            (200, "cache-control: max-age=9, max-age=5", Role::Plain, 5),
            (200, "cache-control: max-age=9, no-cache", Role::Plain, 0),
            (200, "cache-control: max-age=99999999999999999999", Role::Plain, 1 << 31),
            (200, "expires: Thu, 01 Jan 1970 10:01:00 GMT", Role::Plain, 60),
            (200, "expires: 0", segment(false), 0),
            (200, "cdn-cache-control: max-age=7\ncache-control: no-cache", Role::Plain, 7),
            (200, "cdn-cache-control: public\nexpires: Thu, 01 Jan 1970 10:01:00 GMT", Role::Plain, 0),
            (200, "cdn-cache-control: max-age=7,,\ncache-control: max-age=3", Role::Plain, 3),
            (200, "last-modified: Thu, 01 Jan 1970 09:00:00 GMT", Role::Plain, 360),
            (302, "last-modified: Thu, 01 Jan 1970 09:00:00 GMT", Role::Plain, 0),
            (404, "cache-control: max-age=3600", Role::Plain, 10),
            (200, "", segment(false), 3600),
            (200, "", segment(true), 60),
            (200, "", Role::Claimed(identity), 0),
            (200, "", manifest(None), 10),
            (200, "cache-control: max-age=3600", manifest(Some(4)), 2),
        ];
        for (status, headers, role, expected) in cases {
            assert_eq!(freshness(status, headers, &role).lifetime.as_secs(), expected, "{status} {headers:?} {role:?}");
        }
    }

    #[test]
    fn verdicts_over_time() {
        let cases = [
            ("max-age=10\nage: 4", "", 5, Verdict::Serve),
            ("max-age=10\nage: 4", "", 6, Verdict::Stale),
            ("max-age=10\nage: soon", "", 0, Verdict::Stale),
            ("max-age=10, stale-while-revalidate=5", "", 14, Verdict::ServeAndRevalidate),
            ("max-age=10, stale-while-revalidate=5", "", 15, Verdict::Stale),
            ("max-age=10, stale-while-revalidate=5, must-revalidate", "max-stale", 11, Verdict::Stale),
            ("max-age=10", "max-stale=5", 14, Verdict::Serve),
            ("max-age=10", "max-age=3", 4, Verdict::Unwanted),
            ("max-age=10", "min-fresh=7", 4, Verdict::Unwanted),
        ];
        for (response, request, now, expected) in cases {
            let request = Directives::of_request(&parse(&format!("cache-control: {request}")));
            let stored = freshness(200, &format!("cache-control: {response}"), &Role::Plain);
            assert_eq!(stored.judge(&request, at(now)), expected, "{response} {request:?}");
        }
    }
}
