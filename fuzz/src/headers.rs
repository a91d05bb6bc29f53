//! Header fields.

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use riffle_dash::cache_status::Source;
use riffle_dash::cmcd::ServerHints;
use riffle_dash::{Hops, SegmentIdentity};
use riffle_net::conditional::{self, Selection};
use riffle_placement::steady::{CacheDigest, Viewings};

/// Lines of `name: value`, which stand for the request's fields and for the response's.
pub(crate) fn range(input: &[u8]) {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
    };
    let fields: HeaderMap = input.split(|byte| *byte == b'\n').take(100).filter_map(field).collect();
    if let Some((range, Some(size))) = conditional::content_range(&fields) {
        assert!(range.end() <= size);
    }
    for size in [None, Some(0), Some(1), Some(1000), Some(u64::MAX)] {
        let (selection, mut response) = (Selection::of(&Method::GET, &fields, &fields, size), fields.clone());
        selection.apply(&mut response, size);
        if let Selection::Part(range) = selection {
            assert!(Some(range.end()) <= size);
        }
    }
}

/// What is read must be written so that it reads the same.
pub(crate) fn signalling(input: &[u8]) {
    macro_rules! round_trip {
        ($text:expr, $($kind:ty),*) => {$(
            if let Some(written) = <$kind>::from_header($text).map(|read| read.to_header()) {
                assert_eq!(<$kind>::from_header(&written).map(|again| again.to_header()), Some(written));
            }
        )*};
    }
    let text = String::from_utf8_lossy(input);
    round_trip!(&text, Hops, SegmentIdentity, CacheDigest, Viewings);
    Hops::from_header(&text).map(|hops| hops.through(riffle_dash::ByteSize(u64::MAX)).to_header());
    SegmentIdentity::from_cmcd(&text).map(|claim| (claim.to_header(), claim.bitrate.bytes_in(claim.duration)));
    ServerHints::parse(&text).entry("a");
    Source::of_headers(|_| text.to_string()).name();
}
