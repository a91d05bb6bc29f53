//! Since when a title's files have been the ones that they are now.
//!
//! A new broadcast or a new encode often takes the names of the old one. What was stored before that has to be
//! revalidated. It is not purged, because some origins look new at every refresh.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{DATE, ETAG, LAST_MODIFIED};
use riffle_net::fields;

/// A manifest that has seemed replaced this many times in a row is made for each request.
const MAX_REPLACEMENTS: u8 = 2;
/// A manifest whose `Last-Modified` is this old was not made for the request that got it.
const CLEARLY_OLD: Duration = Duration::from_secs(10);

/// What a manifest's response says of the file behind it.
#[derive(Clone, Default)]
pub(crate) struct Stamp {
    modified: Option<SystemTime>,
    /// Whether `modified` is no more than the time of the response.
    is_now: bool,
    is_clearly_old: bool,
    tag: Option<String>,
}

#[derive(Clone, Default)]
pub(super) struct Edition {
    /// Files that the origin last vouched for before this may be of an earlier edition.
    pub(super) since: Option<SystemTime>,
    /// Whether an earlier edition has been seen.
    pub(super) is_replacement: bool,
    /// Whether another title has shown that a later edition has taken this one's names.
    pub(super) is_superseded: bool,
    stamp: Stamp,
    /// The latest `Last-Modified` before that of `stamp`.
    latest_modified: Option<SystemTime>,
    replacements_in_a_row: u8,
}

impl Stamp {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let modified = fields::date(headers, LAST_MODIFIED);
        let dates = modified.zip(fields::date(headers, DATE));
        let is_now = dates.is_none_or(|(modified, date)| modified + Duration::from_secs(1) >= date);
        let is_clearly_old = dates.is_some_and(|(modified, date)| modified + CLEARLY_OLD <= date);
        // Compression weakens a tag, and Apache adds to it.
        let tag = fields::text(headers, ETAG).map(|tag| tag.trim_start_matches("W/").replace("-gzip", ""));
        Self { modified, is_now, is_clearly_old, tag }
    }
}

impl Edition {
    /// That of a title which is seen for the first time. No file of it is older than the start of its broadcast, and an
    /// on-demand manifest is written after its files.
    pub(super) fn first(stamp: Stamp, live_since: Option<SystemTime>, seen_at: SystemTime) -> Self {
        let since = live_since.or(stamp.modified.filter(|_| !stamp.is_now)).map(|since| since.min(seen_at));
        Self { since, stamp, ..Self::default() }
    }

    pub(super) fn replace(&mut self, seen_at: SystemTime) {
        self.since = self.since.max(Some(seen_at));
        self.is_replacement = true;
    }

    /// Takes on the edition of another title that describes the same files.
    pub(super) fn join(&mut self, other: &Self) {
        self.since = self.since.max(other.since);
        self.is_replacement |= other.is_replacement;
    }

    /// When it took the place of an earlier edition, if it did.
    pub(super) fn replaced_at(&self) -> Option<SystemTime> {
        if self.is_replacement { self.since } else { None }
    }

    /// Takes in an on-demand manifest's stamp, and tells whether its file has been written anew. Encoding again with the
    /// same settings gives the same text.
    pub(super) fn restamp(&mut self, new: Stamp, is_same_text: bool) -> bool {
        let old = std::mem::replace(&mut self.stamp, new);
        let new = &self.stamp;
        let is_rewritten = match (old.modified, new.modified) {
            (Some(before), Some(after)) if !(old.is_now && new.is_now) => before != after,
            _ => is_same_text && old.tag.is_some() && new.tag.is_some() && old.tag != new.tag,
        };
        // Mirrors that take turns have old dates too, but theirs do not keep advancing.
        self.latest_modified = self.latest_modified.max(old.modified);
        let is_certain = new.is_clearly_old && new.modified > self.latest_modified;
        self.replacements_in_a_row =
            if is_rewritten && !is_certain { self.replacements_in_a_row.saturating_add(1) } else { 0 };
        is_rewritten && self.replacements_in_a_row <= MAX_REPLACEMENTS
    }

    /// The origin has said that the manifest is unchanged.
    pub(super) fn confirm(&mut self) {
        self.replacements_in_a_row = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers::parse;

    fn stamp(date: u32, modified: Option<u32>, tag: u32) -> Stamp {
        let line = |name, second| format!("{name}: Thu, 01 Jan 1970 00:00:{second:02} GMT\n");
        let modified = modified.map(|second| line("last-modified", second)).unwrap_or_default();
        Stamp::of(&parse(&format!("{}{modified}etag: \"{tag}\"", line("date", date))))
    }

    #[test]
    fn a_file_that_is_written_anew_is_told_from_a_manifest_that_is_made_on_request() {
        let changes = |stamps: [Stamp; 5]| {
            let mut edition = Edition::first(stamps[0].clone(), None, SystemTime::now());
            stamps.map(|stamp| edition.restamp(stamp, true))
        };
        let uploaded_twice =
            [(10, 1), (20, 1), (30, 30), (40, 30), (50, 45)].map(|(date, at)| stamp(date, Some(at), at));
        assert_eq!(changes(uploaded_twice), [false, false, true, false, true]);
        assert_eq!(changes([10, 20, 30, 40, 50].map(|date| stamp(date, Some(date), 0))), [false; 5]);
        assert_eq!(changes([1, 2, 3, 4, 5].map(|tag| stamp(0, None, tag))), [false, true, true, false, false]);
        assert_eq!(changes([1, 2, 3, 4, 5].map(|at| stamp(50, Some(at), at))), [false, true, true, true, true]);
        assert_eq!(changes([2, 1, 2, 1, 2].map(|at| stamp(50, Some(at), at))), [false, true, true, false, false]);
        let lagging = [10, 20, 30, 40, 50].map(|date| stamp(date, Some(date - 3), 0));
        assert_eq!(changes(lagging), [false, true, true, false, false]);
    }
}
