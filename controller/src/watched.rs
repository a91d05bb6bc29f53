//! The titles that players are asking about. A cache that they are sent to has to know the manifest, which they got
//! elsewhere, or it would take the segments for plain HTTP.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::TitleId;

use crate::cache_map::Caches;

const MAX_TITLES: usize = 10_000;
const TITLES_AT_ONCE: usize = 512;
/// How often caches are told the titles again, as they may have restarted or forgotten them.
const REPEAT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Watched {
    /// For each title, its manifest's path and the caches that have been told of it.
    titles: HashMap<TitleId, (Arc<str>, Caches)>,
    since: Duration,
}

impl Watched {
    pub(crate) fn note(&mut self, title: TitleId, path: &str) {
        if self.titles.len() < MAX_TITLES {
            self.titles.entry(title).or_insert_with(|| (path.into(), 0));
        }
    }

    /// Some of the paths that a cache has yet to be told.
    pub(crate) fn news_for(&mut self, cache: usize, now: Duration) -> Vec<Arc<str>> {
        let untold = self.titles.values_mut().filter(|(_, told)| *told >> cache & 1 == 0).take(TITLES_AT_ONCE);
        let news = untold.map(|(path, told)| {
            *told |= 1 << cache;
            Arc::clone(path)
        });
        let news = news.collect();
        if now >= self.since + REPEAT {
            *self = Self { since: now, ..Self::default() };
        }
        news
    }
}
