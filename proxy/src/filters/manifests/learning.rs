//! Learning titles from the manifests and indexes that pass through, or that are in the store.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use riffle_dash::{ClockSource, Live, Part, Presentation, TitleId, mpd};
use riffle_net::coding::Coding;
use tokio::sync::Semaphore;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use crate::filters::pathways::Pathways;
use crate::filters::phases::Wait;
use crate::filters::subrequests::OWN_HOST;
use crate::metrics::Metrics;
use crate::model::{Key, Role};
use crate::routing::{Relocator, Route, Routes};
use crate::rules::variant::IGNORED_PARAMETERS;
use crate::rules::{Directives, Tokens};
use crate::settings::Current;
use crate::store::{Entry, Store};
use crate::titles::{Lesson, Stamp, Target, Titles};

/// A manifest that states the time itself is treated as if it changed at least this often.
const DIRECT_CLOCK_PERIOD: Duration = Duration::from_secs(2);
/// Parsing takes many times a manifest's size in memory, so few run at once.
static PARSERS: Semaphore = Semaphore::const_new(2);

pub(crate) struct Learner {
    pub(crate) settings: Current,
    pub(crate) store: Arc<Store>,
    pub(crate) titles: Arc<Titles>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) pathways: Arc<Pathways>,
    /// Whether the proxies of a chain have to call a title by one name, as those that plan or pace do.
    pub(crate) shares_names: bool,
}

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

impl Learner {
    /// Makes sure that what a stored manifest or index teaches is known: titles are forgotten by limit and by restart.
    pub(super) fn relearn(self: &Arc<Self>, entry: &Arc<Entry>, host: &str, body: &Bytes) -> Wait<'static> {
        match entry.head.role {
            Role::Manifest { title, .. } if !self.titles.touch(title) => {
                let (learner, entry, body) = (Arc::clone(self), Arc::clone(entry), body.clone());
                Some(parse_off_thread(move || learner.relearn_manifest(&entry, &body, title)).map(drop).boxed())
            }
            Role::Manifest { .. } => {
                self.titles.recall(&entry.head);
                None
            }
            Role::Segment { identity, .. } if identity.part == Part::Index => {
                self.titles.learn_index(Target { key: &entry.key, host }, body);
                None
            }
            _ => None,
        }
    }

    /// Learns from the manifests, and then the indexes, that an earlier run left in the store.
    pub(crate) async fn relearn_stored(self: &Arc<Self>) {
        let mut teachers = self.store.entries();
        teachers.retain(|entry| entry.head.role.is_read());
        teachers.sort_by_key(|entry| (entry.head.role.is_known_segment(), entry.head.freshness.born));
        for entry in teachers {
            if !self.titles.outdates(Target { key: &entry.key, host: "" }, &entry.head)
                && let Ok(body) = self.store.body(&entry).await
                && let Some(parsing) = self.relearn(&entry, "", &body)
            {
                parsing.await;
            }
        }
        self.prolong_live_segments();
    }

    /// Learns a manifest whose URLs have been relocated. `None` if it cannot be read.
    pub(super) fn learn(&self, text: &[u8], source: Source<'_>) -> Option<Role> {
        let Source { key, route, stamp, named, seen_at } = source;
        let parsed = Presentation::parse(text, &format!("http://{OWN_HOST}{}", key.target())).inspect_err(|error| {
            self.metrics.unreadable_manifests.inc();
            // Players ask again and again, so the log gets the 1st, 2nd, 4th time and so on.
            if self.metrics.unreadable_manifests.get().is_power_of_two() {
                tracing::warn!("{:?} is passed on as it is: {error}", key.path());
            }
        });
        let presentation = parsed.ok()?;
        let update_period = presentation.live.as_ref().and_then(update_period);
        let settings = self.settings.load();
        let learnt = self.titles.learn(Lesson {
            manifest: key,
            presentation,
            fingerprint: xxh3_64(text),
            stamp,
            seen_at: seen_at.unwrap_or_else(SystemTime::now),
            named,
            key_at: &|site, url| settings.routes.with_scope(site).map_or(route, |it| it).key(url.path(), url.query()),
            scope_of: &|url| self.scope_of(&settings.routes, route, url),
        });
        if learnt.is_new_edition && seen_at.is_none() {
            // Its other variants would lead players to the old edition.
            self.store.forget(key);
        }
        if learnt.shares_live_files {
            self.prolong_live_segments();
        }
        Some(Role::Manifest { title: learnt.title, update_period })
    }

    fn relearn_manifest(&self, entry: &Arc<Entry>, body: &Bytes, title: TitleId) -> Option<Role> {
        let (Entry { key, head, .. }, settings) = (&**entry, self.settings.load_full());
        let route = settings.routes.with_scope(key.scope())?;
        let mut text = Coding::of(&head.headers)?.decode(body, mpd::MAX_SIZE).ok()?;
        // An earlier release stored manifests without searching them for tokens.
        let tokens = Tokens::new(&route.config.ignore_query, None);
        if tokens.are_possible()
            && !head.variant.has(&IGNORED_PARAMETERS)
            && tokens.appear_in(&String::from_utf8_lossy(&text))
        {
            self.store.remove(entry);
        }
        if Directives::of_response(&head.headers).no_transform && !head.notes.rewritten {
            text = relocated(&settings.routes, route, &text).map_or(text, Bytes::from);
        }
        let (stamp, seen_at) = (Stamp::of(&head.headers), Some(head.checked));
        let role = self.learn(&text, Source { key, route, stamp, named: Some(title), seen_at });
        self.titles.recall(head);
        role
    }

    /// Gives stored live segments the longer life that another title, such as a catch-up one, has for them.
    fn prolong_live_segments(&self) {
        let settings = self.settings.load();
        for entry in self.store.expiring() {
            let Role::Segment { expires, .. } = entry.head.role else { continue };
            if let Some(named) = self.titles.locate(Target { key: &entry.key, host: "" }, entry.head.range())
                && (!named.located.live || named.located.complete_at.is_some())
                && named.located.expires.is_none_or(|later| Some(later) > expires)
            {
                let head = entry.head.with_role(Role::of(&named.located), &settings.config.cache);
                self.store.refresh(&entry, &Arc::new(head));
            }
        }
    }

    /// The scope of the origin that serves a URL in a manifest of `route`, if this proxy is known to be its host.
    fn scope_of(&self, routes: &Routes, route: &Route, url: &Url) -> Option<String> {
        let host = url.host_str()?;
        let is_public = |route: &&Route| route.config.public_url.as_ref().is_some_and(|it| it.origin() == url.origin());
        let host = if host == OWN_HOST || self.pathways.include(url) {
            route.any_host()
        } else if routes.all().iter().any(|route| route.lists_host(host)) {
            host
        } else {
            routes.all().iter().find(is_public)?.any_host()
        };
        Some(routes.find(host, url.path())?.scope.clone())
    }
}

pub(super) async fn parse_off_thread<T: Send + 'static>(
    parse: impl FnOnce() -> Option<T> + Send + 'static,
) -> Option<T> {
    let turn = PARSERS.acquire().await;
    tokio::task::spawn_blocking(move || (parse(), turn).0).await.ok()?
}

fn update_period(live: &Live) -> Option<Duration> {
    let states_time = matches!(live.clocks.first(), Some(ClockSource::Direct(_)));
    live.update_period.into_iter().chain(states_time.then_some(DIRECT_CLOCK_PERIOD)).min()
}

/// A manifest with its origins' URLs leading to [`OWN_HOST`], whoever has asked for it.
pub(super) fn relocated(routes: &Routes, route: &Route, text: &[u8]) -> Option<Vec<u8>> {
    let relocator = Relocator::new(routes, route, Some(&format!("http://{OWN_HOST}")));
    mpd::rewrite_links(text, |url, form| relocator.relocate(url, form)).ok()?
}
