//! A scenario as the layered-caching paper's model: its routers are one region, and demand is known.

use riffle_dash::{Bitrate, Rung, TitleId};
use riffle_placement::layered::{Cache, MAX_CACHES, Region, Video, videos_of};
use riffle_placement::planning::Library;

use crate::scenario::Scenario;

/// The limit on the number of videos times the number of caches.
const MAX_PAIRS: usize = 3_000_000;

pub(crate) fn check_size(scenario: &Scenario) -> Result<(), String> {
    check_counts(scenario.network.routers().len(), scenario.catalogue.len() as usize)
}

pub(crate) fn check_counts(caches: usize, videos: usize) -> Result<(), String> {
    if caches > MAX_CACHES || caches * videos > MAX_PAIRS {
        return Err(format!("a region may have {MAX_CACHES} routers, and {MAX_PAIRS} pairs of a router and a video"));
    }
    Ok(())
}

/// The scenario's region, and each video's representations. Viewers of a title want each of its video qualities equally
/// often.
pub(crate) fn region_of(scenario: &Scenario) -> (Region, Vec<Vec<Rung>>) {
    let (catalogue, shares) = (&scenario.catalogue, shares_of(scenario));
    let (mut videos, mut rungs) = (Vec::new(), Vec::new());
    for (title, popularity) in (0..).zip(scenario.demand.popularity(catalogue.len())) {
        let all = catalogue.rungs(TitleId(title));
        for layers in videos_of(all.clone()) {
            let qualities = all.iter().filter(|rung| rung.first.period == layers[0].first.period).count();
            let demand = shared_out(&shares, popularity / qualities as f64, layers.len());
            videos.push(Video { sizes: layers.iter().map(|rung| catalogue.bytes_of(rung).max(1)).collect(), demand });
            rungs.push(layers);
        }
    }
    (Region { caches: caches_of(scenario), videos }, rungs)
}

pub(crate) fn caches_of(Scenario { network, planning, .. }: &Scenario) -> Vec<Cache> {
    let (routes, per_byte) = (network.routes(|_| false), |rate: Bitrate| 8.0 / rate.0 as f64);
    let cache = |node: usize| {
        let slowest = routes.climb(0, node).map(|hop| network.links[hop.link()].rate).min();
        let mut peer_delays = vec![f64::INFINITY; network.routers().len()];
        for hop in network.peers_of(node) {
            peer_delays[hop.from - network.origins] =
                per_byte(planning.tuning.peer_rate.unwrap_or(network.links[hop.link()].rate));
        }
        Cache {
            capacity: network.nodes[node].capacity.0,
            origin_delay: planning.tuning.origin_rate.or(slowest).map_or(1.0, per_byte),
            peer_delays,
        }
    };
    network.routers().map(cache).collect()
}

/// Each router's share of the viewers.
pub(crate) fn shares_of(Scenario { network, .. }: &Scenario) -> Vec<f64> {
    network.routers().map(|node| network.nodes[node].viewers as f64 / network.homes.len() as f64).collect()
}

/// The demand by router and quality, when each quality gets `requests` in all.
pub(crate) fn shared_out(shares: &[f64], requests: f64, qualities: usize) -> Vec<f64> {
    shares.iter().flat_map(|share| std::iter::repeat_n(share * requests, qualities)).collect()
}
