//! Transcoding at the edge, as in appendix A of Li's dissertation: an upper bound, in which it takes no time.
//!
//! An edge keeps only the top bitrate of a segment, by LFU over the requests for all its bitrates, and serves any
//! bitrate from that. A miss is fetched as it was asked for; if the segment is worth keeping, its top bitrate is
//! fetched beside it, over the same links.

use std::time::Duration;

use foldhash::HashMap;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use riffle_dash::{Bitrate, ByteSize};
use riffle_placement::{Admission, Context, Object, ObjectId, Policy, PolicyKind, Settings};

pub(crate) struct Transcoder {
    policy: Box<dyn Policy>,
    /// Each stored object, and whether all of it has arrived.
    held: HashMap<ObjectId, (Object, bool)>,
    /// A policy's context needs a generator, though LFU never uses it.
    rng: SmallRng,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    Serve,
    Pass,
    /// The caller also fetches the top bitrate, and tells how that ended.
    PassAndFetch,
}

impl Transcoder {
    pub(crate) fn new(capacity: ByteSize) -> Self {
        let policy = "lfu".parse::<PolicyKind>().expect("lfu is registered").build(&Settings::new(capacity));
        Self { policy, held: HashMap::default(), rng: SmallRng::seed_from_u64(0) }
    }

    /// Decides how to serve a request for any bitrate of the segment whose top bitrate is `top`.
    pub(crate) fn on_request(&mut self, top: Object, now: Duration) -> Verdict {
        let context = &mut Context::new(now, &mut self.rng);
        self.policy.on_request(top.id, top.segment.as_ref(), context);
        if let Some((_, arrived)) = self.held.get(&top.id) {
            return if *arrived { Verdict::Serve } else { Verdict::Pass };
        }
        let Admission::Keep { evict } = self.policy.offer(&top, context) else { return Verdict::Pass };
        for victim in evict {
            self.held.remove(&victim);
        }
        self.held.insert(top.id, (top, false));
        Verdict::PassAndFetch
    }

    pub(crate) fn is_fetching(&self, id: ObjectId) -> bool {
        self.held.get(&id).is_some_and(|(_, arrived)| !arrived)
    }

    pub(crate) fn on_fetched(&mut self, id: ObjectId, whole: bool) {
        match self.held.get_mut(&id) {
            Some((_, arrived)) if whole || *arrived => *arrived = true,
            _ => {
                self.held.remove(&id);
                self.policy.remove(id);
            }
        }
    }

    pub(crate) fn held(&self) -> impl Iterator<Item = (Bitrate, u64)> {
        self.held.values().filter_map(|(object, _)| Some((object.segment?.bitrate, object.size.0)))
    }
}
