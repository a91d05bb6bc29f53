//! Making a head, and telling whether it still holds or is of the same version as another.

use std::time::{Duration, SystemTime};

use http::header::{CONTENT_LENGTH, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use riffle_net::fields;

use super::variant::Selector;
use crate::config;
use crate::model::{Freshness, Head, Role};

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
        let (variant, notes) = Default::default();
        Self { status, headers, variant, slice: None, role, freshness, checked: born, notes, prefetch: None }
    }

    /// The same response in another role, with the lifetime that goes with that.
    pub(crate) fn with_role(&self, role: Role, defaults: &config::Cache) -> Self {
        let freshness = Freshness::new(self.status, &self.headers, &role, self.freshness.born, defaults);
        let mut head = Self { role, freshness, ..self.clone() };
        head.recheck_after(self.notes.recheck_after);
        head
    }

    /// Shortens its life to `limit`, if there is one.
    pub(crate) fn recheck_after(&mut self, limit: Option<Duration>) {
        if let Some(limit) = limit.into_iter().chain(self.notes.recheck_after).min() {
            self.notes.recheck_after = Some(limit);
            self.freshness.shorten(limit);
        }
    }

    pub(crate) fn suits(&self, request: &impl Selector) -> bool {
        self.variant.suits(request, &self.headers)
    }

    pub(crate) fn has_validator(&self) -> bool {
        self.headers.contains_key(ETAG) || self.headers.contains_key(LAST_MODIFIED)
    }

    /// The request headers that ask whether this response still holds.
    pub(crate) fn validators(&self) -> Vec<(HeaderName, HeaderValue)> {
        // Some servers compare tags as text, so they get the one that they gave.
        let as_given = |tag: &HeaderValue| match tag.to_str() {
            Ok(weak) if self.notes.weakened => fields::value(weak.trim_start_matches("W/")),
            _ => tag.clone(),
        };
        let tag = self.headers.get(ETAG).map(|tag| (IF_NONE_MATCH, as_given(tag)));
        let date = self.headers.get(LAST_MODIFIED).filter(|_| !self.may_change_unseen());
        tag.into_iter().chain(date.map(|date| (IF_MODIFIED_SINCE, date.clone()))).collect()
    }

    /// Packagers write to a file several times in the one second that `Last-Modified` names.
    fn may_change_unseen(&self) -> bool {
        let is_packaged = self.role.is_known_segment() || self.role.is_manifest() || self.notes.recheck_after.is_some();
        let dates = fields::date(&self.headers, LAST_MODIFIED).zip(fields::date(&self.headers, DATE));
        is_packaged && dates.is_some_and(|(modified, date)| modified >= date)
    }

    /// What proves that two slices are of the same bytes: a strong tag, or else the time of the last change.
    pub(crate) fn version(&self) -> Option<&HeaderValue> {
        strong_tag(&self.headers).or(self.headers.get(LAST_MODIFIED))
    }

    /// Whether nothing shows that the two are of different bytes.
    pub(crate) fn is_same_version(&self, other: &Self) -> bool {
        let sizes = self.headers.get(CONTENT_LENGTH).zip(other.headers.get(CONTENT_LENGTH));
        self.version() == other.version()
            && self.headers.get(ETAG) == other.headers.get(ETAG)
            && sizes.is_none_or(|(ours, theirs)| ours == theirs)
    }

    /// Whether a 304 with these headers is about another version (RFC 9111, 4.3.4). A slice must not take on another
    /// version's date, by which it would be joined to that version's slices.
    pub(crate) fn is_contradicted_by(&self, not_modified: &HeaderMap) -> bool {
        let tag = |headers| fields::text(headers, ETAG).map(|tag| tag.trim_start_matches("W/"));
        let dates = self.headers.get(LAST_MODIFIED).zip(not_modified.get(LAST_MODIFIED));
        let is_known_by_date =
            strong_tag(&self.headers).is_none() && (self.slice.is_some() || self.role.is_known_segment());
        tag(&self.headers).zip(tag(not_modified)).is_some_and(|(ours, theirs)| ours != theirs)
            || is_known_by_date && dates.is_some_and(|(ours, theirs)| ours != theirs)
    }
}

fn strong_tag(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
}
