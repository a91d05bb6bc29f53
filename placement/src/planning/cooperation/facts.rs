//! What a cache tells of its viewers and its links, and the model that several such reports make.

use std::collections::BTreeMap;

use crate::layered::{Cache, MAX_LAYERS, Region, Video, videos_of};
use crate::planning::key::{NodeId, SegmentKey};
use crate::planning::payloads::cooperation::Facts;
use crate::planning::scheme::PlanningContext;
use crate::planning::summary::{Library, Run};

const MAX_VIDEOS: usize = 20_000;
/// In seconds for each byte, until a fill has been timed.
const UNKNOWN_DELAY: f64 = 1e-6;
/// A peer of which nothing is known is so many times as quick as the origin, as in the paper.
const PEER_ADVANTAGE: f64 = 5.0;

/// Builds the region from the caches' reports. Also returns each video's layers, the most requested video first.
pub(super) fn region_of(nodes: &[NodeId], facts: &[&Facts]) -> (Region, Vec<Vec<Run>>) {
    let cache = |facts: &&Facts| {
        let delay = |node: &NodeId| {
            facts
                .peer_delays
                .iter()
                .find(|(peer, _)| peer == node)
                .map_or(f64::INFINITY, |(_, delay)| delay.clamp(0.0, 1e3))
        };
        Cache {
            capacity: facts.capacity,
            origin_delay: facts.origin_delay.clamp(0.0, 1e3),
            peer_delays: nodes.iter().map(delay).collect(),
        }
    };
    let mut reports = BTreeMap::<_, Vec<_>>::new();
    for (cache, layers) in facts
        .iter()
        .enumerate()
        .flat_map(|(cache, facts)| facts.videos.iter().take(MAX_VIDEOS).map(move |layers| (cache, layers)))
    {
        if (1..=MAX_LAYERS).contains(&layers.len()) {
            reports.entry(layers[0].0.first).or_default().push((cache, layers));
        }
    }
    let video = |reports: Vec<(usize, &Vec<(Run, f64)>)>| {
        let fullest = reports
            .iter()
            .map(|(_, layers)| *layers)
            .max_by_key(|layers| layers.len())
            .expect("somebody has reported it");
        let mut demand = vec![0.0; nodes.len() * fullest.len()];
        for (cache, layers) in reports {
            demand[cache * fullest.len()..]
                .iter_mut()
                .zip(layers)
                .for_each(|(requests, (_, rate))| *requests = rate.clamp(0.0, 1e9));
        }
        let sizes = fullest.iter().map(|(run, _)| run.size.saturating_mul(run.count).clamp(1, 1 << 56)).collect();
        (Video { sizes, demand }, fullest.iter().map(|(run, _)| *run).collect::<Vec<_>>())
    };
    let mut videos: Vec<_> = reports.into_values().map(video).collect();
    videos.sort_by(|(a, _), (b, _)| b.demand.iter().sum::<f64>().total_cmp(&a.demand.iter().sum()));
    let (videos, runs) = videos.into_iter().take(MAX_VIDEOS).unzip();
    (Region { caches: facts.iter().map(cache).collect(), videos }, runs)
}

/// Whoever asks for a layer asks for those below it too, so a quality's viewings are its layer's less the next one's.
pub(super) fn facts(at: &PlanningContext<'_>, library: &dyn Library) -> Facts {
    let (mut seen, window) =
        (BTreeMap::<SegmentKey, (f64, u64, u64)>::new(), at.statistics.window.max(at.tuning.round.as_secs_f64()));
    for (key, wanted) in &at.statistics.segments {
        let (requests, bytes, segments) = seen.entry(key.rung()).or_default();
        (*requests, *bytes, *segments) = (*requests + wanted.count, bytes.saturating_add(wanted.size), *segments + 1);
    }
    let mut titles: Vec<_> = seen.keys().map(|key| key.title).collect();
    titles.dedup();
    let video = |rungs: Vec<riffle_dash::Rung>| {
        let layer = |rung: &riffle_dash::Rung| {
            let first = SegmentKey::of(&rung.first)?;
            let (requests, bytes, segments) = seen.get(&first.rung())?;
            Some((
                Run { first, count: rung.count, before: 0, size: bytes.div_ceil(*segments) },
                requests / rung.count.max(1) as f64 / window,
            ))
        };
        let mut layers: Vec<_> = rungs.iter().map_while(layer).collect();
        let viewings = layers.first()?.1;
        (1..layers.len()).for_each(|upper| layers[upper - 1].1 = (layers[upper - 1].1 - layers[upper].1).max(0.0));
        Some((viewings, layers))
    };
    let mut videos: Vec<_> =
        titles.into_iter().flat_map(|title| videos_of(library.rungs(title))).filter_map(video).collect();
    videos.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (origin_delay, peer_delays) = delays(at);
    Facts {
        capacity: at.node.capacity.0,
        origin_delay,
        peer_delays,
        videos: videos.into_iter().take(MAX_VIDEOS).map(|(_, layers)| layers).collect(),
    }
}

/// The seconds per byte from the origin and from each peer: as the settings say, or else as measured, or else by the
/// links' rates.
pub(super) fn delays(at: &PlanningContext<'_>) -> (f64, Vec<(NodeId, f64)>) {
    let per_byte = |rate: Option<riffle_dash::Bitrate>| rate.map(|rate| 8.0 / rate.0.max(1) as f64);
    let origin = per_byte(at.tuning.origin_rate)
        .or(at.statistics.per_byte(None))
        .or(per_byte(at.node.uplinks[0]))
        .unwrap_or(UNKNOWN_DELAY);
    let peer = |&(peer, rate): &(NodeId, _)| {
        (
            peer,
            per_byte(at.tuning.peer_rate)
                .or(at.statistics.per_byte(Some(peer)))
                .or(per_byte(rate))
                .unwrap_or(origin / PEER_ADVANTAGE),
        )
    };
    (origin, at.node.peers.iter().map(peer).collect())
}
