//! The phases at which the pacer listens and acts.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, HeaderName, VARY};
use parking_lot::Mutex;
use riffle_dash::{MediaKind, Rung, SegmentIdentity, TitleId};
use riffle_net::clock::Clock;
use riffle_net::fields;
use riffle_placement::Path;
use riffle_placement::planning::{Library, SegmentKey};
use riffle_placement::steady::{CacheDigest, CacheView, Pacer, Residency, UpstreamId, Viewings};

use super::client::Client;
use super::throttle;
use crate::config::Config;
use crate::context::Context;
use crate::filters::phases::{Filled, Filter, Findings};
use crate::filters::subrequests::Subrequests;
use crate::metrics::Metrics;
use crate::model::{Content, Field, Response, Role};
use crate::store::Store;
use crate::titles::Titles;
use crate::upstream::Received;

pub(crate) struct Pacing {
    pacer: Mutex<Pacer>,
    clock: Clock,
    store: Arc<Store>,
    titles: Arc<Titles>,
    subrequests: Arc<Subrequests>,
    metrics: Arc<Metrics>,
}

/// The cache as the pacer sees it.
struct View<'a>(&'a Pacing);

impl Pacing {
    /// `None` if the policy does not pace.
    pub(crate) fn open(
        config: &Config,
        store: &Arc<Store>,
        titles: &Arc<Titles>,
        subrequests: &Arc<Subrequests>,
        metrics: &Arc<Metrics>,
    ) -> Option<Self> {
        Some(Self {
            pacer: Mutex::new(config.cache.policy.pacer(&config.policy_settings())?),
            clock: Clock::start(config.plan.speed),
            store: Arc::clone(store),
            titles: Arc::clone(titles),
            subrequests: Arc::clone(subrequests),
            metrics: Arc::clone(metrics),
        })
    }

    /// The time in steps of 100 ms. The pacer works out its rates and weights once for each, and not for every hit.
    fn now(&self) -> Duration {
        Duration::from_millis(self.clock.now().as_millis() as u64 / 100 * 100)
    }

    /// Counts a child's viewings, and tells it what this cache holds of the title.
    fn inform_child(&self, context: &Context, segment: &SegmentIdentity, response: &mut Response) {
        let (upstream, now) = (upstream_of(context), self.now());
        let mut pacer = self.pacer.lock();
        if let Some(viewings) = context.trusted_text(Field::RiffleViewings).and_then(Viewings::from_header) {
            pacer.count(upstream, viewings, now);
        }
        let digest = pacer.digest(upstream, segment, &mut View(self), now);
        drop(pacer);
        response.set(HeaderName::from_static(CacheDigest::HEADER), fields::value(digest.to_header()));
    }

    fn pace_viewer(&self, context: &Context, viewer: u64, segment: &SegmentIdentity, response: &mut Response) {
        let mut pacer = self.pacer.lock();
        let decision = pacer.pace(viewer, upstream_of(context), segment, &mut View(self), self.now());
        let max_bitrate = pacer.max_bitrate(segment, &decision);
        drop(pacer);
        if let Some(limit) = max_bitrate {
            response.limit_bitrate(limit);
        }
        if let Some(next) = decision.next
            && is_for_anyone(context, response.base())
            && let Some(subrequest) = self.subrequests.for_segment(next, context.text(Field::Origin))
        {
            self.metrics.fetched_ahead.inc();
            let subrequests = Arc::clone(&self.subrequests);
            tokio::spawn(async move { subrequests.prefetch(subrequest).await });
        }
        if let Some(pace) = decision.pace {
            self.metrics.paced.inc();
            response.content =
                Content::Arriving(throttle::paced(response.take_content().into_pieces(), pace, self.clock));
        }
    }
}

impl Filter for Pacing {
    /// Adds the viewings that the upstream has not been told of yet.
    fn on_upstream_request(&self, context: &Context, role: &Role, _: &mut Path, headers: &mut HeaderMap) {
        if paced_segment(role).is_some()
            && let Some(viewings) = self.pacer.lock().report(upstream_of(context))
        {
            headers.insert(Viewings::HEADER, fields::value(viewings.to_header()));
        }
    }

    fn on_upstream_response(&self, context: &Context, role: &Role, received: &mut Received, _: &mut Findings) {
        if let Some(segment) = paced_segment(role)
            && let Some(digest) =
                fields::text(&received.headers, CacheDigest::HEADER).and_then(CacheDigest::from_header)
        {
            self.pacer.lock().hear(upstream_of(context), segment, digest);
        }
    }

    fn on_filled(&self, context: &Context, filled: &Filled<'_>) {
        if paced_segment(&filled.head.role).is_some() && filled.head.status.is_success() {
            let (elapsed, caches_above) = (filled.elapsed * self.clock.speed(), filled.path.above.caches);
            self.pacer.lock().on_fetched(upstream_of(context), filled.size(), elapsed, caches_above, self.now());
        }
    }

    fn on_response(&self, context: &Context, response: &mut Response) {
        if response.is_whole_object
            && let Some(&segment) = paced_segment(response.role())
        {
            match Client::of(context) {
                Client::Viewer(viewer) => self.pace_viewer(context, viewer, &segment, response),
                Client::Proxy => self.inform_child(context, &segment, response),
                Client::Other => {}
            }
        }
    }
}

impl CacheView for View<'_> {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        self.0.titles.rungs(title)
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.0.store.residency(rungs)
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        self.0.store.weigh(title, weight);
    }

    fn lacks(&self, key: SegmentKey) -> bool {
        let subrequests = &self.0.subrequests;
        subrequests.for_segment(key, None).is_some_and(|subrequest| subrequests.stored(&subrequest).is_none())
    }
}

/// A live segment comes at the encoder's pace, and there is no rest of its title to look at.
fn paced_segment(role: &Role) -> Option<&SegmentIdentity> {
    match role {
        Role::Segment { identity, live: false, .. } if identity.kind == MediaKind::Video && identity.is_media() => {
            Some(identity)
        }
        _ => None,
    }
}

/// A subrequest has no viewer's token or headers, so it is of use only where those make no difference.
fn is_for_anyone(context: &Context, response: &HeaderMap) -> bool {
    let is_anonymous = context.route().config.ignore_query.is_empty() && !context.has_credentials();
    let is_private =
        fields::list(response, CACHE_CONTROL).any(|rule| rule.starts_with("private") || rule.starts_with("no-"));
    is_anonymous && !is_private && !response.contains_key(VARY)
}

fn upstream_of(context: &Context) -> UpstreamId {
    UpstreamId::new(context.route().number, context.route().upstream_hash)
}
