//! From an upstream's response to the head that is stored: what it is, whom it is for, and for how long.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use riffle_dash::ByteRange;

use super::state::Pipeline;
use super::stored::Stored;
use crate::context::Context;
use crate::filters::Findings;
use crate::model::{Answer, CacheStatus, Content, Forward, Head, Notes, Prefetch, Role, Slice, Variant};
use crate::rules::variant::{IGNORED_PARAMETERS, SITE};
use crate::rules::{self, downstream, headers, may_store, unfinished};
use crate::titles::Named;
use crate::upstream::Received;

/// What is known of a response before it comes.
pub(super) struct Description<'a> {
    pipeline: &'a Pipeline,
    context: &'a Context,
    named: Option<Named>,
    pub(super) role: Role,
    reason: Forward,
}

/// A response, worked out as far as its head.
pub(super) struct Described {
    pub(super) head: Arc<Head>,
    /// Fields for the client that caused the fetch.
    pub(super) own: HeaderMap,
    /// Why it must not be stored or shared.
    pub(super) obstacle: Option<&'static str>,
    /// Its request made it what it is, so it says nothing of what is stored for others.
    pub(super) is_personal: bool,
}

impl<'a> Description<'a> {
    pub(super) fn new(pipeline: &'a Pipeline, context: &'a Context, slice: Option<ByteRange>, reason: Forward) -> Self {
        let named = pipeline.titles.locate(context.target(), slice);
        Self { pipeline, context, role: context.role(named.as_ref()), named, reason }
    }

    /// `previous` is the stale copy that the response replaces.
    pub(super) fn of_new(
        &self,
        received: &Received,
        slice: Option<Slice>,
        findings: &Findings,
        previous: Option<&Head>,
    ) -> Described {
        let (mut shared, own) = self.split(&received.headers);
        // A cache below could not tell that a spared manifest is not the one for everyone.
        if findings.has_tokens && received.status.is_success() || findings.is_spared {
            downstream::forbid(&mut shared, "private");
        }
        let role = match &findings.manifest {
            Some((role, _)) => role.clone(),
            None if received.status == StatusCode::OK => self.checked_role(&received.headers, received.length),
            None => self.role.clone(),
        };
        let mut variant = Variant::of(self.context, &shared);
        if findings.names_site || self.named.as_ref().is_some_and(|named| named.is_by_hearsay) {
            variant.add(SITE, self.context);
        }
        if findings.is_document {
            variant.add(IGNORED_PARAMETERS, self.context);
        }
        let head = Head::new(received.status, shared, role, born(received), &self.context.settings().config.cache);
        let mut head = Head { variant, slice, checked: received.requested, notes: findings.notes, ..head };
        head.recheck_after(findings.notes.recheck_after);
        if self.context.is_subrequest {
            head.prefetch = Some(Arc::new(Prefetch::new(own.get_all(headers::CACHE_STATUS))));
        }
        // A chunked body is made on request, and its end shows that it is finished.
        if let Some(size) = received.length {
            self.note_doubts(&mut head, slice.map_or(size, |slice| slice.total), previous);
        }

        let mut described = self.finish(head, own);
        if findings.has_tokens && received.status.is_success() {
            described.obstacle = Some("token");
        } else if findings.is_spared {
            (described.obstacle, described.is_personal) = (Some("no-transform"), true);
        }
        described
    }

    /// A stored response, as a 304 has updated it.
    pub(super) fn of_unchanged(
        &self,
        received: &Received,
        findings: &Findings,
        Stored { entry, body }: &Stored,
    ) -> Described {
        let (old, (update, own)) = (&entry.head, self.split(&received.headers));
        let mut merged = old.headers.clone();
        headers::freshen(&mut merged, update);
        let is_segment = self.role.is_known_segment() && !old.role.is_manifest();
        let role = if is_segment { self.checked_role(&merged, None) } else { old.role.clone() };
        let mut variant = old.variant.revalidated(self.context, &merged);
        if findings.names_site && !variant.has(&SITE) {
            variant.add(SITE, self.context);
        }
        let recheck_after = if role.is_known_segment() { None } else { old.notes.recheck_after };
        let head = Head::new(old.status, merged, role, born(received), &self.context.settings().config.cache);
        let notes = Notes { recheck_after, encoding: None, ..old.notes };
        let mut head = Head { variant, slice: old.slice, checked: received.requested, notes, ..head };
        head.recheck_after(recheck_after.or(unfinished::recheck_if_cut(&head, body)));
        self.note_doubts(&mut head, old.slice.map_or(body.len() as u64, |slice| slice.total), None);
        self.finish(head, own)
    }

    /// The fields for every client, and those for this one: its cookies, and any that repeat its tokens.
    fn split(&self, received: &HeaderMap) -> (HeaderMap, HeaderMap) {
        let tokens = self.context.tokens();
        headers::split_shared(received, |value| tokens.are_possible() && tokens.appear_in_field(value))
    }

    fn checked_role(&self, response: &HeaderMap, size: Option<u64>) -> Role {
        let role = match &self.named {
            Some(named) if named.is_by_hearsay && response.contains_key(SET_COOKIE) => {
                Role::Claimed(named.located.identity)
            }
            _ => self.role.clone(),
        };
        role.checked_against(response, size)
    }

    fn note_doubts(&self, head: &mut Head, size: u64, previous: Option<&Head>) {
        let schedule = self.named.as_ref().map(|named| named.schedule).unwrap_or_default();
        if unfinished::may_be_growing(head, size, schedule, previous, SystemTime::now()) {
            head.recheck_after(Some(unfinished::RECHECK));
        }
        let promised = self.named.as_ref().and_then(|named| named.located.range);
        if promised.is_some_and(|range| range.last() != ByteRange::OPEN_END && range.end() > size) {
            head.recheck_after(Some(unfinished::recheck_after(&head.headers)));
        }
    }

    fn finish(&self, mut head: Head, own: HeaderMap) -> Described {
        let context = self.context;
        if head.role.is_known_segment() {
            head.notes.encoding = self.named.as_ref().map(|named| named.located.encoding);
        }
        let mut obstacle = may_store(context.headers(), &head, own.contains_key(SET_COOKIE), SystemTime::now()).err();
        // With tokens left out of the key, one client's refusal or signed redirect would become everyone's.
        if head.status != StatusCode::OK && context.tokens().are_possible() {
            obstacle = obstacle.or(Some("status"));
        }
        if self.reason == Forward::Bypass {
            obstacle = obstacle.or(Some("unreadable"));
        }
        if let Some(lifetime) = head.live_lifetime() {
            downstream::limit_lifetime(&mut head.headers, lifetime);
        } else if head.status.as_u16() >= 400 && head.role.identity().is_some() {
            downstream::limit_lifetime(&mut head.headers, Duration::ZERO);
        } else if self.named.is_none() && !head.role.is_manifest() && self.pipeline.titles.is_clock(context.target()) {
            downstream::forbid(&mut head.headers, "no-store");
            obstacle = Some("clock");
        }
        Described { head: Arc::new(head), own, obstacle, is_personal: context.is_personal() }
    }
}

impl Described {
    pub(super) fn answer(self, content: Content, status: CacheStatus) -> Answer {
        Answer { head: self.head, content, status, own: (!self.own.is_empty()).then(|| self.own.into()) }
    }
}

fn born(received: &Received) -> SystemTime {
    rules::born(&received.headers, received.requested, received.arrived)
}
