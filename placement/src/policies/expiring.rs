//! Eviction by time to live (SABR, sections 5.2 and 5.3).
//!
//! Each request starts an object's time anew. The paper's caches have no size; a full one of ours gives up the object
//! whose time would be over first.

use std::collections::BTreeSet;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::{ByteSize, SegmentIdentity};

use super::lru::Lru;
use crate::policy::{Admission, Context, Object, ObjectId, Policy};
use crate::settings::{Eviction, Settings};

/// The longest TTL. An adaptive one grows as a factorial, so it needs a limit.
const LONGEST: Duration = Duration::from_secs(30 * 86_400);

struct Expiring {
    capacity: u64,
    used: u64,
    ttl: Duration,
    adapts: bool,
    held: HashMap<ObjectId, Lease>,
    by_end: BTreeSet<(Duration, ObjectId)>,
}

#[derive(Clone, Copy)]
struct Lease {
    size: u64,
    hits: u32,
    ttl: Duration,
    end: Duration,
}

/// Builds the policy that [`Settings::eviction`] names.
pub(crate) fn build(settings: &Settings) -> Box<dyn Policy> {
    if settings.eviction == Eviction::Lru {
        return Box::new(Lru::new(settings.capacity));
    }
    let (ttl, adapts) = (settings.ttl.min(LONGEST), settings.eviction == Eviction::AdaptiveTtl);
    Box::new(Expiring {
        capacity: settings.capacity.0,
        used: 0,
        ttl,
        adapts,
        held: HashMap::default(),
        by_end: BTreeSet::new(),
    })
}

impl Policy for Expiring {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, context: &mut Context<'_>) {
        let Some(lease) = self.held.get_mut(&id) else { return };
        self.by_end.remove(&(lease.end, id));
        if self.adapts {
            lease.hits = lease.hits.saturating_add(1);
            lease.ttl = lease.ttl.saturating_mul(lease.hits.saturating_add(1)).min(LONGEST);
        }
        lease.end = context.now + lease.ttl;
        self.by_end.insert((lease.end, id));
    }

    fn offer(&mut self, &Object { id, size: ByteSize(size), .. }: &Object, context: &mut Context<'_>) -> Admission {
        if size > self.capacity {
            return Admission::Decline;
        }
        let evict = std::iter::from_fn(|| (self.used + size > self.capacity).then(|| self.evict())?).collect();
        let end = context.now + self.ttl;
        self.held.insert(id, Lease { size, hits: 0, ttl: self.ttl, end });
        self.by_end.insert((end, id));
        self.used += size;
        Admission::Keep { evict }
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.expire(Duration::MAX)
    }

    fn expire(&mut self, now: Duration) -> Option<ObjectId> {
        let (_, id) = *self.by_end.first().filter(|(end, _)| *end <= now)?;
        self.remove(id);
        Some(id)
    }

    fn remove(&mut self, id: ObjectId) {
        if let Some(lease) = self.held.remove(&id) {
            self.by_end.remove(&(lease.end, id));
            self.used -= lease.size;
        }
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.used)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::ChaCha8Rng;

    use super::*;

    /// A cache with room for two and a TTL of 10 s, after requests for `(second, object)`.
    fn after(eviction: Eviction, requests: &[(u64, u64)]) -> Box<dyn Policy> {
        let mut policy = build(&Settings { eviction, ttl: Duration::from_secs(10), ..Settings::new(ByteSize(2)) });
        for (place, &(second, id)) in requests.iter().enumerate() {
            let rng = &mut ChaCha8Rng::seed_from_u64(0);
            let context = &mut Context::new(Duration::from_secs(second), rng);
            policy.on_request(ObjectId(id), None, context);
            if requests[..place].iter().all(|(_, earlier)| *earlier != id) {
                policy.offer(&Object::new(ObjectId(id), ByteSize(1), None), context);
            }
        }
        policy
    }

    fn ends(mut policy: Box<dyn Policy>) -> Vec<(u64, u64)> {
        (0..1000).filter_map(|second| Some((second, policy.expire(Duration::from_secs(second))?.0))).collect()
    }

    #[test]
    fn a_hit_renews_a_fixed_ttl_and_multiplies_an_adaptive_one() {
        let requests = [(0, 1), (1, 1), (2, 1), (3, 1), (5, 2)];
        assert_eq!(ends(after(Eviction::FixedTtl, &requests)), [(13, 1), (15, 2)]);
        assert_eq!(ends(after(Eviction::AdaptiveTtl, &requests)), [(15, 2), (3 + 10 * 2 * 3 * 4, 1)]);
        assert_eq!(ends(after(Eviction::Lru, &requests)), []);
    }

    #[test]
    fn a_full_cache_gives_up_what_would_expire_first() {
        let requests = [(0, 1), (1, 1), (2, 2), (3, 3)];
        assert_eq!(ends(after(Eviction::FixedTtl, &requests)), [(12, 2), (13, 3)]);
        assert_eq!(ends(after(Eviction::AdaptiveTtl, &requests)), [(13, 3), (21, 1)]);
    }

    #[test]
    fn an_adaptive_ttl_stops_growing() {
        assert_eq!(after(Eviction::AdaptiveTtl, &[(0, 1); 100]).expire(LONGEST), Some(ObjectId(1)));
    }
}
