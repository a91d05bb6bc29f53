//! One fill: the request upstream, and what becomes of the response. It runs as a task, so it outlives its first client.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE, SET_COOKIE};
use http::{HeaderMap, Method, StatusCode};
use riffle_dash::{ByteRange, SegmentIdentity};
use riffle_net::{conditional, fields};
use tokio::task::JoinHandle;

use super::answer::{Answer, CacheStatus, Content, Outcome};
use super::fills::{Lead, Shared, Source};
use super::lookup::{Stored, is_server_trouble};
use super::pump::{Destination, Pump, store_pieces};
use super::spool::Writer;
use super::{Ask, manifest};
use crate::rules::{Head, Role, Slice, Variant, headers, may_store};
use crate::upstream::{self, Failure, Pieces, Received};

pub(super) struct Fetch {
    ask: Arc<Ask>,
    slice: Option<ByteRange>,
    stale: Option<Stored>,
    reason: &'static str,
}

/// A response, worked out as far as its head.
struct Described {
    head: Arc<Head>,
    own: HeaderMap,
    /// Why it must not be stored or shared.
    obstacle: Option<&'static str>,
}

impl Fetch {
    pub(super) fn new(ask: &Arc<Ask>, slice: Option<ByteRange>, stale: Option<Stored>, reason: &'static str) -> Self {
        Self { ask: Arc::clone(ask), slice, stale, reason }
    }

    pub(super) fn spawn(self, lead: Lead) -> JoinHandle<Result<Answer, Failure>> {
        tokio::spawn(async move {
            match self.receive().await {
                Ok(Arrival::Unchanged(described, stale)) => Ok(self.refresh(lead, described, stale)),
                Ok(Arrival::Manifest(described, body)) => Ok(self.keep_manifest(lead, described, body)),
                Ok(Arrival::Streaming(described, body, size)) => Ok(self.stream(lead, described, body, size)),
                Err(failure) => {
                    lead.share(Shared::Failed(failure.clone()));
                    Err(failure)
                }
            }
        })
    }

    async fn receive(&self) -> Result<Arrival, Failure> {
        let role = self.ask.role(self.slice);
        let request = self.request_headers(&role);
        let mut received =
            upstream::send(&self.ask, &Method::GET, request, Default::default(), role.is_known_segment()).await?;
        if received.status == StatusCode::NOT_MODIFIED {
            let stale = self.stale.clone().ok_or(Failure::BROKEN)?;
            let old = &stale.entry.head;
            let (update, own) = headers::split_shared(&received.headers);
            let mut merged = old.headers.clone();
            headers::freshen(&mut merged, update);
            let role = if role.is_known_segment() && !matches!(old.role, Role::Manifest { .. }) {
                role
            } else {
                old.role.clone()
            };
            let head = Head::new(old.status, merged, role, received.born, &self.ask.settings.config.cache);
            return Ok(Arrival::Unchanged(self.describe(Head { slice: old.slice, ..head }, own), stale));
        }

        let slice = self.slice.and_then(|range| as_slice(&mut received, range));
        let is_whole = received.status == StatusCode::OK && slice.is_none();
        let mut role = if is_whole && self.slice.is_some() { self.ask.role(None) } else { role };
        let manifest = if is_whole { manifest::intercept(&self.ask, &mut received, &mut role).await? } else { None };
        if let Some(size) = received.length.filter(|_| received.status == StatusCode::OK) {
            role = role.checked_against(size);
        }

        let (shared, own) = headers::split_shared(&received.headers);
        let head = Head::new(received.status, shared, role, received.born, &self.ask.settings.config.cache);
        let mut described = self.describe(Head { slice, ..head }, own);
        if let Some(body) = manifest {
            return Ok(Arrival::Manifest(described, body));
        }
        let too_large = received.length.is_some_and(|size| size > self.ask.settings.config.cache.max_object.0);
        described.obstacle =
            described.obstacle.or(too_large.then_some("too-large")).or(received.unframed.then_some("no-length"));
        Ok(Arrival::Streaming(described, received.body, received.length))
    }

    /// The client's own conditions and range stay here: the response is for everyone.
    fn request_headers(&self, role: &Role) -> HeaderMap {
        let mut request = self.ask.headers.clone();
        headers::remove_where(&mut request, |name| conditional::HEADERS.contains(name));
        request.extend(self.slice.map(|range| (RANGE, fields::value(format!("bytes={range}")))));
        request.extend(self.stale.iter().flat_map(|stale| stale.entry.head.validators()));
        if let Some(identity) = role.identity().filter(|identity| identity.is_media()) {
            request.insert(SegmentIdentity::HEADER, fields::value(identity.to_header()));
        }
        request
    }

    fn describe(&self, mut head: Head, own: HeaderMap) -> Described {
        head.variant = Variant::of(&self.ask.headers, &head.headers);
        let mut obstacle = may_store(&self.ask.headers, &head, own.contains_key(SET_COOKIE), SystemTime::now()).err();
        // With tokens left out of the key, one client's refusal or signed redirect would become everyone's.
        if head.status != StatusCode::OK && !self.ask.route.config.ignore_query.is_empty() {
            obstacle = obstacle.or(Some("status"));
        }
        if head.role.update_period().is_some() {
            headers::limit_lifetime(&mut head.headers, head.freshness.lifetime);
        } else if head.status.as_u16() >= 400 && head.role.identity().is_some() {
            headers::limit_lifetime(&mut head.headers, Duration::ZERO);
        }
        Described { head: Arc::new(head), own, obstacle }
    }

    fn refresh(&self, lead: Lead, described: Described, stale: Stored) -> Answer {
        let store = &self.ask.node.store;
        store.count_hit(&stale.entry);
        match described.obstacle {
            None => store.refresh(&stale.entry, &described.head),
            Some(_) => store.remove(&stale.entry),
        }
        described.share(&lead, Source::Whole(stale.body.clone()));
        described.answer(Content::Whole(stale.body), CacheStatus::forwarded(Outcome::Revalidated, self.reason))
    }

    fn keep_manifest(&self, lead: Lead, described: Described, body: bytes::Bytes) -> Answer {
        let content = Content::Whole(body.clone());
        if described.obstacle.is_some() {
            return self.relay(lead, described, content);
        }
        self.ask.node.store.count_miss(&self.ask.key, &described.head);
        let stored = store_pieces(&self.ask, &described.head, std::slice::from_ref(&body), lead.mark);
        described.share(&lead, Source::Whole(body));
        described.answer(content, CacheStatus { stored, ..CacheStatus::forwarded(Outcome::Miss, self.reason) })
    }

    fn stream(self, lead: Lead, mut described: Described, body: Pieces, size: Option<u64>) -> Answer {
        let (store, head) = (&self.ask.node.store, Arc::clone(&described.head));
        // An error must not push out the good copy that may stand in for it.
        if is_server_trouble(head.status)
            && self.stale.as_ref().is_some_and(|stale| stale.entry.head.status.is_success())
        {
            described.obstacle = Some("status");
        }
        if described.obstacle.is_some() {
            return self.relay(lead, described, Content::Arriving(body));
        }
        store.count_miss(&self.ask.key, &head);
        let mut destination = None;
        if let Some(size) = size {
            let room = store.reserve(&self.ask.key, &head, size);
            let Some(buffer) = store.memory.allocate(size) else {
                described.obstacle = Some("no-memory");
                return self.relay(lead, described, Content::Arriving(body));
            };
            destination = Some(Destination { size, buffer, room });
        }
        let stored = destination.as_ref().is_some_and(|destination| destination.room.is_some());
        let spool = Writer::default();
        let source = Source::Spool(spool.spool());
        let content = source.join().expect("nothing has been written yet");
        described.share(&lead, source);
        tokio::spawn(Pump { ask: self.ask, head, lead, body, spool }.run(destination));
        described.answer(content, CacheStatus { stored, ..CacheStatus::forwarded(Outcome::Miss, self.reason) })
    }

    /// Hands the response to the first client alone, at that client's pace.
    fn relay(&self, lead: Lead, described: Described, content: Content) -> Answer {
        let (store, status) = (&self.ask.node.store, described.head.status);
        if matches!(status.as_u16(), 502..=504) {
            // An upstream in trouble is not helped by every waiting request following this one.
            lead.share(Shared::Failed(Failure::relayed(status)));
        } else if status == StatusCode::OK {
            store.supersede(&self.ask.key, &described.head);
        }
        if let Some(stale) = self.stale.as_ref().filter(|_| matches!(status.as_u16(), 200..400 | 404 | 410)) {
            store.remove(&stale.entry);
        }
        let status = CacheStatus { detail: described.obstacle, ..CacheStatus::forwarded(Outcome::Pass, self.reason) };
        described.answer(content, status)
    }
}

enum Arrival {
    Unchanged(Described, Stored),
    Manifest(Described, bytes::Bytes),
    Streaming(Described, Pieces, Option<u64>),
}

impl Described {
    fn share(&self, lead: &Lead, source: Source) {
        let reusable = self.obstacle.is_none() && self.head.freshness.is_fresh(SystemTime::now());
        lead.share(if reusable { Shared::Response(Arc::clone(&self.head), source) } else { Shared::Nothing });
    }

    fn answer(self, content: Content, status: CacheStatus) -> Answer {
        Answer { head: self.head, content, status, own: self.own }
    }
}

/// Recasts a 206 that holds exactly the `asked` range as a 200. It is then a slice, unless it holds the whole resource.
/// Any other 206 is left as it is, and is not stored.
fn as_slice(received: &mut Received, asked: ByteRange) -> Option<Slice> {
    let (held, total) = conditional::content_range(&received.headers)?;
    let slice = Slice { range: asked, total: total? };
    let exact = (held.first(), held.end()) == (asked.first(), slice.end());
    if received.status != StatusCode::PARTIAL_CONTENT
        || !exact
        || received.length.is_some_and(|size| size != held.size())
    {
        return None;
    }
    received.expect_length(held.size());
    received.status = StatusCode::OK;
    headers::remove_where(&mut received.headers, |name| name == CONTENT_RANGE || headers::is_digest(name));
    received.headers.insert(CONTENT_LENGTH, slice.total.into());
    (held.size() < slice.total).then_some(slice)
}
