//! Who served the segments, by bitrate.

use std::collections::BTreeMap;

use riffle_dash::Bitrate;
use riffle_player::event::SegmentEvent;
use serde::Serialize;

/// Servers choose their own names, so those beyond this many are counted together.
const MAX_SERVERS: usize = 7;
const MAX_BITRATES: usize = 16;
const ORIGIN: &str = "origin";
const OTHERS: &str = "others";

#[derive(Default)]
pub(super) struct Sources {
    caches: Vec<String>,
    /// Segments by run, then by bitrate in bit/s, then by server.
    counts: BTreeMap<u32, BTreeMap<u64, BTreeMap<String, u64>>>,
}

#[derive(Serialize)]
pub(super) struct Bar {
    label: String,
    segments: u64,
    /// Percentages, in the order of [`Sources::servers`].
    shares: Vec<f64>,
}

impl Sources {
    pub(super) fn count(&mut self, run: u32, segment: &SegmentEvent) {
        if segment.cache.is_empty() || !segment.main {
            return;
        }
        let mut server = if segment.is_from_origin() { ORIGIN } else { &*segment.served_by };
        if server != ORIGIN && !self.caches.iter().any(|known| known == server) {
            server = if self.caches.len() < MAX_SERVERS { server } else { OTHERS };
            self.caches.extend((!self.caches.iter().any(|known| known == server)).then(|| server.to_owned()));
        }
        let by_server = self
            .counts
            .entry(run)
            .or_default()
            .entry(riffle_dash::Bitrate::from_kbps(segment.bitrate_kbps).0)
            .or_default();
        *by_server.entry(server.to_owned()).or_default() += 1;
    }

    /// The caches, and then the origin.
    pub(super) fn servers(&self) -> Vec<&str> {
        self.caches.iter().map(String::as_str).chain([ORIGIN]).collect()
    }

    /// A bar for all bitrates, then one for each, the highest first. Where there are many, neighbours share a bar.
    pub(super) fn bars(&self, run: u32) -> Vec<Bar> {
        let Some(counts) = self.counts.get(&run) else { return Vec::new() };
        let counts: Vec<_> = counts.iter().rev().collect();
        let bar = |label: String, group: &[(&u64, &BTreeMap<String, u64>)]| {
            let of = |server: &str| group.iter().filter_map(|(_, by_server)| by_server.get(server)).sum::<u64>();
            let served: Vec<_> = self.servers().into_iter().map(of).collect();
            let segments = served.iter().sum();
            Bar {
                label,
                segments,
                shares: served.iter().map(|count| (*count as f64 * 1e3 / segments as f64).round() / 10.0).collect(),
            }
        };
        let each = counts.chunks(counts.len().div_ceil(MAX_BITRATES)).map(|group| match group {
            [(high, _), .., (low, _)] => bar(format!("{} to {}bit/s", Bitrate(**low), Bitrate(**high)), group),
            _ => bar(format!("{}bit/s", Bitrate(*group[0].0)), group),
        });
        [bar("All".to_owned(), &counts)].into_iter().chain(each).collect()
    }
}
