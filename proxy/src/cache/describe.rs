//! From an upstream's response to the head that is stored: what it is, whom it is for, and for how long.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use riffle_dash::ByteRange;

use super::answer::Answer;
use super::documents::Findings;
use super::lookup::Stored;
use super::status::{CacheStatus, Forward};
use super::{Ask, Content};
use crate::rules::variant::{IGNORED_PARAMETERS, SITE};
use crate::rules::{Head, Notes, Role, Slice, Variant, downstream, headers, may_store, unfinished};
use crate::titles::Named;
use crate::upstream::Received;

/// What is known of a response before it comes.
pub(super) struct Description<'a> {
    ask: &'a Ask,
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
    pub(super) fn new(ask: &'a Ask, slice: Option<ByteRange>, reason: Forward) -> Self {
        let named = ask.node.titles.locate(ask.target(), slice);
        Self { ask, role: ask.role_given(named.as_ref()), named, reason }
    }

    pub(super) fn of_new(&self, received: &Received, slice: Option<Slice>, findings: &Findings) -> Described {
        let (mut shared, own) = self.split(&received.headers);
        if findings.has_tokens && received.status.is_success() {
            downstream::forbid(&mut shared, "private");
        }
        let role = match &findings.manifest {
            Some((role, _)) => role.clone(),
            None if received.status == StatusCode::OK => self.checked_role(&received.headers, received.length),
            None => self.role.clone(),
        };
        let mut variant = Variant::of(self.ask, &shared);
        if findings.names_site || received.names_site {
            variant.add(SITE, self.ask);
        }
        if findings.is_document {
            variant.add(IGNORED_PARAMETERS, self.ask);
        }
        let head = Head::new(received.status, shared, role, received.born, &self.ask.settings.config.cache);
        let mut head = Head { variant, slice, checked: received.requested, notes: findings.notes, ..head };
        head.recheck_after(findings.notes.recheck_after);
        // A chunked body is made on request, and its end shows that it is finished.
        if let Some(size) = received.length {
            self.note_doubts(&mut head, slice.map_or(size, |slice| slice.total));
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
    pub(super) fn of_unchanged(&self, received: &Received, Stored { entry, body }: &Stored) -> Described {
        let (old, (update, own)) = (&entry.head, self.split(&received.headers));
        let mut merged = old.headers.clone();
        headers::freshen(&mut merged, update);
        let is_segment = self.role.is_known_segment() && !old.role.is_manifest();
        let role = if is_segment { self.checked_role(&merged, None) } else { old.role.clone() };
        let mut variant = old.variant.revalidated(self.ask, &merged);
        if received.names_site && !variant.has(&SITE) {
            variant.add(SITE, self.ask);
        }
        let recheck_after = old.notes.recheck_after.filter(|_| !role.is_known_segment());
        let head = Head::new(old.status, merged, role, received.born, &self.ask.settings.config.cache);
        let notes = Notes { recheck_after, encoding: None, ..old.notes };
        let mut head = Head { variant, slice: old.slice, checked: received.requested, notes, ..head };
        head.recheck_after(recheck_after.or(unfinished::recheck_if_cut(&head, body)));
        self.note_doubts(&mut head, old.slice.map_or(body.len() as u64, |slice| slice.total));
        self.finish(head, own)
    }

    /// The fields for every client, and those for this one: its cookies, and any that repeat its tokens.
    fn split(&self, received: &HeaderMap) -> (HeaderMap, HeaderMap) {
        let tokens = self.ask.tokens();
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

    fn note_doubts(&self, head: &mut Head, size: u64) {
        let schedule = self.named.as_ref().map(|named| named.schedule).unwrap_or_default();
        if unfinished::may_be_growing(head, size, schedule, SystemTime::now()) {
            head.recheck_after(Some(unfinished::RECHECK));
        }
    }

    fn finish(&self, mut head: Head, own: HeaderMap) -> Described {
        let ask = self.ask;
        if head.role.is_known_segment() {
            head.notes.encoding = self.named.as_ref().map(|named| named.located.encoding);
        }
        let mut obstacle = may_store(&ask.headers, &head, own.contains_key(SET_COOKIE), SystemTime::now()).err();
        // With tokens left out of the key, one client's refusal or signed redirect would become everyone's.
        if head.status != StatusCode::OK && ask.tokens().are_possible() {
            obstacle = obstacle.or(Some("status"));
        }
        if self.reason == Forward::Bypass {
            obstacle = obstacle.or(Some("unreadable"));
        }
        if let Some(period) = head.role.update_period() {
            // The header has whole seconds. Rounding down to none would stop every cache below.
            let rounded_up = Duration::from_secs(head.freshness.lifetime.as_secs_f64().ceil() as u64);
            downstream::limit_lifetime(&mut head.headers, rounded_up.min(period));
        } else if head.status.as_u16() >= 400 && head.role.identity().is_some() {
            downstream::limit_lifetime(&mut head.headers, Duration::ZERO);
        } else if self.named.is_none() && !head.role.is_manifest() && ask.node.titles.is_clock(ask.target()) {
            downstream::forbid(&mut head.headers, "no-store");
            obstacle = Some("clock");
        }
        Described { head: Arc::new(head), own, obstacle, is_personal: ask.is_personal() }
    }
}

impl Described {
    pub(super) fn answer(self, content: Content, status: CacheStatus) -> Answer {
        Answer { head: self.head, content, status, own: self.own }
    }
}
