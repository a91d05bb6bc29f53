//! Running `steady`'s guide beside the cache: it hears of fetches, and has a say in each response with a video segment.

mod client;
mod pacer;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, ORIGIN, VARY};
use parking_lot::Mutex;
use riffle_dash::{Bitrate, ByteSize, MediaKind, Rung, SegmentIdentity, TitleId};
use riffle_net::clock::Clock;
use riffle_net::fields;
use riffle_placement::planning::{Library, SegmentKey};
use riffle_placement::steady::{CacheDigest, CacheView, Pacer, Residency, UpstreamId, Viewings};

use self::client::Client;
use crate::Config;
use crate::cache::{Ask, Content, errand};
use crate::node::Node;
use crate::rules::Role;

pub(crate) struct Guiding {
    guide: Mutex<Pacer>,
    clock: Clock,
}

/// The cache as its guide sees it.
struct Survey<'a>(&'a Arc<Node>);

impl Guiding {
    /// `None` if the policy has no guide.
    pub(crate) fn open(config: &Config) -> Option<Self> {
        let guide = Mutex::new(config.cache.policy.pacer(&config.policy_settings())?);
        Some(Self { guide, clock: Clock::start(config.plan.speed) })
    }

    /// Adds to a request for upstream the viewings that have not been told yet.
    pub(crate) fn report(&self, ask: &Ask, role: &Role, request: &mut HeaderMap) {
        if let Some(viewings) = guided(role).and_then(|_| self.guide.lock().report(way(ask))) {
            request.insert(Viewings::HEADER, fields::value(viewings.to_header()));
        }
    }

    pub(crate) fn hear(&self, ask: &Ask, role: &Role, outlook: &str) {
        if let Some((segment, outlook)) = guided(role).zip(CacheDigest::from_header(outlook)) {
            self.guide.lock().hear(way(ask), segment, outlook);
        }
    }

    /// `elapsed` is in real time.
    pub(crate) fn on_fetched(&self, ask: &Ask, role: &Role, size: ByteSize, elapsed: Duration, caches_above: u32) {
        if guided(role).is_some() {
            self.guide.lock().on_fetched(way(ask), size, elapsed * self.clock.speed(), caches_above, self.clock.now());
        }
    }

    /// Takes a response with a whole object. Returns its content, perhaps paced, and the highest bitrate to suggest.
    pub(crate) fn shape(
        &self,
        ask: &Ask,
        role: &Role,
        headers: &mut HeaderMap,
        content: Content,
    ) -> (Content, Option<Bitrate>) {
        let (Some(segment), mut survey, node) = (guided(role), Survey(&ask.node), &ask.node) else {
            return (content, None);
        };
        let viewer = match Client::of(ask) {
            Client::Viewer(viewer) => viewer,
            Client::Other => return (content, None),
            Client::Proxy => {
                let mut guide = self.guide.lock();
                ask.viewings().into_iter().for_each(|viewings| guide.count(way(ask), viewings, self.clock.now()));
                let outlook = guide.digest(way(ask), segment, &mut survey, self.clock.now());
                drop(guide);
                headers.insert(CacheDigest::HEADER, fields::value(outlook.to_header()));
                return (content, None);
            }
        };
        let mut guide = self.guide.lock();
        let guidance = guide.pace(viewer, way(ask), segment, &mut survey, self.clock.now());
        let max_bitrate = guide.max_bitrate(segment, &guidance);
        drop(guide);
        if let Some((mut next, slice)) =
            guidance.next.filter(|_| is_for_anyone(ask, headers)).and_then(|key| Ask::for_segment(node, key))
        {
            // A copy that is fetched without it may not be good for this viewer's browser.
            next.headers.extend(ask.headers.get(ORIGIN).map(|origin| (ORIGIN, origin.clone())));
            node.metrics.fetched_ahead.inc();
            tokio::spawn(async move { errand::prefetch(&Arc::new(next), slice).await });
        }
        let Some(pace) = guidance.pace else { return (content, max_bitrate) };
        node.metrics.paced.inc();
        (Content::Arriving(pacer::paced(content.into_pieces(), pace, self.clock)), max_bitrate)
    }
}

impl CacheView for Survey<'_> {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        self.0.titles.rungs(title)
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.0.store.presence(rungs)
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        self.0.store.weigh(title, weight);
    }

    fn lacks(&self, key: SegmentKey) -> bool {
        Ask::for_segment(self.0, key).is_some_and(|(ask, slice)| self.0.store.find(&ask.key, slice, &ask).is_none())
    }
}

/// A live segment comes at the encoder's pace, and there is no rest of its title to look at.
fn guided(role: &Role) -> Option<&SegmentIdentity> {
    match role {
        Role::Segment { identity, live: false, .. } if identity.kind == MediaKind::Video && identity.is_media() => {
            Some(identity)
        }
        _ => None,
    }
}

/// A fetch of the proxy's own has no viewer's token or headers, so it is of use only where those make no difference.
fn is_for_anyone(ask: &Ask, response: &HeaderMap) -> bool {
    let is_anonymous = ask.route.config.ignore_query.is_empty() && !ask.has_credentials();
    let is_private =
        fields::list(response, CACHE_CONTROL).any(|rule| rule.starts_with("private") || rule.starts_with("no-"));
    is_anonymous && !is_private && !response.contains_key(VARY)
}

fn way(ask: &Ask) -> UpstreamId {
    UpstreamId::new(ask.route.number, TitleId::of(ask.route.config.upstreams[0].authority()).0)
}
