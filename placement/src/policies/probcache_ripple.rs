//! ProbCache(p) of the RippleCache paper (VI-A): ProbCache, in which a segment whose bitrate is not the cache's ripple
//! bitrate on the request's path is kept only `p` times as often.

use hashlink::LruCache;
use rand::RngExt;

use super::probcache::ProbCache;
use super::selective::Selector;
use crate::planning::{Class, NodeId, Order};
use crate::policy::{Context, Object, Path};
use crate::settings::Settings;

const MAX_PATHS: usize = 4096;

pub(crate) struct ProbCacheRipple {
    plain: ProbCache,
    filter: f64,
    /// By edge and origin.
    ripples: LruCache<(NodeId, usize), Option<Class>>,
}

impl ProbCacheRipple {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            plain: ProbCache { capacity: settings.capacity },
            filter: settings.tuning.filter,
            ripples: LruCache::new(MAX_PATHS),
        }
    }

    /// Until an edge has told its ripple bitrates, nothing is filtered.
    fn probability(&self, object: &Object, path: Path) -> f64 {
        let ripple = path.below.edge.and_then(|edge| self.ripples.peek(&(NodeId(edge), path.origin)));
        let is_out_of_place =
            ripple.zip(object.segment).is_some_and(|(ripple, segment)| *ripple != Some(Class::of(segment.bitrate)));
        self.plain.probability(path) * if is_out_of_place { self.filter } else { 1.0 }
    }
}

impl Selector for ProbCacheRipple {
    fn selects(&self, object: &Object, path: Path, context: &mut Context<'_>) -> bool {
        context.rng.random_bool(self.probability(object, path))
    }

    fn obey(&mut self, order: &Order) {
        if let Order::Ripple { edge, origin, class } = *order {
            self.ripples.insert((edge, origin), class);
        }
    }
}

#[cfg(test)]
mod tests {
    use riffle_dash::{Bitrate, ByteSize, Part, SegmentIdentity, TitleId};

    use super::*;
    use crate::ObjectId;

    #[test]
    fn only_the_ripple_bitrate_of_the_requests_own_path_passes_unfiltered() {
        let mut policy = ProbCacheRipple::new(&Settings::new(ByteSize(100)));
        policy.obey(&Order::Ripple { edge: NodeId(1), origin: 0, class: Some(Class::of(Bitrate(5_000_000))) });
        let percent = |(edge, bitrate)| {
            let segment = SegmentIdentity::video(TitleId(0), Bitrate(bitrate), Part::Media(1), Default::default());
            let mut path = Path::default();
            path.below.edge = Some(edge);
            (100.0 * policy.probability(&Object::new(ObjectId(0), ByteSize(1), Some(segment)), path)).round()
        };
        assert_eq!(
            [(1, 5_000_000), (1, 8_000_000), (1, 1_000_000), (2, 1_000_000)].map(percent),
            [10.0, 2.0, 2.0, 10.0]
        );
    }
}
