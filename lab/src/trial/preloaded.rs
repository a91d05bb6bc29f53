//! Simulated caches that start full, with a layered policy's placement for the known demand.

use std::sync::Arc;

use foldhash::HashMap;
use riffle_dash::{Bitrate, SegmentIdentity, TitleId};
use riffle_placement::layered::Method;

use crate::region::region_of;
use crate::scenario::{Hop, Scenario, Strategy};

pub(crate) struct Preloaded {
    /// The contents of each router's cache.
    pub(crate) caches: Vec<Arc<PreloadedCache>>,
    pub(crate) solver: String,
}

pub(crate) struct PreloadedCache {
    /// Each representation by its title, period and bitrate, with its bytes.
    held: HashMap<(TitleId, u32, Bitrate), u64>,
    /// The hops from the peers that this cache fetches from, the quickest first.
    pub(crate) sources: Vec<Hop>,
}

impl Preloaded {
    /// `None` unless the scenario asks for it and the policy is a layered one.
    pub(crate) fn of(scenario: &Scenario, strategy: Strategy) -> Option<Self> {
        let (method, network) = (Method::of(strategy.name()).filter(|_| scenario.planning.preload)?, &scenario.network);
        let ((region, rungs), tuning) = (region_of(scenario), &scenario.planning.tuning);
        let outcome = method.place(&region, tuning.sharing, tuning.epsilon);
        let preload = |(cache, node): (usize, usize)| {
            let mut held = HashMap::default();
            for (number, (layers, video)) in rungs.iter().zip(&region.videos).enumerate() {
                let own = layers
                    .iter()
                    .zip(&video.sizes)
                    .enumerate()
                    .filter(|(layer, _)| outcome.holdings.of(number)[cache] >> layer & 1 == 1);
                held.extend(
                    own.map(|(_, (rung, size))| ((rung.first.title, rung.first.period, rung.first.bitrate), *size)),
                );
            }
            let (own, delay) =
                (&region.caches[cache], |hop: &Hop| region.caches[cache].peer_delays[hop.from - network.origins]);
            let mut sources: Vec<_> =
                network.peers_of(node).filter(|hop| method.cooperates() && delay(hop) <= own.origin_delay).collect();
            sources.sort_by(|a, b| delay(a).total_cmp(&delay(b)));
            Arc::new(PreloadedCache { held, sources })
        };
        Some(Self { caches: network.routers().enumerate().map(preload).collect(), solver: outcome.solver })
    }
}

impl PreloadedCache {
    pub(crate) fn has(&self, segment: &SegmentIdentity) -> bool {
        self.held.contains_key(&(segment.title, segment.period, segment.bitrate))
    }

    pub(crate) fn held(&self) -> impl Iterator<Item = (Bitrate, u64)> {
        self.held.iter().map(|((.., bitrate), bytes)| (*bitrate, *bytes))
    }
}
