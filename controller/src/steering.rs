//! The order in which an unmodified player should try the caches (ETSI TS 103 998).

use std::time::Duration;

use riffle_dash::TitleId;

use crate::controller::{Controller, Prospect};

/// A player leaves its cache only for one that is this much faster. Its own traffic counts against its own path, and
/// without a margin a group would swing to and fro.
const MARGIN: f64 = 1.5;

impl Controller {
    /// The caches' names, by falling expected rate over hits and misses. Those that are down or drained come last.
    pub(crate) fn pathways(
        &self,
        group: usize,
        title: Option<TitleId>,
        current: Option<&str>,
        now: Duration,
    ) -> Vec<&str> {
        let worth = |&Prospect { cache, kbps, miss_kbps, .. }: &Prospect| {
            let hits = title.map_or(0.0, |title| self.map.share(title, cache));
            let rate = 1.0 / (hits / kbps.max(1) as f64 + (1.0 - hits) / miss_kbps.max(1) as f64);
            let name = &*self.caches[cache].name;
            let margin = if Some(name) == current { MARGIN } else { 1.0 };
            (name, if self.is_open(cache, now) { (rate * margin).round() } else { -1.0 })
        };
        let mut ranked: Vec<_> = self.groups[group].prospects.iter().map(worth).collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        ranked.into_iter().map(|(name, _)| name).collect()
    }
}
