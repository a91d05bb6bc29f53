//! Simulated caches that start full, with a layered policy's placement for the known demand.

use std::sync::Arc;

use foldhash::HashMap;
use riffle_dash::{Bitrate, SegmentIdentity, TitleId};
use riffle_placement::layered::Method;

use crate::region::region_of;
use crate::scenario::{Scenario, Strategy, Way};

pub(crate) struct Preloaded {
    /// For each router.
    pub(crate) shelves: Vec<Arc<Shelf>>,
    pub(crate) solver: String,
}

pub(crate) struct Shelf {
    /// Each representation by its title, period and bitrate, with its bytes.
    held: HashMap<(TitleId, u32, Bitrate), u64>,
    /// From the peers that it fetches from, the quickest first.
    pub(crate) sources: Vec<Way>,
}

impl Preloaded {
    /// `None` unless the scenario asks for it and the policy is a layered one.
    pub(crate) fn of(scenario: &Scenario, strategy: Strategy) -> Option<Self> {
        let (method, network) = (Method::of(strategy.name()).filter(|_| scenario.planning.preload)?, &scenario.network);
        let ((region, rungs), tuning) = (region_of(scenario), &scenario.planning.tuning);
        let outcome = method.place(&region, tuning.sharing, tuning.epsilon);
        let shelf = |(cache, node): (usize, usize)| {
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
                (&region.caches[cache], |way: &Way| region.caches[cache].peer_delays[way.from - network.origins]);
            let mut sources: Vec<_> =
                network.peers_of(node).filter(|way| method.cooperates() && delay(way) <= own.origin_delay).collect();
            sources.sort_by(|a, b| delay(a).total_cmp(&delay(b)));
            Arc::new(Shelf { held, sources })
        };
        Some(Self { shelves: network.routers().enumerate().map(shelf).collect(), solver: outcome.solver })
    }
}

impl Shelf {
    pub(crate) fn has(&self, segment: &SegmentIdentity) -> bool {
        self.held.contains_key(&(segment.title, segment.period, segment.bitrate))
    }

    pub(crate) fn held(&self) -> impl Iterator<Item = (Bitrate, u64)> {
        self.held.iter().map(|((.., bitrate), bytes)| (*bitrate, *bytes))
    }
}
