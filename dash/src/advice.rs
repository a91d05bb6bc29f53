//! What a controller tells a player of the caches near it, and the choice that follows (SABR, equation 3).

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Bitrate;

/// The cache map and the forecasts for some segments of one title's video.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Advice {
    /// The version of this document: [`Self::SCHEMA`].
    pub schema: u32,
    /// The name of the client group that the advice is for.
    pub group: Arc<str>,
    /// The number of the first segment.
    pub from: u64,
    /// The caches that are up, the nearest first.
    pub caches: Vec<Source>,
}

/// One cache, as a group of clients sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    /// The cache's name.
    pub name: Arc<str>,
    /// The cache's scheme, host and port.
    pub url: Arc<str>,
    /// The free bandwidth that is forecast between the cache and the group, in kbit/s.
    pub kbps: u64,
    /// The free bandwidth that is forecast from the origin through the cache to the group, in kbit/s.
    pub miss_kbps: u64,
    /// For each segment, the bitrates that the cache holds.
    pub segments: Vec<Vec<Bitrate>>,
}

impl Advice {
    /// Changes when a field goes, or changes its meaning.
    pub const SCHEMA: u32 = 1;

    /// Advice on the segments from this number on.
    pub fn new(group: Arc<str>, from: u64, caches: Vec<Source>) -> Self {
        Self { schema: Self::SCHEMA, group, from, caches }
    }

    /// Where to fetch a segment, and the kbit/s to expect; `None` if the advice does not cover it.
    ///
    /// That is the holder with the most bandwidth, the nearest of equals. The origin is asked, through the nearest
    /// cache, if there is no holder, or if even the best cannot keep up and the origin is faster.
    pub fn best(&self, number: u64, bitrate: Bitrate) -> Option<(&Source, f64)> {
        let nearest = self.caches.first()?;
        let place = usize::try_from(number.checked_sub(self.from)?).ok().filter(|at| *at < nearest.segments.len())?;
        let holds = |cache: &&Source| cache.segments.get(place).is_some_and(|held| held.contains(&bitrate));
        let holder = self.caches.iter().rev().filter(holds).max_by_key(|cache| cache.kbps);
        let (source, kbps) = holder
            .filter(|holder| holder.kbps as f64 >= bitrate.kbps() || holder.kbps >= nearest.miss_kbps)
            .map_or((nearest, nearest.miss_kbps), |holder| (holder, holder.kbps));
        Some((source, kbps.max(1) as f64))
    }
}

impl Source {
    /// Describes a cache.
    pub fn new(name: Arc<str>, url: Arc<str>, kbps: u64, miss_kbps: u64, segments: Vec<Vec<Bitrate>>) -> Self {
        Self { name, url, kbps, miss_kbps, segments }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_holder_with_the_most_bandwidth_is_chosen_and_the_origin_only_for_want_of_one() {
        let cache = |name: &str, kbps, held: &[u64]| {
            Source::new(
                name.into(),
                "".into(),
                kbps,
                3000,
                vec![held.iter().map(|mbps| Bitrate(mbps * 1_000_000)).collect()],
            )
        };
        let caches = vec![
            cache("near", 5000, &[1, 2]),
            cache("far", 9000, &[2]),
            cache("farther", 9000, &[2]),
            cache("slow", 2000, &[1, 4]),
        ];
        let mut advice = Advice::new("a".into(), 7, caches);
        advice.caches[3].segments[0].push(Bitrate(1_500_000));
        let best =
            |number, kbps: u64| advice.best(number, Bitrate(kbps * 1000)).map(|(cache, kbps)| (&*cache.name, kbps));
        assert_eq!(best(7, 1000), Some(("near", 5000.0)));
        assert_eq!(best(7, 2000), Some(("far", 9000.0)));
        assert_eq!(best(7, 1500), Some(("slow", 2000.0)));
        assert_eq!([best(7, 4000), best(7, 8000)], [Some(("near", 3000.0)); 2]);
        assert_eq!([best(6, 1000), best(8, 1000)], [None; 2]);
    }
}
