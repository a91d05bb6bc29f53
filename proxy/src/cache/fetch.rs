//! One fill: the request upstream, and what becomes of the response. It runs as a task, so it outlives its first client.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, RANGE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use riffle_dash::{ByteRange, Hops, SegmentIdentity};
use riffle_net::{conditional, fields};
use riffle_placement::Path;
use riffle_placement::planning::NodeId;
use riffle_placement::steady::Outlook;
use tokio::task::JoinHandle;

use super::answer::Answer;
use super::fills::{Lead, Shared, Source};
use super::lookup::{Stored, is_server_trouble};
use super::pump::{Destination, Pump, store_pieces};
use super::spool::Writer;
use super::status::{CacheStatus, Forward, Outcome, TOO_LARGE};
use super::{Ask, Content, manifest};
use crate::rules::{Head, Role, Slice, Variant, headers, may_store};
use crate::upstream::{self, Failure, Pieces, Received, peers};

const OTHER_VERSION: Failure = Failure::new(StatusCode::BAD_GATEWAY, "the upstream confirmed another version");

pub(super) struct Fetch {
    ask: Arc<Ask>,
    slice: Option<ByteRange>,
    stale: Option<Stored>,
    reason: Forward,
    began: Instant,
    path: Path,
    /// The one that has answered, if not the upstream.
    peer: Option<NodeId>,
}

/// A response, worked out as far as its head.
struct Described {
    head: Arc<Head>,
    own: HeaderMap,
    /// Why it must not be stored or shared.
    obstacle: Option<&'static str>,
}

impl Fetch {
    pub(super) fn new(ask: &Arc<Ask>, slice: Option<ByteRange>, stale: Option<Stored>, reason: Forward) -> Self {
        let mut path = Path::new(ask.below.unwrap_or_default(), Hops::default());
        (path.origin, path.below.edge) =
            (ask.route.number, path.below.edge.or(ask.node.planning.as_ref().map(|planning| planning.id.0)));
        path.unasked = ask.unasked;
        Self { ask: Arc::clone(ask), slice, stale, reason, began: Instant::now(), path, peer: None }
    }

    pub(super) fn spawn(mut self, lead: Lead) -> JoinHandle<Result<Answer, Failure>> {
        tokio::spawn(async move {
            let mut arrival = self.receive().await;
            // Nothing has gone to a client yet, so a manifest that broke off can be fetched again, and so can a
            // resource whose 304 was for another version than ours.
            if arrival.as_ref().is_err_and(|failure| [Failure::CUT_SHORT, OTHER_VERSION].contains(failure)) {
                arrival = self.receive().await;
            }
            match arrival {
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

    async fn receive(&mut self) -> Result<Arrival, Failure> {
        let role = self.ask.role(self.slice);
        let request = self.request_headers(&role);
        let mut received = match self.ask_a_peer(&role, &request).await {
            Some((peer, received)) => {
                self.peer = Some(peer);
                received
            }
            None => {
                upstream::send(&self.ask, &Method::GET, request, Default::default(), role.is_known_segment()).await?
            }
        };
        let above = received.headers.remove(Hops::HEADER);
        self.path.above = above.and_then(|value| Hops::from_header(value.to_str().ok()?)).unwrap_or_default();
        if let Some((outlook, guidance)) = received.headers.remove(Outlook::HEADER).zip(self.ask.node.guidance.as_ref())
        {
            guidance.hear(&self.ask, &role, outlook.to_str().unwrap_or_default());
        }
        if received.status == StatusCode::NOT_MODIFIED {
            let stale = self.stale.clone().ok_or(Failure::BROKEN)?;
            let old = &stale.entry.head;
            if old.is_contradicted_by(&received.headers) {
                self.ask.node.store.remove(&stale.entry);
                self.stale = None;
                return Err(OTHER_VERSION);
            }
            let (update, own) = headers::split_shared(&received.headers);
            let mut merged = old.headers.clone();
            headers::freshen(&mut merged, update);
            let role = if role.is_known_segment() && !matches!(old.role, Role::Manifest { .. }) {
                role.checked_against(&merged, None)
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
        if received.status == StatusCode::OK {
            role = role.checked_against(&received.headers, received.length);
        }

        let (shared, mut own) = headers::split_shared(&received.headers);
        if self.ask.below.is_some() {
            own.insert(Hops::HEADER, self.with_this_cache(self.path.above));
        }
        let head = Head::new(received.status, shared, role, received.born, &self.ask.settings.config.cache);
        let mut described = self.describe(Head { slice, ..head }, own);
        if let Some(body) = manifest {
            return Ok(Arrival::Manifest(described, body));
        }
        let too_large = received.length.is_some_and(|size| size > self.ask.settings.config.cache.max_object.0);
        described.obstacle =
            described.obstacle.or(too_large.then_some(TOO_LARGE)).or(received.unframed.then_some("no-length"));
        Ok(Arrival::Streaming(described, received.body, received.length))
    }

    /// Only the origin can confirm a stale copy, or satisfy a client that wants a new one.
    async fn ask_a_peer(&self, role: &Role, request: &HeaderMap) -> Option<(NodeId, Received)> {
        if let Some(holder) = &self.ask.holder {
            return Some((NodeId::of(holder.as_str()), peers::copy(&self.ask, holder, request.clone()).await?));
        }
        let may_ask = self.ask.node.planning.is_some() && self.stale.is_none() && !self.is_personal();
        peers::fetch(&self.ask, role.identity().filter(|_| may_ask)?, request.clone()).await
    }

    /// The client's own conditions and range stay here: the response is for everyone.
    fn request_headers(&self, role: &Role) -> HeaderMap {
        let mut request = self.ask.headers.clone();
        headers::remove_where(&mut request, |name| conditional::HEADERS.contains(name));
        request.extend(self.slice.map(|range| (RANGE, fields::value(format!("bytes={range}")))));
        request.extend(self.stale.iter().flat_map(|stale| stale.entry.head.validators()));
        request.insert(Hops::HEADER, self.with_this_cache(self.path.below));
        if let Some(identity) = role.identity().filter(|identity| identity.is_media()) {
            request.insert(SegmentIdentity::HEADER, fields::value(identity.to_header()));
        }
        self.ask.node.guidance.iter().for_each(|guidance| guidance.report(&self.ask, role, &mut request));
        request
    }

    fn with_this_cache(&self, hops: Hops) -> HeaderValue {
        let cache = &self.ask.node.initial.cache;
        fields::value(hops.through(cache.policy.room_in(cache.policy_capacity())).to_header())
    }

    fn describe(&self, mut head: Head, own: HeaderMap) -> Described {
        head.variant = Variant::of(&self.ask.headers, &head.headers);
        let mut obstacle = may_store(&self.ask.headers, &head, own.contains_key(SET_COOKIE), SystemTime::now()).err();
        // With tokens left out of the key, one client's refusal or signed redirect would become everyone's.
        if head.status != StatusCode::OK && !self.ask.route.config.ignore_query.is_empty() {
            obstacle = obstacle.or(Some("status"));
        }
        if let Some(period) = head.role.update_period() {
            // The header has whole seconds. Rounding down to none would stop every cache below.
            let rounded_up = Duration::from_secs(head.freshness.lifetime.as_secs_f64().ceil() as u64);
            headers::limit_lifetime(&mut head.headers, rounded_up.min(period));
        } else if head.status.as_u16() >= 400 && head.role.identity().is_some() {
            headers::limit_lifetime(&mut head.headers, Duration::ZERO);
        }
        Described { head: Arc::new(head), own, obstacle }
    }

    fn refresh(&self, mut lead: Lead, described: Described, stale: Stored) -> Answer {
        let store = &self.ask.node.store;
        store.count_hit(&stale.entry);
        match described.obstacle {
            None => store.refresh(&stale.entry, &described.head),
            Some(_) if self.is_personal() => {}
            Some(_) => store.remove(&stale.entry),
        }
        self.share(&mut lead, &described, Source::Whole(stale.body.clone()));
        described.answer(Content::Whole(stale.body), CacheStatus::forwarded(Outcome::Revalidated, self.reason))
    }

    fn keep_manifest(&self, mut lead: Lead, described: Described, body: Bytes) -> Answer {
        let content = Content::Whole(body.clone());
        if described.obstacle.is_some() {
            return self.relay(lead, described, content);
        }
        self.ask.node.store.count_miss(&self.ask.key, &described.head);
        let stored = store_pieces(&self.ask, &described.head, std::slice::from_ref(&body), lead.mark, self.path);
        self.share(&mut lead, &described, Source::Whole(body));
        described.answer(content, CacheStatus { stored, ..CacheStatus::forwarded(Outcome::Miss, self.reason) })
    }

    fn stream(self, mut lead: Lead, mut described: Described, body: Pieces, size: Option<u64>) -> Answer {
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
            let room = store.reserve(&self.ask.key, &head, size, Some(self.path));
            let Some(buffer) = store.making_room(room.is_some(), |memory| memory.allocate(size)) else {
                described.obstacle = Some("no-memory");
                return self.relay(lead, described, Content::Arriving(body));
            };
            destination = Some(Destination { size, buffer, room });
        }
        let stored = destination.as_ref().is_some_and(|destination| destination.room.is_some());
        let spool = Writer::default();
        let source = Source::Spool(spool.spool());
        let content = source.join().expect("nothing has been written yet");
        self.share(&mut lead, &described, source);
        tokio::spawn(
            Pump { ask: self.ask, head, lead, body, spool, path: self.path, began: self.began, peer: self.peer }
                .run(destination),
        );
        described.answer(content, CacheStatus { stored, ..CacheStatus::forwarded(Outcome::Miss, self.reason) })
    }

    /// Hands the response to the first client alone, at that client's pace.
    fn relay(&self, mut lead: Lead, described: Described, content: Content) -> Answer {
        let (store, head) = (&self.ask.node.store, &described.head);
        let missing = matches!(head.status.as_u16(), 404 | 425) && head.role.identity().is_some();
        let personal = self.is_personal() || !self.ask.route.config.ignore_query.is_empty();
        if (missing || matches!(head.status.as_u16(), 502..=504)) && !personal {
            // An upstream in trouble, or at a live edge, is not helped by every waiting request following this one.
            let mut bare = Head::clone(head);
            headers::remove_where(&mut bare.headers, |name| name.as_str().starts_with("content-"));
            lead.close();
            lead.share(Shared::Response(Arc::new(bare), Source::Whole(Bytes::new()), None));
        } else if head.status == StatusCode::OK && !self.is_personal() {
            store.supersede(&self.ask.key, head);
        }
        if let Some(stale) =
            self.stale.as_ref().filter(|_| matches!(head.status.as_u16(), 200..400 | 404 | 410) && !self.is_personal())
        {
            store.remove(&stale.entry);
        }
        let status = CacheStatus { detail: described.obstacle, ..CacheStatus::forwarded(Outcome::Pass, self.reason) };
        described.answer(content, status)
    }

    /// Whether the request itself keeps the response from others, in which case it says nothing of what is stored.
    fn is_personal(&self) -> bool {
        self.ask.directives.no_store || self.ask.headers.contains_key(AUTHORIZATION)
    }

    /// A response that needs revalidating is still good for those who asked before it was fetched.
    fn share(&self, lead: &mut Lead, described: &Described, source: Source) {
        let began = Some(self.began).filter(|_| !described.head.freshness.is_fresh(SystemTime::now()));
        if began.is_some() {
            lead.close();
        }
        lead.share(match described.obstacle {
            None => Shared::Response(Arc::clone(&described.head), source, began),
            Some(_) => Shared::Nothing,
        });
    }
}

enum Arrival {
    Unchanged(Described, Stored),
    Manifest(Described, Bytes),
    Streaming(Described, Pieces, Option<u64>),
}

impl Described {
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
