//! A response without its body, in the form in which it is stored and shared.

use std::time::SystemTime;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use riffle_dash::ByteRange;
use riffle_net::fields;

use super::{Freshness, Role};
use crate::config;

/// What a header takes in a map, beyond its text.
const HEADER_OVERHEAD: usize = 160;

#[derive(Clone, Debug)]
pub(crate) struct Head {
    /// 200 for a slice too: the headers describe the whole resource.
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) variant: Variant,
    pub(crate) slice: Option<Slice>,
    pub(crate) role: Role,
    pub(crate) freshness: Freshness,
}

/// The part of a resource that a body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slice {
    /// The range that was asked for, which may run past the end.
    pub(crate) range: ByteRange,
    pub(crate) total: u64,
}

/// The request headers that `Vary` names, as the request that got this response had them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Variant(pub(crate) Vec<(HeaderName, Option<Vec<u8>>)>);

impl Head {
    /// The head of a whole body that varies on nothing.
    pub(crate) fn new(
        status: StatusCode,
        headers: HeaderMap,
        role: Role,
        born: SystemTime,
        defaults: &config::Cache,
    ) -> Self {
        let freshness = Freshness::new(status, &headers, &role, born, defaults);
        Self { status, headers, variant: Variant::default(), slice: None, role, freshness }
    }

    pub(crate) fn range(&self) -> Option<ByteRange> {
        self.slice.map(|slice| slice.range)
    }

    /// The request headers that ask whether this response still holds.
    pub(crate) fn validators(&self) -> Vec<(HeaderName, HeaderValue)> {
        let pairs = [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)].into_iter();
        pairs.filter_map(|(from, to)| Some((to, self.headers.get(from)?.clone()))).collect()
    }

    /// What proves that two slices are of the same bytes: a strong tag, or else the time of the last change.
    pub(crate) fn version(&self) -> Option<&HeaderValue> {
        match self.headers.get(ETAG) {
            Some(tag) => Some(tag).filter(|tag| !tag.as_bytes().starts_with(b"W/")),
            None => self.headers.get(LAST_MODIFIED),
        }
    }

    pub(crate) fn is_same_version(&self, other: &Self) -> bool {
        let name =
            if self.headers.contains_key(ETAG) || other.headers.contains_key(ETAG) { ETAG } else { LAST_MODIFIED };
        self.headers.get(&name) == other.headers.get(&name)
            && self.slice.zip(other.slice).is_none_or(|(a, b)| a.total == b.total)
    }

    /// Whether a 304 with these headers is about another version (RFC 9111, 4.3.4).
    pub(crate) fn is_contradicted_by(&self, not_modified: &HeaderMap) -> bool {
        let tag = |headers| fields::text(headers, ETAG).map(|tag| tag.trim_start_matches("W/"));
        tag(&self.headers).zip(tag(not_modified)).is_some_and(|(ours, theirs)| ours != theirs)
    }

    /// Roughly the memory that it takes.
    pub(crate) fn weight(&self) -> u64 {
        let headers = self.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let variant =
            self.variant.0.iter().map(|(name, value)| name.as_str().len() + value.as_ref().map_or(0, Vec::len));
        (size_of::<Self>() + headers.chain(variant).map(|text| text + HEADER_OVERHEAD).sum::<usize>()) as u64
    }
}

impl Slice {
    /// The offset after the last byte held.
    pub(crate) fn end(self) -> u64 {
        self.range.end().min(self.total)
    }
}

impl Variant {
    pub(crate) fn of(request: &HeaderMap, response: &HeaderMap) -> Self {
        let mut names: Vec<HeaderName> = fields::list(response, VARY).flat_map(str::parse).collect();
        // Origins often compress on request and forget to say so.
        if response.contains_key(CONTENT_ENCODING) && !names.contains(&ACCEPT_ENCODING) {
            names.push(ACCEPT_ENCODING);
        }
        Self(names.into_iter().map(|name| (name.clone(), combined(request, &name))).collect())
    }

    pub(crate) fn suits(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|(name, value)| combined(request, name) == *value)
    }
}

fn combined(headers: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    let lines: Vec<_> = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
    (!lines.is_empty()).then(|| lines.join(b", ".as_slice()))
}
