//! A request's header fields, left where they were read.
//!
//! A browser sends some fifteen fields, and a hit depends on two or three. So the fields are only indexed as they
//! arrive, and a `HeaderMap` is built for those requests that go upstream.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

/// The fields that are looked for in every request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    AcceptEncoding,
    Authorization,
    /// `Cache-Control` and `Pragma`.
    CacheDirectives,
    CdnLoop,
    /// Any of the `CMCD-*` fields.
    Cmcd,
    /// Any of the `If-*` fields that make a request conditional.
    Condition,
    Connection,
    Cookie,
    /// `Forwarded`, `X-Forwarded-For` and `X-Forwarded-Proto`.
    Forwarded,
    /// `Content-Length`, `Expect`, `Transfer-Encoding` and `Upgrade`: more than a header may follow.
    Framing,
    Host,
    Origin,
    Range,
    RiffleHops,
    RifflePeer,
    RiffleSegment,
    RiffleViewings,
    UserAgent,
    Via,
    Other,
}

#[derive(Default)]
pub(crate) struct Fields {
    text: Bytes,
    lines: Vec<Line>,
    /// A bit for each [`Field`] that has a line, so that looking for an absent one costs nothing.
    present: u32,
}

/// Where a field's name and value are in the text.
struct Line {
    field: Field,
    name: Range<u32>,
    value: Range<u32>,
}

impl Field {
    fn named(name: &[u8]) -> Self {
        let among = |known: &[(&str, Self)]| {
            known.iter().find(|(own, _)| name.eq_ignore_ascii_case(own.as_bytes())).map_or(Self::Other, |it| it.1)
        };
        match name.first().map(u8::to_ascii_lowercase) {
            Some(b'a') => among(&[("accept-encoding", Self::AcceptEncoding), ("authorization", Self::Authorization)]),
            Some(b'c') if name.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"cmcd-")) => Self::Cmcd,
            Some(b'c') => among(&[
                ("cache-control", Self::CacheDirectives),
                ("cdn-loop", Self::CdnLoop),
                ("connection", Self::Connection),
                ("content-length", Self::Framing),
                ("cookie", Self::Cookie),
            ]),
            Some(b'e') => among(&[("expect", Self::Framing)]),
            Some(b'f') => among(&[("forwarded", Self::Forwarded)]),
            Some(b'h') => among(&[("host", Self::Host)]),
            Some(b'i') => among(&[
                ("if-match", Self::Condition),
                ("if-modified-since", Self::Condition),
                ("if-none-match", Self::Condition),
                ("if-range", Self::Condition),
                ("if-unmodified-since", Self::Condition),
            ]),
            Some(b'o') => among(&[("origin", Self::Origin)]),
            Some(b'p') => among(&[("pragma", Self::CacheDirectives)]),
            Some(b'r') => among(&[
                ("range", Self::Range),
                ("riffle-hops", Self::RiffleHops),
                ("riffle-peer", Self::RifflePeer),
                ("riffle-segment", Self::RiffleSegment),
                ("riffle-viewings", Self::RiffleViewings),
            ]),
            Some(b't') => among(&[("transfer-encoding", Self::Framing)]),
            Some(b'u') => among(&[("upgrade", Self::Framing), ("user-agent", Self::UserAgent)]),
            Some(b'v') => among(&[("via", Self::Via)]),
            Some(b'x') => among(&[("x-forwarded-for", Self::Forwarded), ("x-forwarded-proto", Self::Forwarded)]),
            _ => Self::Other,
        }
    }

    const fn bit(self) -> u32 {
        1 << self as u32
    }
}

impl Fields {
    /// Indexes the names and values that a parser has found in `text`, which they are slices of.
    pub(crate) fn within<'a>(text: &Bytes, lines: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let place = |part: &[u8]| {
            // An empty value need not point into the text.
            let start = if part.is_empty() { 0 } else { (part.as_ptr().addr() - text.as_ptr().addr()) as u32 };
            start..start + part.len() as u32
        };
        let lines =
            lines.map(|(name, value)| Line { field: Field::named(name), name: place(name), value: place(value) });
        Self::new(text.clone(), lines.collect())
    }

    pub(crate) fn copied_from(headers: &HeaderMap) -> Self {
        let mut text = Vec::with_capacity(headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum());
        let mut append = |part: &[u8]| {
            text.extend_from_slice(part);
            (text.len() - part.len()) as u32..text.len() as u32
        };
        let mut lines = Vec::with_capacity(headers.len());
        for (name, value) in headers {
            lines.push(Line {
                field: Field::named(name.as_ref()),
                name: append(name.as_ref()),
                value: append(value.as_ref()),
            });
        }
        Self::new(text.into(), lines)
    }

    fn new(text: Bytes, lines: Vec<Line>) -> Self {
        let present = lines.iter().fold(0, |present, line| present | line.field.bit());
        Self { text, lines, present }
    }

    pub(crate) fn has(&self, field: Field) -> bool {
        self.present & field.bit() != 0
    }

    /// The value of each of a field's lines.
    pub(crate) fn values(&self, field: Field) -> impl Iterator<Item = &[u8]> {
        self.lines_of(field).map(|line| self.part(&line.value))
    }

    /// The value of a field's first line, if it is text.
    pub(crate) fn text(&self, field: Field) -> Option<&str> {
        str::from_utf8(self.values(field).next()?).ok().filter(|value| value.is_ascii())
    }

    /// The bytes of all names and values.
    pub(crate) fn size(&self) -> usize {
        self.lines.iter().map(|line| line.name.len() + line.value.len()).sum()
    }

    /// A map of one field, for the rules that read maps.
    pub(crate) fn only(&self, field: Field) -> HeaderMap {
        self.lines_of(field).filter_map(|line| self.pair(line)).collect()
    }

    pub(crate) fn to_map(&self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(self.lines.len());
        for (name, value) in self.lines.iter().filter_map(|line| self.pair(line)) {
            map.append(name, value);
        }
        map
    }

    /// Drops the fields that `Connection` names, as they were meant for this hop alone (RFC 9110, 7.6.1).
    pub(crate) fn remove_nominated(&mut self) {
        if self.values(Field::Connection).all(|value| value.eq_ignore_ascii_case(b"keep-alive")) {
            return;
        }
        let lines = std::mem::take(&mut self.lines);
        let connection = lines.iter().filter(|line| line.field == Field::Connection);
        let nominated: Vec<_> =
            connection.flat_map(|line| self.part(&line.value).split(|byte| *byte == b',')).collect();
        let stays = |line: &Line| {
            line.field == Field::Host
                || !nominated.iter().any(|name| name.trim_ascii().eq_ignore_ascii_case(self.part(&line.name)))
        };
        *self = Self::new(self.text.clone(), lines.into_iter().filter(stays).collect());
    }

    fn lines_of(&self, field: Field) -> impl Iterator<Item = &Line> {
        let lines = if self.has(field) { &self.lines[..] } else { &[] };
        lines.iter().filter(move |line| line.field == field)
    }

    fn pair(&self, line: &Line) -> Option<(HeaderName, HeaderValue)> {
        let value = self.text.slice(line.value.start as usize..line.value.end as usize);
        Some((HeaderName::from_bytes(self.part(&line.name)).ok()?, HeaderValue::from_maybe_shared(value).ok()?))
    }

    fn part(&self, place: &Range<u32>) -> &[u8] {
        &self.text[place.start as usize..place.end as usize]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use riffle_dash::{Hops, SegmentIdentity};
    use riffle_placement::cache::PeerHop;
    use riffle_placement::steady::Viewings;

    use super::*;

    fn parsed(lines: &str) -> Fields {
        let text = Bytes::from(format!("{lines}\r\n"));
        let mut found = [httparse::EMPTY_HEADER; 16];
        let (_, found) = httparse::parse_headers(&text, &mut found).unwrap().unwrap();
        Fields::within(&text, found.iter().map(|line| (line.name.as_bytes(), line.value)))
    }

    #[test]
    fn the_headers_between_proxies_are_known_by_their_own_names() {
        let named = [Hops::HEADER, PeerHop::HEADER, SegmentIdentity::HEADER, Viewings::HEADER]
            .map(|name| Field::named(name.as_bytes()));
        assert_eq!(named, [Field::RiffleHops, Field::RifflePeer, Field::RiffleSegment, Field::RiffleViewings]);
        let conditions = riffle_net::conditional::HEADERS.map(|name| Field::named(name.as_ref()));
        assert!(conditions.iter().all(|field| matches!(field, Field::Condition | Field::Range)));
    }

    #[test]
    fn what_connection_names_is_gone_for_every_reader() {
        let mut fields = parsed("Host: a\r\nRange: bytes=0-\r\nX: 1\r\nY: 2\r\nConnection: RANGE , x,host\r\n");
        fields.remove_nominated();
        assert!(!fields.has(Field::Range));
        assert_eq!(Vec::from_iter(fields.to_map().keys()), ["host", "y", "connection"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn fields_read_as_a_header_map_does(
            lines in prop::collection::vec(("(?i-u)host|origin|range|via|vias|o|cookie", "([!-~]{1,9})?"), 0..16),
        ) {
            let map: HeaderMap = lines.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            let text: String = lines.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
            for fields in [parsed(&text), Fields::copied_from(&map)] {
                prop_assert_eq!(&fields.to_map(), &map);
                for (field, name) in [(Field::Host, "host"), (Field::Origin, "origin"), (Field::Via, "via")] {
                    prop_assert!(fields.values(field).eq(map.get_all(name).iter().map(HeaderValue::as_bytes)));
                    prop_assert_eq!(fields.has(field), map.contains_key(name));
                }
            }
        }
    }
}
