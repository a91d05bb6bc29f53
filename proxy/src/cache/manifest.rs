//! Learning titles from the manifests and indexes that pass through, or that are in the store.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use riffle_dash::{ClockSource, Live, Part, Presentation, TitleId, mpd};
use riffle_net::coding::Coding;
use tokio::sync::Semaphore;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::Key;
use crate::node::Node;
use crate::rules::variant::IGNORED_PARAMETERS;
use crate::rules::{Directives, Role, Tokens};
use crate::store::Entry;
use crate::titles::{Lesson, Stamp, Target};
use crate::upstream::{Relocator, Route, Routes};

/// Stands for this proxy in the URLs of the manifests that it has learnt.
pub(super) const OWN_HOST: &str = "proxy";
/// A manifest that states the time itself is treated as if it changed at least this often.
const DIRECT_CLOCK_PERIOD: Duration = Duration::from_secs(2);
/// Parsing takes many times a manifest's size in memory, so few run at once.
static PARSERS: Semaphore = Semaphore::const_new(2);

/// Where a manifest's text has come from.
pub(super) struct Source<'a> {
    pub(super) key: &'a Key,
    pub(super) route: &'a Route,
    pub(super) stamp: Stamp,
    /// What it is called upstream.
    pub(super) named: Option<TitleId>,
    /// When it was fetched, if not just now.
    pub(super) seen_at: Option<SystemTime>,
}

pub(super) fn teaches(role: &Role) -> bool {
    role.is_manifest() || role.identity().is_some_and(|identity| identity.part == Part::Index)
}

/// Whether a manifest has shown that an entry may be of an earlier broadcast or encode. A hit looks this up only when
/// the titles have changed since the entry's last hit.
pub(super) fn is_outdated(node: &Node, entry: &Entry, host: &str) -> bool {
    let generation = node.titles.generation();
    if entry.current_in.load(Relaxed) == generation {
        return false;
    }
    let is_outdated = node.titles.outdates(Target { key: &entry.key, host }, &entry.head);
    if !is_outdated {
        entry.current_in.store(generation, Relaxed);
    }
    is_outdated
}

/// Makes sure that what a stored manifest or index teaches is known: titles are forgotten by limit and by restart.
pub(super) async fn relearn(node: &Arc<Node>, entry: &Arc<Entry>, host: &str, body: &Bytes) {
    match &entry.head.role {
        Role::Manifest { title, .. } if !node.titles.touch(*title) => {
            let (node, entry, body, title) = (Arc::clone(node), Arc::clone(entry), body.clone(), *title);
            Box::pin(parse_off_thread(move || relearn_manifest(&node, &entry, &body, title))).await;
        }
        Role::Segment { identity, .. } if identity.part == Part::Index => {
            node.titles.learn_index(Target { key: &entry.key, host }, body)
        }
        _ => {}
    }
    node.titles.recall(&entry.head);
}

/// Learns from the manifests, and then the indexes, that an earlier run left in the store.
pub(crate) async fn relearn_stored(node: &Arc<Node>) {
    let mut teachers = node.store.entries();
    teachers.retain(|entry| teaches(&entry.head.role));
    teachers.sort_by_key(|entry| (entry.head.role.is_known_segment(), entry.head.freshness.born));
    for entry in teachers {
        if !is_outdated(node, &entry, "")
            && let Ok(body) = node.store.body(&entry).await
        {
            relearn(node, &entry, "", &body).await;
        }
    }
    prolong_live_segments(node);
}

pub(super) async fn parse_off_thread<T: Send + 'static>(
    parse: impl FnOnce() -> Option<T> + Send + 'static,
) -> Option<T> {
    let turn = PARSERS.acquire().await;
    tokio::task::spawn_blocking(move || (parse(), turn).0).await.ok()?
}

/// Learns a manifest whose URLs have been relocated. `None` if it cannot be read.
pub(super) fn learn(node: &Node, text: &[u8], source: Source<'_>) -> Option<Role> {
    let Source { key, route, stamp, named, seen_at } = source;
    let parsed = Presentation::parse(text, &format!("http://{OWN_HOST}{}", key.target())).inspect_err(|error| {
        node.metrics.unreadable_manifests.inc();
        // Players ask again and again, so the log gets the 1st, 2nd, 4th time and so on.
        if node.metrics.unreadable_manifests.get().is_power_of_two() {
            tracing::warn!("{:?} is passed on as it is: {error}", key.path());
        }
    });
    let presentation = parsed.ok()?;
    let update_period = presentation.live.as_ref().and_then(update_period);
    let settings = node.settings.load();
    let learnt = node.titles.learn(Lesson {
        manifest: key,
        presentation,
        fingerprint: xxh3_64(text),
        stamp,
        seen_at: seen_at.unwrap_or_else(SystemTime::now),
        named,
        scope_of: &|url| scope_of(node, &settings.routes, route, url),
        key_at: &|site, url| settings.routes.with_scope(site).map_or(route, |it| it).key(url.path(), url.query()),
    });
    if learnt.is_new_edition && seen_at.is_none() {
        // Its other variants would lead players to the old edition.
        node.store.forget(key);
    }
    if learnt.shares_live_files {
        prolong_live_segments(node);
    }
    Some(Role::Manifest { title: learnt.title, update_period })
}

fn relearn_manifest(node: &Node, entry: &Arc<Entry>, body: &Bytes, title: TitleId) -> Option<Role> {
    let (Entry { key, head, .. }, settings) = (&**entry, node.settings.load_full());
    let route = settings.routes.with_scope(key.scope())?;
    let mut text = Coding::of(&head.headers)?.decode(body, mpd::MAX_SIZE).ok()?;
    // An earlier release stored manifests without searching them for tokens.
    let tokens = Tokens::new(&route.config.ignore_query, None);
    if tokens.are_possible()
        && !head.variant.has(&IGNORED_PARAMETERS)
        && tokens.appear_in(&String::from_utf8_lossy(&text))
    {
        node.store.remove(entry);
    }
    if Directives::of_response(&head.headers).no_transform && !head.notes.rewritten {
        text = relocated(&settings.routes, route, &text).map_or(text, Bytes::from);
    }
    let (stamp, seen_at) = (Stamp::of(&head.headers), Some(head.checked));
    learn(node, &text, Source { key, route, stamp, named: Some(title), seen_at })
}

fn update_period(live: &Live) -> Option<Duration> {
    let states_time = matches!(live.clocks.first(), Some(ClockSource::Direct(_)));
    live.update_period.into_iter().chain(states_time.then_some(DIRECT_CLOCK_PERIOD)).min()
}

/// Gives stored live segments the longer life that another title, such as a catch-up one, has for them.
fn prolong_live_segments(node: &Node) {
    let settings = node.settings.load();
    for entry in node.store.expiring() {
        let Role::Segment { expires, .. } = entry.head.role else { continue };
        if let Some(named) = node.titles.locate(Target { key: &entry.key, host: "" }, entry.head.range())
            && (!named.located.live || named.located.complete_at.is_some())
            && named.located.expires.is_none_or(|later| Some(later) > expires)
        {
            let head = entry.head.with_role(Role::of(&named.located), &settings.config.cache);
            node.store.refresh(&entry, &Arc::new(head));
        }
    }
}

/// The scope of the origin that serves a URL in a manifest of `route`, if this proxy is known to be its host.
fn scope_of(node: &Node, routes: &Routes, route: &Route, url: &Url) -> Option<String> {
    let host = url.host_str()?;
    let is_public =
        |route: &&Arc<Route>| route.config.public_url.as_ref().is_some_and(|it| it.origin() == url.origin());
    let host = if host == OWN_HOST || node.assistance.as_ref().is_some_and(|it| it.is_pathway(url)) {
        route.any_host()
    } else if routes.all().iter().any(|route| route.lists_host(host)) {
        host
    } else {
        routes.all().iter().find(is_public)?.any_host()
    };
    Some(routes.find(host, url.path())?.scope.clone())
}

/// A manifest with its origins' URLs leading to [`OWN_HOST`], whoever has asked for it.
pub(super) fn relocated(routes: &Routes, route: &Route, text: &[u8]) -> Option<Vec<u8>> {
    let relocator = Relocator::new(routes, route, Some(&format!("http://{OWN_HOST}")));
    mpd::rewrite_links(text, |url, form| relocator.relocate(url, form)).ok()?
}
