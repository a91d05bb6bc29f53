//! Conditional and range requests (RFC 9110, sections 13 and 14).

use http::header::{
    CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, DATE, ETAG, IF_MATCH,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, Method, StatusCode};
use riffle_dash::ByteRange;

use crate::fields;

/// The request headers that [`Selection::of`] answers.
pub const HEADERS: [HeaderName; 6] = [IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE];

/// The one range in a `Range` header. A header with several, or a malformed one, is ignored, as the standard allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeRequest {
    /// `first-last`, or `first-` with [`ByteRange::OPEN_END`].
    Span(ByteRange),
    /// The last bytes of the body, by their number.
    Suffix(u64),
}

impl RangeRequest {
    /// The range that a request asks for, if any.
    pub fn of(request: &HeaderMap) -> Option<Self> {
        Self::parse(fields::text(request, RANGE)?)
    }

    /// Reads the value of a `Range` header.
    pub fn parse(value: &str) -> Option<Self> {
        let (unit, range) = value.split_once('=')?;
        if !unit.trim().eq_ignore_ascii_case("bytes") {
            return None;
        }
        let (first, last) = range.trim().split_once('-')?;
        let number = |digits: &str| {
            let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            valid.then(|| digits.parse().unwrap_or(u64::MAX).min(ByteRange::OPEN_END))
        };
        match (first, last) {
            ("", last) => number(last).map(Self::Suffix),
            (first, "") => ByteRange::new(number(first)?, ByteRange::OPEN_END).map(Self::Span),
            (first, last) => ByteRange::new(number(first)?, number(last)?).map(Self::Span),
        }
    }

    /// The bytes that this range selects in a body of `size`; `None` if there are none.
    pub fn within(self, size: u64) -> Option<ByteRange> {
        let last = size.checked_sub(1)?;
        match self {
            Self::Span(range) => ByteRange::new(range.first(), range.last().min(last)),
            Self::Suffix(length) => ByteRange::new(size.saturating_sub(length), last),
        }
    }
}

/// The range and the complete size that a `Content-Range` gives.
pub fn content_range(response: &HeaderMap) -> Option<(ByteRange, Option<u64>)> {
    let (range, size) = fields::text(response, CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
    let range = ByteRange::parse(range).filter(|range| range.last() != ByteRange::OPEN_END)?;
    let size = if size == "*" { None } else { Some(size.parse().ok().filter(|size| *size >= range.end())?) };
    Some((range, size))
}

/// How to answer a `GET` or `HEAD` for which a plain 200 is at hand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    /// The whole body: 200.
    Whole,
    /// One range of the body: 206.
    Part(ByteRange),
    /// The client's copy is current: 304.
    NotModified,
    /// A precondition does not hold: 412.
    PreconditionFailed,
    /// The range lies outside the body: 416.
    Unsatisfiable,
}

impl Selection {
    /// Weighs the request's conditions and range against the response's validators. A body of unknown size is
    /// answered whole.
    pub fn of(method: &Method, request: &HeaderMap, response: &HeaderMap, size: Option<u64>) -> Self {
        let etag = || fields::text(response, ETAG);
        let modified = || fields::date(response, LAST_MODIFIED);
        let failed = if request.contains_key(IF_MATCH) {
            !fields::list(request, IF_MATCH).any(|tag| tag == "*" || is_strong_match(tag, etag()))
        } else {
            lone_date(request, IF_UNMODIFIED_SINCE).is_some_and(|since| modified() > Some(since))
        };
        if failed {
            return Self::PreconditionFailed;
        }
        let unchanged = if request.contains_key(IF_NONE_MATCH) {
            fields::list(request, IF_NONE_MATCH).any(|tag| tag == "*" || Some(opaque(tag)) == etag().map(opaque))
        } else {
            let last_change = || modified().or_else(|| fields::date(response, DATE));
            lone_date(request, IF_MODIFIED_SINCE).is_some_and(|since| last_change().is_some_and(|at| at <= since))
        };
        if unchanged {
            return Self::NotModified;
        }

        if method != Method::GET {
            return Self::Whole;
        }
        let Some((range, size)) = RangeRequest::of(request).zip(size) else {
            return Self::Whole;
        };
        // A file may change again within the second of its last change, so that date proves nothing (RFC 9110, 8.8.2.2).
        let is_settled = |modified| fields::date(response, DATE).is_none_or(|date| date > modified);
        let same_version = !request.contains_key(IF_RANGE)
            || fields::text(request, IF_RANGE).is_some_and(|tag| is_strong_match(tag, etag()))
            || fields::date(request, IF_RANGE).is_some_and(|date| Some(date) == modified() && is_settled(date));
        if same_version { range.within(size).map_or(Self::Unsatisfiable, Self::Part) } else { Self::Whole }
    }

    /// Turns the headers of the plain 200 into those of this answer, and returns its status. A part may be of a body
    /// whose size is not known yet.
    pub fn apply(self, headers: &mut HeaderMap, size: Option<u64>) -> StatusCode {
        let size = size.map_or("*".to_owned(), |size| size.to_string());
        let (status, content_range) = match self {
            Self::Whole => return StatusCode::OK,
            Self::Part(range) => {
                headers.insert(CONTENT_RANGE, fields::value(format!("bytes {range}/{size}")));
                headers.insert(CONTENT_LENGTH, range.size().into());
                return StatusCode::PARTIAL_CONTENT;
            }
            Self::NotModified => (StatusCode::NOT_MODIFIED, None),
            Self::PreconditionFailed => (StatusCode::PRECONDITION_FAILED, None),
            Self::Unsatisfiable => (StatusCode::RANGE_NOT_SATISFIABLE, Some(format!("bytes */{size}"))),
        };
        for name in [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE] {
            headers.remove(name);
        }
        headers.extend(content_range.map(|range| (CONTENT_RANGE, fields::value(range))));
        if status != StatusCode::NOT_MODIFIED {
            // The error is about this request; a cache below must not keep it for the resource's lifetime.
            headers.insert(http::header::CACHE_CONTROL, fields::value("no-store"));
            headers.remove("cdn-cache-control");
        }
        status
    }
}

/// A condition with several dates is ignored (RFC 9110, 13.1.3 and 13.1.4).
fn lone_date(request: &HeaderMap, name: HeaderName) -> Option<std::time::SystemTime> {
    if request.get_all(&name).iter().count() == 1 { fields::date(request, name) } else { None }
}

fn is_strong_match(tag: &str, etag: Option<&str>) -> bool {
    !tag.starts_with("W/") && Some(tag) == etag
}

fn opaque(tag: &str) -> &str {
    tag.strip_prefix("W/").unwrap_or(tag)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const MODIFIED: &str = "Tue, 02 Jan 2024 00:00:00 GMT";
    const EARLIER: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

    fn select(request: &[(&str, &str)], size: u64) -> Selection {
        let map = |pairs: &[(&str, &str)]| pairs.iter().map(|(n, v)| (n.parse().unwrap(), fields::value(*v))).collect();
        Selection::of(&Method::GET, &map(request), &map(&[("etag", "\"a\""), ("last-modified", MODIFIED)]), Some(size))
    }

    #[test]
    fn follows_the_order_of_rfc_9110() {
        let part = |first, last| Selection::Part(ByteRange::new(first, last).unwrap());
        let cases: &[(&[(&str, &str)], Selection)] = &[
            (&[("if-none-match", "\"b\", W/\"a\""), ("range", "bytes=0-1")], Selection::NotModified),
            (&[("if-none-match", "\"b\""), ("if-modified-since", MODIFIED)], Selection::Whole),
            (&[("if-modified-since", MODIFIED)], Selection::NotModified),
            (&[("if-modified-since", EARLIER)], Selection::Whole),
            (&[("if-match", "W/\"a\"")], Selection::PreconditionFailed),
            (&[("if-match", "*"), ("if-unmodified-since", EARLIER)], Selection::Whole),
            (&[("if-unmodified-since", EARLIER)], Selection::PreconditionFailed),
            (&[("range", "bytes=2-"), ("if-range", "\"a\"")], part(2, 9)),
            (&[("range", "bytes=2-"), ("if-range", MODIFIED)], part(2, 9)),
            (&[("range", "bytes=2-"), ("if-range", "W/\"a\"")], Selection::Whole),
            (&[("range", "bytes=20-"), ("if-range", EARLIER)], Selection::Whole),
            (&[("range", "bytes=0-99999999999999999999999")], part(0, 9)),
            (&[("range", "bytes=0-1,4-5")], Selection::Whole),
            (&[("range", "bytes=+1-2")], Selection::Whole),
            (&[("range", "lines=1-2")], Selection::Whole),
        ];
        for (request, expected) in cases {
            assert_eq!(select(request, 10), *expected, "{request:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_range_selects_the_offsets_that_it_names(size in 0..12u64, first in 0..14u64, extra in 0..14u64) {
            let forms = [
                (format!("bytes={first}-{}", first + extra), first..first + extra + 1),
                (format!("bytes={first}-"), first..u64::MAX),
                (format!("bytes=-{extra}"), size.saturating_sub(extra)..u64::MAX),
            ];
            for (header, named) in forms {
                let offsets: Vec<_> = (0..size).filter(|at| named.contains(at)).collect();
                let expected = offsets.first().and_then(|first| ByteRange::sized(*first, offsets.len() as u64));
                prop_assert_eq!(select(&[("range", &header)], size), expected.map_or(Selection::Unsatisfiable, Selection::Part));
            }
        }
    }
}
