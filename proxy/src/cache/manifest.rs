//! Manifests on their way through: recognised by content, learnt from, and pointed back at the proxy.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use riffle_dash::mpd::{self, Sniffed};
use riffle_dash::{ByteSize, Part, Presentation, TitleId};
use riffle_net::coding::{self, Coding};
use riffle_net::fields;
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_64;

use super::{Ask, Key};
use crate::node::Node;
use crate::planning::{TITLE_HEADER, parse_title};
use crate::rules::{Role, headers};
use crate::store::Entry;
use crate::upstream::{Failure, Received};

/// Stands for this proxy in the URLs of the manifests that it has learnt.
pub(super) const OWN_HOST: &str = "proxy";
/// More than [`mpd::sniff`] looks at, encoded or not.
const SNIFF_LIMIT: ByteSize = ByteSize::kib(32);
/// Parsing takes many times a manifest's size in memory, so few run at once.
static PARSERS: Semaphore = Semaphore::const_new(2);

/// If the response is a manifest that can be read, returns its final body and updates its headers and role. Anything
/// else is left as it came.
///
/// A manifest is held back until it is whole, so its segments are known before a player can ask for one.
pub(super) async fn intercept(
    ask: &Arc<Ask>,
    received: &mut Received,
    role: &mut Role,
) -> Result<Option<Bytes>, Failure> {
    let small_enough = received.length.is_none_or(|length| length <= mpd::MAX_SIZE.0);
    let Some(coding) = Coding::of(&received.headers).filter(|_| small_enough && may_be_manifest(ask, received, role))
    else {
        return Ok(None);
    };
    let memory = &ask.node.store.memory;
    let (mut start, mut charges, mut sniffed) = (Vec::new(), Vec::new(), Sniffed::Undecided);
    let complete = loop {
        let Some(piece) = received.body.try_next().await? else { break true };
        charges.push(memory.insist(piece.len()).ok_or(Failure::OVERLOADED)?);
        start.extend_from_slice(&piece);
        if sniffed == Sniffed::Undecided {
            sniffed = mpd::sniff(&coding.decode_start(&start, SNIFF_LIMIT));
        }
        let limit = if sniffed == Sniffed::Manifest { mpd::MAX_SIZE } else { SNIFF_LIMIT };
        if sniffed == Sniffed::Other || start.len() as u64 > limit.0 {
            break false;
        }
    };
    drop(charges);
    start.shrink_to_fit();
    let original = memory.adopt(start).ok_or(Failure::OVERLOADED)?;

    let (task_ask, body) = (Arc::clone(ask), original.clone());
    let shares_names = ask.node.planning.is_some() || ask.node.guidance.is_some();
    let named = fields::text(&received.headers, TITLE_HEADER).filter(|_| shares_names).and_then(parse_title);
    let read = move || read(&task_ask, coding, &body, named);
    let read = if complete && sniffed == Sniffed::Manifest { parse_off_thread(read).await } else { None };
    let Some((learnt, rewritten)) = read else {
        let rest = if complete { stream::empty().boxed() } else { received.take_body() };
        received.body = stream::iter((!original.is_empty()).then_some(Ok(original))).chain(rest).boxed();
        return Ok(None);
    };
    let body = match rewritten {
        Some(text) => memory.adopt(encode(&mut received.headers, coding, text)).ok_or(Failure::OVERLOADED)?,
        None => original,
    };
    received.headers.insert(CONTENT_LENGTH, body.len().into());
    if let (Role::Manifest { title, .. }, true) = (&learnt, shares_names) {
        received.headers.insert(TITLE_HEADER, fields::value(format!("{:016x}", title.0)));
    }
    *role = learnt;
    Ok(Some(body))
}

pub(super) fn teaches(role: &Role) -> bool {
    matches!(role, Role::Manifest { .. }) || role.identity().is_some_and(|identity| identity.part == Part::Index)
}

/// Makes sure that what a stored manifest or index teaches is known: titles are forgotten by limit and by restart.
pub(super) async fn relearn(node: &Arc<Node>, entry: &Arc<Entry>, body: &Bytes) {
    match &entry.head.role {
        Role::Manifest { title, .. } if !node.titles.touch(*title) => {
            let (node, entry, body, named) = (Arc::clone(node), Arc::clone(entry), body.clone(), Some(*title));
            let read = move || {
                learn(&node, &entry.key, &Coding::of(&entry.head.headers)?.decode(&body, mpd::MAX_SIZE).ok()?, named)
            };
            Box::pin(parse_off_thread(read)).await;
        }
        Role::Segment { identity, .. } if identity.part == Part::Index => node.titles.learn_index(&entry.key, body),
        _ => {}
    }
}

/// Learns from the manifests, and then the indexes, that an earlier run left in the store.
pub(crate) async fn relearn_stored(node: &Arc<Node>) {
    let mut teachers = node.store.entries();
    teachers.retain(|entry| teaches(&entry.head.role));
    teachers.sort_by_key(|entry| (entry.head.role.is_known_segment(), entry.head.freshness.born));
    for entry in teachers {
        if let Some(body) = node.store.body(&entry).await {
            relearn(node, &entry, &body).await;
        }
    }
}

/// Origins often label manifests as plain XML, text or bytes, so only media is ruled out unseen.
fn may_be_manifest(ask: &Ask, received: &Received, role: &Role) -> bool {
    let content_type = fields::text(&received.headers, CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    let labelled = ask.is_manifest_path() || content_type.contains("dash");
    let media = ["video/", "audio/", "image/", "text/event-stream"].iter().any(|kind| content_type.starts_with(kind));
    labelled || !media && !role.is_known_segment()
}

async fn parse_off_thread<T: Send + 'static>(parse: impl FnOnce() -> Option<T> + Send + 'static) -> Option<T> {
    let turn = PARSERS.acquire().await;
    tokio::task::spawn_blocking(move || (parse(), turn).0).await.ok()?
}

/// The manifest's role, and its new text if any URL had to change.
fn read(ask: &Ask, coding: Coding, body: &Bytes, named: Option<TitleId>) -> Option<(Role, Option<Vec<u8>>)> {
    let read = || {
        let text = coding.decode(body, mpd::MAX_SIZE).ok()?;
        let rewritten =
            mpd::rewrite_urls(&text, |url, on_own_host| ask.route.relocate(url, on_own_host)).unwrap_or_default();
        let text = rewritten.as_deref().unwrap_or(&text);
        let role = learn(&ask.node, &ask.key, text, named)?;
        let steered = ask.node.assistance.as_ref().and_then(|own| own.steer(&ask.settings.name, ask.key.path(), text));
        Some((role, steered.or(rewritten)))
    };
    read().or_else(|| {
        ask.node.metrics.unreadable_manifests.inc();
        None
    })
}

fn learn(node: &Node, key: &Key, text: &[u8], named: Option<TitleId>) -> Option<Role> {
    let parsed = Presentation::parse(text, &format!("http://{OWN_HOST}{}", key.target())).inspect_err(|error| {
        // Players ask again and again, so the log gets the 1st, 2nd, 4th time and so on.
        if (node.metrics.unreadable_manifests.get() + 1).is_power_of_two() {
            tracing::warn!("{:?} is passed on as it is: {error}", key.path());
        }
    });
    let presentation = parsed.ok()?;
    let update_period = presentation.live.as_ref().and_then(|live| live.update_period);
    Some(Role::Manifest { title: node.titles.learn(key, xxh3_64(text), presentation, named), update_period })
}

/// The body for a rewritten text. What vouched for the old bytes is dropped or weakened.
fn encode(headers: &mut HeaderMap, coding: Coding, text: Vec<u8>) -> Vec<u8> {
    headers::remove_where(headers, headers::is_digest);
    if let Some(strong) = fields::text(headers, ETAG).filter(|tag| tag.starts_with('"')) {
        headers.insert(ETAG, fields::value(format!("W/{strong}")));
    }
    if coding == Coding::Gzip {
        return coding::gzip(&text);
    }
    headers.remove(CONTENT_ENCODING);
    text
}
