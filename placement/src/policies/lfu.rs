//! Least frequently used, counting requests for objects that are not held too.
//!
//! An object gets in only by being asked for strictly more often than each one that it pushes out. Without that, a
//! viewer who walks through a title larger than the cache would evict each segment just before the next one needs it.

use riffle_dash::{ByteSize, SegmentIdentity};

use super::frequencies::{ANY, Frequencies, enough};
use crate::policy::{Admission, Context, Object, ObjectId, Policy};

pub(crate) struct Lfu {
    capacity: u64,
    objects: Frequencies,
}

impl Lfu {
    pub(crate) fn new(capacity: ByteSize) -> Self {
        Self { capacity: capacity.0, objects: Frequencies::default() }
    }

    pub(crate) fn holds(&self, id: ObjectId) -> bool {
        self.objects.holds(id)
    }
}

impl Policy for Lfu {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        self.objects.count_request(id);
    }

    fn offer(&mut self, object: &Object, _: &mut Context<'_>) -> Admission {
        let (rank, lacking) =
            (self.objects.rank(object.id), (self.objects.used() + object.size.0).saturating_sub(self.capacity));
        let Some(evict) = enough(self.objects.weakest(0, rank), lacking) else {
            return Admission::Decline;
        };
        self.objects.admit(object.id, object.size.0, 0, &evict);
        Admission::Keep { evict }
    }

    fn evict(&mut self) -> Option<ObjectId> {
        let victim = self.objects.weakest(0, ANY).next()?.id;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ObjectId) {
        self.objects.remove(id);
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.objects.used())
    }
}
