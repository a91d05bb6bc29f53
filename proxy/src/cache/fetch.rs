//! One fill: the request upstream, and what becomes of the response. It runs as a task, so it outlives its first client.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use riffle_dash::{ByteRange, Hops, SegmentIdentity};
use riffle_net::conditional::{self, RangeRequest};
use riffle_net::fields;
use riffle_placement::Path;
use riffle_placement::planning::NodeId;
use riffle_placement::steady::CacheDigest;
use tokio::task::JoinHandle;

use super::answer::Answer;
use super::describe::{Described, Description};
use super::fills::{Lead, Shared, Source};
use super::lookup::{Stored, is_server_trouble};
use super::pump::{Destination, Pump, store_pieces};
use super::spool::Writer;
use super::status::{CacheStatus, Forward, Outcome, TOO_LARGE};
use super::{Ask, Content, documents, manifest, refusals};
use crate::node::Node;
use crate::rules::{Role, Slice, headers};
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
                Ok(Arrival::Unchanged(described, stale)) => Ok(self.refresh(lead, described, stale).await),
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
        let ask = Arc::clone(&self.ask);
        let mut description = Description::new(&ask, self.slice, self.reason);
        let mut received = self.request(&description.role).await?;
        let above = received.headers.remove(Hops::HEADER);
        self.path.above = above.and_then(|value| Hops::from_header(value.to_str().ok()?)).unwrap_or_default();
        if let Some((outlook, guidance)) = received.headers.remove(CacheDigest::HEADER).zip(ask.node.guidance.as_ref())
        {
            guidance.hear(&ask, &description.role, outlook.to_str().unwrap_or_default());
        }
        if received.status == StatusCode::NOT_MODIFIED {
            let stale = self.stale.clone().ok_or(Failure::BROKEN)?;
            if stale.entry.head.is_contradicted_by(&received.headers) {
                ask.node.store.remove(&stale.entry);
                self.stale = None;
                return Err(OTHER_VERSION);
            }
            return Ok(Arrival::Unchanged(description.of_unchanged(&received, &stale), stale));
        }

        let slice = self.slice.and_then(|range| as_slice(&mut received, range));
        let is_whole = received.status == StatusCode::OK && slice.is_none();
        if is_whole && self.slice.is_some() {
            description = Description::new(&ask, None, self.reason);
        }
        let findings = if is_whole {
            documents::intercept(&ask, &mut received, &description.role).await?
        } else {
            documents::unsearched(&ask, &received, &description.role)
        };
        let mut described = description.of_new(&received, slice, &findings);
        if ask.below.is_some() {
            described.own.insert(Hops::HEADER, self.with_this_cache(self.path.above));
        }
        if let Some((_, body)) = findings.manifest {
            return Ok(Arrival::Manifest(described, body));
        }
        let too_large = received.length.is_some_and(|size| size > ask.settings.config.cache.max_object.0);
        described.obstacle =
            described.obstacle.or(too_large.then_some(TOO_LARGE)).or(received.unframed.then_some("no-length"));
        Ok(Arrival::Streaming(described, received.body, received.length))
    }

    /// Some origins refuse a range that runs past the end, so a slice is asked for only as far as the file is known to
    /// go. If the response shows that it has another size, it is asked for once more.
    async fn request(&mut self, role: &Role) -> Result<Received, Failure> {
        let Some(slice) = self.slice else { return self.send(role, None).await };
        let ask = Arc::clone(&self.ask);
        let within = |size: Option<u64>| size.and_then(|size| RangeRequest::Span(slice).within(size)).unwrap_or(slice);
        let stored_size = || Some(ask.node.store.any_slice(&ask.key, &*ask)?.slice?.total);
        let asked = within(ask.node.slicing.size(&ask).or_else(stored_size));
        let received = self.send(role, Some(asked)).await?;
        let Some(size) = told_size(&received) else { return Ok(received) };
        ask.node.slicing.note_size(&ask, size);
        let right = within(Some(size));
        let is_refused = received.status == StatusCode::RANGE_NOT_SATISFIABLE;
        if size > slice.first() && (right.end() > asked.end() || is_refused && right != asked) {
            drop(received);
            return self.send(role, Some(right)).await;
        }
        Ok(received)
    }

    async fn send(&mut self, role: &Role, range: Option<ByteRange>) -> Result<Received, Failure> {
        let request = self.request_headers(role, range);
        let from_peer = self.ask_a_peer(role, &request).await;
        self.peer = from_peer.as_ref().map(|(peer, _)| *peer);
        match from_peer {
            Some((_, received)) => Ok(received),
            None => upstream::send(&self.ask, &Method::GET, request, Bytes::new(), role.is_known_segment()).await,
        }
    }

    /// Only the origin can confirm a stale copy, or satisfy a client that wants a new one.
    async fn ask_a_peer(&self, role: &Role, request: &HeaderMap) -> Option<(NodeId, Received)> {
        if let Some(holder) = &self.ask.holder {
            return Some((NodeId::of(holder.as_str()), peers::copy(&self.ask, holder, request.clone()).await?));
        }
        let may_ask = self.ask.node.planning.is_some() && self.stale.is_none() && !self.ask.is_personal();
        peers::fetch(&self.ask, role.identity().filter(|_| may_ask)?, request.clone()).await
    }

    /// The client's own conditions and range stay here: the response is for everyone.
    fn request_headers(&self, role: &Role, range: Option<ByteRange>) -> HeaderMap {
        let mut request = self.ask.headers.clone();
        headers::remove_where(&mut request, |name| conditional::HEADERS.contains(name));
        request.extend(range.map(|range| (RANGE, fields::value(format!("bytes={range}")))));
        request.extend(self.stale.iter().flat_map(|stale| stale.entry.head.validators()));
        // A cache above that does not read manifests would otherwise confirm its own old copy.
        if self.stale.as_ref().is_some_and(|stale| manifest::is_outdated(&self.ask.node, &stale.entry, self.ask.host()))
        {
            headers::append_member(&mut request, CACHE_CONTROL, HeaderValue::from_static("max-age=0"));
        }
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

    async fn refresh(&self, mut lead: Lead, described: Described, stale: Stored) -> Answer {
        let Node { store, titles, .. } = &*self.ask.node;
        store.count_hit(&stale.entry);
        if let Role::Manifest { title, .. } = described.head.role {
            titles.confirm(title);
        }
        manifest::relearn(&self.ask.node, &stale.entry, self.ask.host(), &stale.body).await;
        match described.obstacle {
            None => store.refresh(&stale.entry, &described.head),
            Some(_) if described.is_personal => {}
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
        if let Some(error) = refusals::shared(&self.ask, head) {
            lead.close();
            lead.share(error);
        } else if head.status == StatusCode::OK && !described.is_personal {
            store.supersede(&self.ask.key, head);
        }
        if let Some(stale) = &self.stale
            && matches!(head.status.as_u16(), 200..400 | 404 | 410)
            && !described.is_personal
        {
            store.remove(&stale.entry);
        }
        let status = CacheStatus { detail: described.obstacle, ..CacheStatus::forwarded(Outcome::Pass, self.reason) };
        described.answer(content, status)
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

/// The size of the file, if a 206 or a 416 gives it.
fn told_size(received: &Received) -> Option<u64> {
    let range =
        fields::text(&received.headers, CONTENT_RANGE).filter(|_| matches!(received.status.as_u16(), 206 | 416))?;
    range.rsplit_once('/')?.1.parse().ok()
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
