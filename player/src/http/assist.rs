//! Asking a controller for advice, and sending requests to the caches that it names.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use riffle_dash::ByteSize;
use riffle_dash::advice::Advice;
use url::{Position, Url};

use super::Agent;
use super::retry::Fault;
use super::viewing::Viewing;
use crate::playback::ADVICE_INTERVAL;

const MAX_ADVICE: ByteSize = ByteSize::kib(256);
const MAX_CACHES: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(2);

/// Where a player gets network assistance.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Assist {
    /// The controller's URL.
    pub controller: Url,
    /// The player's group, if the controller is not to find that by itself.
    pub group: Option<String>,
    /// How long into each viewing the player asks for advice; `None` for all of it.
    pub lasts: Option<Duration>,
    /// By their names, the URLs at which this player reaches caches, in place of those that the controller gives.
    pub urls: Vec<(Arc<str>, Arc<str>)>,
}

impl Assist {
    /// Assistance from this controller for the whole of each viewing.
    pub fn new(controller: Url) -> Self {
        Self { controller, group: None, lasts: None, urls: Vec::new() }
    }

    async fn ask(
        &self,
        agent: &Agent,
        manifest: &Url,
        (period, from, count): (u32, u64, usize),
    ) -> Result<Advice, Fault> {
        let mut url = self.controller.clone();
        url.set_path(&format!("{}/v1/advice", url.path().trim_end_matches('/')));
        url.query_pairs_mut()
            .append_pair("title", manifest.path())
            .append_pair("period", &period.to_string())
            .append_pair("from", &from.to_string())
            .append_pair("count", &count.to_string())
            .append_pair("via", &manifest.origin().ascii_serialization())
            .extend_pairs(self.group.iter().map(|group| ("group", group)));
        let body = agent.open(url.as_str(), None, None).await?.whole(MAX_ADVICE).await?;
        let read = serde_json::from_slice::<Advice>(&body).ok().filter(|advice| advice.schema == Advice::SCHEMA);
        let mut advice = read.ok_or(Fault::permanent("the answer is not advice"))?;
        advice.caches.truncate(MAX_CACHES);
        for cache in &mut advice.caches {
            if let Some((_, url)) = self.urls.iter().find(|(name, _)| *name == cache.name) {
                cache.url = Arc::clone(url);
            }
        }
        Ok(advice)
    }
}

impl Viewing<'_> {
    /// Polls the controller beside the downloads, so one that is slow or dead holds up nothing.
    pub(super) async fn keep_advised(&self, assist: &Assist, manifest: &Url) -> Infallible {
        let (agent, clock) = (self.agent, self.agent.commons.clock);
        let end = clock.now().saturating_add(assist.lasts.unwrap_or(Duration::MAX));
        while clock.now() < end {
            let asked = clock.now();
            let upcoming = self.with_playback(|playback, programme, _| {
                playback
                    .upcoming(programme)
                    .map(|(position, from, count)| (programme.layout.period_at(position), from, count))
            });
            if let Some(segments) = upcoming {
                let answer = tokio::time::timeout(TIMEOUT, assist.ask(agent, manifest, segments)).await;
                match answer.unwrap_or(Err(Fault::transient("it does not answer in time"))) {
                    Ok(advice) => {
                        agent.remember_caches(&advice);
                        self.with_playback(|playback, _, _| playback.advise(advice, asked));
                    }
                    Err(fault) if !agent.commons.warned_of_controller.swap(true, Ordering::Relaxed) => {
                        tracing::warn!("the controller failed, and players go on without it: {fault}");
                    }
                    Err(_) => {}
                }
            }
            clock.sleep_until(asked + ADVICE_INTERVAL).await;
        }
        std::future::pending().await
    }
}

impl Agent {
    /// The same resource at a cache. Only what is on the manifest's server, or on another cache, can be had there.
    pub(super) fn at_cache(&self, url: &str, cache: &str) -> Option<String> {
        let url = Url::parse(url).ok()?;
        let site = url.origin().ascii_serialization();
        let is_cached = self.home == Some(url.origin()) || self.caches.lock().iter().any(|known| **known == site);
        is_cached.then(|| format!("{cache}{}", &url[Position::BeforePath..]))
    }

    /// Adds each cache that a controller has named. They outlast both the viewing and the controller.
    pub(super) fn with_caches(&self, mut mirrors: Vec<String>) -> Vec<String> {
        let caches = self.caches.lock().clone();
        for cache in caches {
            mirrors.extend(self.at_cache(&mirrors[0], &cache).filter(|url| !mirrors.contains(url)));
        }
        mirrors
    }

    fn remember_caches(&self, advice: &Advice) {
        let mut known = self.caches.lock();
        for cache in &advice.caches {
            if known.len() < MAX_CACHES && !known.contains(&cache.url) {
                known.push(Arc::clone(&cache.url));
            }
        }
    }
}
