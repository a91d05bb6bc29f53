//! Getting one object, which is a whole resource or one slice of it.

use std::sync::{Arc, Once};
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::{Method, StatusCode};
use riffle_dash::{ByteRange, ByteSize, Hops};
use riffle_placement::Path;
use riffle_placement::cache::HandDown;
use riffle_placement::planning::{NodeId, Request};

use super::answer::Answer;
use super::fetch::Fetch;
use super::fills::{Entered, Shared};
use super::status::{CacheStatus, Forward, Outcome};
use super::{Ask, Content, manifest, pass, refusals};
use crate::rules::{Head, Trouble, Verdict};
use crate::store::{Entry, ReadError, Store};
use crate::upstream::Failure;

/// After waiting for this many fills that did not suit it, a request fetches for itself.
const MAX_WAITS: usize = 3;

/// A stored response, with its body at hand.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) entry: Arc<Entry>,
    pub(super) body: Bytes,
}

/// What the store had for a request that it could not answer.
struct Miss {
    stale: Option<Stored>,
    seen: Option<Arc<Entry>>,
    reason: Forward,
}

pub(super) fn is_stored(ask: &Ask, slice: Option<ByteRange>) -> bool {
    ask.node.store.find(&ask.key, slice, ask).is_some()
}

pub(super) async fn obtain(ask: &Arc<Ask>, slice: Option<ByteRange>) -> Result<Answer, Failure> {
    let answer = match from_store(ask, slice).await {
        Ok(answer) => answer,
        Err(_) if ask.directives.only_if_cached => return Err(Failure::NOT_CACHED),
        Err(miss) => Box::pin(from_upstream(ask, slice, miss)).await?,
    };
    if let Some(planning) = &ask.node.planning
        && let Some(request) = as_demand(ask, &answer)
    {
        planning.note_request(request);
    }
    Ok(answer)
}

/// Planners count the requests that got a segment of an on-demand title, but for those of peers.
fn as_demand(ask: &Ask, answer: &Answer) -> Option<Request> {
    let head = &answer.head;
    let counts = head.status == StatusCode::OK
        && ask.method == Method::GET
        && ask.detour.is_none()
        && !head.role.is_live_segment();
    let segment = *head.role.identity().filter(|_| counts)?;
    // The size of a chunked body is known only at its end, so its bitrate has to do.
    let size = head.slice.map(|slice| slice.end() - slice.range.first()).or_else(|| answer.size());
    let size = size.unwrap_or_else(|| segment.bitrate.bytes_in(segment.duration).0);
    Some(Request {
        origin: ask.route.number,
        segment,
        size: ByteSize(Store::charge(&ask.key, head, size)),
        edge: ask.below.and_then(|below| below.edge).map(NodeId),
        hit: answer.status.outcome == Outcome::Hit,
    })
}

async fn from_store(ask: &Arc<Ask>, slice: Option<ByteRange>) -> Result<Answer, Miss> {
    let store = &ask.node.store;
    let seen = store.find(&ask.key, slice, &**ask);
    // An error that was stored before the manifest showed this to be a segment must not stick either.
    let usable = seen.as_ref().filter(|entry| entry.head.status.as_u16() < 400 || !ask.role(slice).is_known_segment());
    let Some(entry) = usable else {
        let reason =
            if seen.is_none() && store.has_variants(&ask.key, slice) { Forward::VaryMiss } else { Forward::UriMiss };
        return Err(Miss { stale: None, seen, reason });
    };
    let unreadable = |error| {
        let reason = if error == ReadError::Busy { Forward::Bypass } else { Forward::Miss };
        Miss { stale: None, seen: seen.clone(), reason }
    };
    if !is_acceptable(ask, &entry.head) {
        return Err(Miss { stale: None, seen, reason: Forward::Request });
    }
    let verdict = match entry.head.freshness.judge(&ask.directives, SystemTime::now()) {
        _ if manifest::is_outdated(&ask.node, entry, ask.host()) => Verdict::Stale,
        // Revalidating in the background would take a `GET`.
        Verdict::ServeAndRevalidate if ask.method == Method::HEAD => Verdict::Stale,
        verdict => verdict,
    };
    if verdict == Verdict::Serve && !manifest::teaches(&entry.head.role) {
        let content = store.content(entry).await.map_err(unreadable)?;
        store.count_hit(entry);
        hand_down(ask, entry);
        return Ok(Answer::new(Arc::clone(&entry.head), content, CacheStatus::HIT));
    }
    let body = store.body(entry).await.map_err(unreadable)?;
    let stored = Stored { entry: Arc::clone(entry), body };
    let status = match verdict {
        Verdict::Serve => CacheStatus::HIT,
        Verdict::ServeAndRevalidate => {
            if let Entered::Leader(lead) = ask.node.fills.enter(ask, slice, seen.as_ref()) {
                drop(Fetch::new(ask, slice, Some(stored.clone()), Forward::Stale).spawn(lead));
            }
            CacheStatus::stale("stale-while-revalidate")
        }
        Verdict::Stale => return Err(Miss { stale: Some(stored), seen, reason: Forward::Stale }),
        Verdict::Unwanted => return Err(Miss { stale: Some(stored), seen, reason: Forward::Request }),
    };
    manifest::relearn(&ask.node, entry, ask.host(), &stored.body).await;
    Ok(stored.answer(ask, status))
}

/// A client that says `no-transform` gets only the origin's own bytes (RFC 9111, 5.2.1.6).
fn is_acceptable(ask: &Ask, head: &Head) -> bool {
    !(ask.directives.no_transform && head.notes.rewritten)
}

/// Dropping a copy harms other clients, so only a trusted child can cause it.
fn hand_down(ask: &Ask, entry: &Arc<Entry>) {
    static WARNING: Once = Once::new();
    let below = ask.below.unwrap_or_default();
    if below.caches > 0
        && ask.node.initial.cache.policy.moves_copies()
        && ask.node.store.hand_down(entry, Path::new(below, Hops::default()), ask.trusted) == HandDown::Untrusted
    {
        WARNING.call_once(|| {
            tracing::warn!("copies are left, not moved, down to {}: it is not in trusted_proxies", ask.peer)
        });
    }
}

async fn from_upstream(ask: &Arc<Ask>, slice: Option<ByteRange>, mut miss: Miss) -> Result<Answer, Failure> {
    let (fills, asked) = (&ask.node.fills, Instant::now());
    let mut waits = if miss.reason == Forward::Request || ask.directives.no_store { MAX_WAITS } else { 0 };
    let result = loop {
        // A signature may cover the method, so a `HEAD` never becomes a `GET`.
        if ask.method == Method::HEAD {
            break pass::fetch(ask, miss.reason).await;
        }
        let entered = if waits < MAX_WAITS { fills.enter(ask, slice, miss.seen.as_ref()) } else { fills.alone(ask) };
        waits += 1;
        match entered {
            Entered::Leader(lead) => {
                let fetch = Fetch::new(ask, slice, miss.stale.clone(), miss.reason).spawn(lead);
                break fetch.await.unwrap_or(Err(Failure::BROKEN));
            }
            Entered::Follower(fill) => match fill.outcome().await {
                Shared::Response(head, source, began) => {
                    let is_current =
                        began.is_none_or(|began| began >= asked) && !ask.node.titles.outdates(ask.target(), &head);
                    let suits = is_current && head.suits(&**ask) && is_acceptable(ask, &head);
                    if let Some(content) = source.join().filter(|_| suits) {
                        ask.node.store.count_miss(&ask.key, &head);
                        break Ok(Answer::new(head, content, CacheStatus::forwarded(Outcome::Collapsed, miss.reason)));
                    }
                }
                Shared::Refusal(head, likeness) if refusals::likeness(ask) == Some(likeness) && head.suits(&**ask) => {
                    let status = CacheStatus::forwarded(Outcome::Collapsed, miss.reason);
                    break Ok(Answer::new(head, Content::Whole(Bytes::new()), status));
                }
                Shared::Failed(failure) => break Err(failure),
                // Waiting in line for one private response after another would only add their delays.
                Shared::Nothing | Shared::Refusal(..) => waits = MAX_WAITS,
            },
            Entered::Overtaken => {}
        }
        miss = match from_store(ask, slice).await {
            Ok(answer) => return Ok(answer),
            Err(miss) => miss,
        };
    };

    let trouble = match &result {
        Err(_) => Trouble::Unreachable,
        Ok(answer) if is_server_trouble(answer.head.status) => Trouble::ServerError,
        Ok(_) => return result,
    };
    let may_stand_in = |Stored { entry, .. }: &Stored| {
        entry.head.freshness.may_stand_in(trouble, &ask.directives, SystemTime::now())
            && !manifest::is_outdated(&ask.node, entry, ask.host())
    };
    let Some(stale) = miss.stale.filter(may_stand_in) else { return result };
    manifest::relearn(&ask.node, &stale.entry, ask.host(), &stale.body).await;
    Ok(stale.answer(ask, CacheStatus::stale("stale-if-error")))
}

/// The statuses that RFC 5861 counts as errors.
pub(super) fn is_server_trouble(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

impl Stored {
    fn answer(self, ask: &Ask, status: CacheStatus) -> Answer {
        ask.node.store.count_hit(&self.entry);
        Answer::new(Arc::clone(&self.entry.head), Content::Whole(self.body), status)
    }
}
