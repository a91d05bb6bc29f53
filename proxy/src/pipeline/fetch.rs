//! One fill: the request upstream, and what becomes of the response. It runs as a task, so it outlives its first client.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};
use riffle_dash::{ByteRange, Hops, SegmentIdentity};
use riffle_net::conditional::{self, RangeRequest};
use riffle_net::fields;
use riffle_placement::Path;
use riffle_placement::planning::NodeId;
use riffle_placement::steady::CacheDigest;
use tokio::task::JoinHandle;

use super::describe::{Described, Description};
use super::forward::{self, Forwarded};
use super::lock::{CacheLock, Shared, Source};
use super::pump::{Destination, Pump, store_pieces};
use super::refusals;
use super::spool::Writer;
use super::state::Pipeline;
use super::stored::{Stored, is_outdated, is_server_trouble};
use crate::context::Context;
use crate::filters::Fill;
use crate::model::{Answer, CacheStatus, Content, Failure, Forward, Outcome, Pieces, Role, Slice, TOO_LARGE};
use crate::rules::headers;
use crate::upstream::Received;

const OTHER_VERSION: Failure = Failure::new(StatusCode::BAD_GATEWAY, "the upstream confirmed another version");

pub(super) struct Fetch {
    pipeline: Arc<Pipeline>,
    context: Arc<Context>,
    slice: Option<ByteRange>,
    stale: Option<Stored>,
    reason: Forward,
    began: Instant,
    path: Path,
    /// The peer that has answered, if not the upstream.
    peer: Option<NodeId>,
}

impl Fetch {
    pub(super) fn new(
        pipeline: &Arc<Pipeline>,
        context: &Arc<Context>,
        slice: Option<ByteRange>,
        stale: Option<Stored>,
        reason: Forward,
    ) -> Self {
        let mut path = Path::new(context.below.unwrap_or_default(), Hops::default());
        path.origin = context.route().number;
        path.unasked = context.is_subrequest;
        let (pipeline, context) = (Arc::clone(pipeline), Arc::clone(context));
        Self { pipeline, context, slice, stale, reason, began: Instant::now(), path, peer: None }
    }

    pub(super) fn spawn(mut self, lock: CacheLock) -> JoinHandle<Result<Answer, Failure>> {
        tokio::spawn(async move {
            let mut arrival = self.receive().await;
            // Nothing has gone to a client yet, so a manifest that broke off can be fetched again, and so can a
            // resource whose 304 was for another version than ours.
            if arrival.as_ref().is_err_and(|failure| [Failure::CUT_SHORT, OTHER_VERSION].contains(failure)) {
                arrival = self.receive().await;
            }
            match arrival {
                Ok(Fetched::Unchanged(described, stale)) => Ok(self.refresh(lock, described, stale).await),
                Ok(Fetched::Manifest(described, body)) => Ok(self.keep_manifest(lock, described, body)),
                Ok(Fetched::Streaming(described, body, size)) => Ok(self.stream(lock, described, body, size)),
                Err(failure) => {
                    lock.share(Shared::Failed(failure.clone()));
                    Err(failure)
                }
            }
        })
    }

    async fn receive(&mut self) -> Result<Fetched, Failure> {
        let (pipeline, context) = (Arc::clone(&self.pipeline), Arc::clone(&self.context));
        let mut description = Description::new(&pipeline, &context, self.slice, self.reason);
        let Forwarded { mut received, mut findings, peer } = self.request(&description.role).await?;
        self.peer = peer;
        // These two speak of the caches above, and are not for storing.
        received.headers.remove(CacheDigest::HEADER);
        let above = received.headers.remove(Hops::HEADER);
        self.path.above = above.and_then(|value| Hops::from_header(value.to_str().ok()?)).unwrap_or_default();
        if received.status == StatusCode::NOT_MODIFIED {
            let stale = self.stale.clone().ok_or(Failure::BROKEN)?;
            if stale.entry.head.is_contradicted_by(&received.headers) {
                pipeline.store.remove(&stale.entry);
                self.stale = None;
                return Err(OTHER_VERSION);
            }
            return Ok(Fetched::Unchanged(description.of_unchanged(&received, &findings, &stale), stale));
        }

        let slice = self.slice.and_then(|range| as_slice(&mut received, range));
        let is_whole = received.status == StatusCode::OK && slice.is_none();
        if is_whole && self.slice.is_some() {
            description = Description::new(&pipeline, &context, None, self.reason);
        }
        let fill = Fill { role: &description.role, is_whole, received: &mut received, findings: &mut findings };
        pipeline.filters.on_fill(&context, fill).await?;
        let previous = self.stale.as_ref().map(|stale| &*stale.entry.head);
        let mut described = description.of_new(&received, slice, &findings, previous);
        if context.below.is_some() {
            described.own.insert(Hops::HEADER, self.with_this_cache(self.path.above));
        }
        if let Some((_, body)) = findings.manifest {
            return Ok(Fetched::Manifest(described, body));
        }
        let too_large = received.length.is_some_and(|size| size > context.settings().config.cache.max_object.0);
        described.obstacle =
            described.obstacle.or(too_large.then_some(TOO_LARGE)).or(received.unframed.then_some("no-length"));
        Ok(Fetched::Streaming(described, received.body, received.length))
    }

    /// Some origins refuse a range that runs past the end, so a slice is asked for only as far as the file is known to
    /// go. If the response shows that it has another size, it is asked for once more.
    async fn request(&mut self, role: &Role) -> Result<Forwarded, Failure> {
        let Some(slice) = self.slice else { return self.send(role, None).await };
        let within = |size: Option<u64>| size.and_then(|size| RangeRequest::Span(slice).within(size)).unwrap_or(slice);
        let stored_size = || Some(self.pipeline.store.any_slice(&self.context.key, &*self.context)?.slice?.total);
        let asked = within(self.pipeline.slicing.size(&self.context).or_else(stored_size));
        let forwarded = self.send(role, Some(asked)).await?;
        let Some(size) = told_size(&forwarded.received) else { return Ok(forwarded) };
        self.pipeline.slicing.note_size(&self.context, size);
        let right = within(Some(size));
        let is_refused = forwarded.received.status == StatusCode::RANGE_NOT_SATISFIABLE;
        if size > slice.first() && (right.end() > asked.end() || is_refused && right != asked) {
            drop(forwarded);
            return self.send(role, Some(right)).await;
        }
        Ok(forwarded)
    }

    async fn send(&mut self, role: &Role, range: Option<ByteRange>) -> Result<Forwarded, Failure> {
        let mut headers = self.request_headers(role, range);
        self.pipeline.filters.on_upstream_request(&self.context, role, &mut self.path, &mut headers);
        headers.insert(Hops::HEADER, self.with_this_cache(self.path.below));
        let (pipeline, context) = (&*self.pipeline, &*self.context);
        let from_neighbour = match &context.holder {
            Some(holder) => Box::pin(forward::to_holder(pipeline, context, role, &headers, holder)).await,
            // Only the origin can confirm a stale copy, or satisfy a client that wants a new one.
            None if self.stale.is_some() || context.is_personal() => None,
            None => forward::to_peers(pipeline, context, role, &headers).await,
        };
        match from_neighbour {
            Some(forwarded) => Ok(forwarded),
            None => forward::to_origin(pipeline, context, role, headers, Bytes::new(), role.is_known_segment()).await,
        }
    }

    /// The client's own conditions and range stay here: the response is for everyone.
    fn request_headers(&self, role: &Role, range: Option<ByteRange>) -> HeaderMap {
        let mut request = self.context.headers().clone();
        headers::remove_where(&mut request, |name| conditional::HEADERS.contains(name));
        request.extend(range.map(|range| (RANGE, fields::value(format!("bytes={range}")))));
        request.extend(self.stale.iter().flat_map(|stale| stale.entry.head.validators()));
        // A cache above that does not read manifests would otherwise confirm its own old copy.
        if self.stale.as_ref().is_some_and(|stale| is_outdated(&self.pipeline.titles, &self.context, &stale.entry)) {
            headers::append_member(&mut request, CACHE_CONTROL, HeaderValue::from_static("max-age=0"));
        }
        if let Some(identity) = role.identity().filter(|identity| identity.is_media()) {
            request.insert(SegmentIdentity::HEADER, fields::value(identity.to_header()));
        }
        request
    }

    fn with_this_cache(&self, hops: Hops) -> HeaderValue {
        fields::value(hops.through(self.pipeline.room).to_header())
    }

    async fn refresh(&self, mut lock: CacheLock, described: Described, stale: Stored) -> Answer {
        let store = &self.pipeline.store;
        store.count_hit(&stale.entry);
        self.pipeline.filters.on_hit(&self.context, &stale.entry, Some(&stale.body), Outcome::Revalidated).await;
        match described.obstacle {
            None => store.refresh(&stale.entry, &described.head),
            Some(_) if described.is_personal => {}
            Some(_) => store.remove(&stale.entry),
        }
        self.share(&mut lock, &described, Source::Whole(stale.body.clone()));
        described.answer(Content::Whole(stale.body), CacheStatus::forwarded(Outcome::Revalidated, self.reason))
    }

    fn keep_manifest(&self, mut lock: CacheLock, described: Described, body: Bytes) -> Answer {
        let content = Content::Whole(body.clone());
        if described.obstacle.is_some() {
            return self.relay(lock, described, content);
        }
        self.pipeline.store.count_miss(&self.context.key, &described.head);
        let stored = store_pieces(
            &self.pipeline.store,
            &self.context.key,
            &described.head,
            std::slice::from_ref(&body),
            lock.generation,
            self.path,
        );
        self.share(&mut lock, &described, Source::Whole(body));
        described.answer(content, CacheStatus { stored, ..CacheStatus::forwarded(Outcome::Miss, self.reason) })
    }

    fn stream(self, mut lock: CacheLock, mut described: Described, body: Pieces, size: Option<u64>) -> Answer {
        let (store, head) = (&self.pipeline.store, Arc::clone(&described.head));
        // An error must not push out the good copy that may stand in for it.
        if is_server_trouble(head.status)
            && self.stale.as_ref().is_some_and(|stale| stale.entry.head.status.is_success())
        {
            described.obstacle = Some("status");
        }
        if described.obstacle.is_some() {
            return self.relay(lock, described, Content::Arriving(body));
        }
        store.count_miss(&self.context.key, &head);
        let mut destination = None;
        if let Some(size) = size {
            let room = store.reserve(&self.context.key, &head, size, Some(self.path));
            let Some(buffer) = store.making_room(room.is_some(), |memory| memory.allocate(size)) else {
                described.obstacle = Some("no-memory");
                return self.relay(lock, described, Content::Arriving(body));
            };
            destination = Some(Destination { size, buffer, room });
        }
        let stored = destination.as_ref().is_some_and(|destination| destination.room.is_some());
        let spool = Writer::default();
        let source = Source::Spool(spool.spool());
        let content = source.join().expect("nothing has been written yet");
        self.share(&mut lock, &described, source);
        let Self { pipeline, context, path, began, peer, reason, .. } = self;
        tokio::spawn(Pump { pipeline, context, head, lock, body, spool, path, began, peer }.run(destination));
        described.answer(content, CacheStatus { stored, ..CacheStatus::forwarded(Outcome::Miss, reason) })
    }

    /// Hands the response to the first client alone, at that client's pace.
    fn relay(&self, mut lock: CacheLock, described: Described, content: Content) -> Answer {
        let (store, head) = (&self.pipeline.store, &described.head);
        if let Some(error) = refusals::shared(&self.context, head) {
            lock.close();
            lock.share(error);
        } else if head.status == StatusCode::OK && !described.is_personal {
            store.supersede(&self.context.key, head);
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
    fn share(&self, lock: &mut CacheLock, described: &Described, source: Source) {
        let began = (!described.head.freshness.is_fresh(SystemTime::now())).then_some(self.began);
        if began.is_some() {
            lock.close();
        }
        lock.share(match described.obstacle {
            None => Shared::Response(Arc::clone(&described.head), source, began),
            Some(_) => Shared::Nothing,
        });
    }
}

enum Fetched {
    Unchanged(Described, Stored),
    Manifest(Described, Bytes),
    Streaming(Described, Pieces, Option<u64>),
}

/// The size of the file, if a 206 or a 416 gives it.
fn told_size(received: &Received) -> Option<u64> {
    if !matches!(received.status.as_u16(), 206 | 416) {
        return None;
    }
    fields::text(&received.headers, CONTENT_RANGE)?.rsplit_once('/')?.1.parse().ok()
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
