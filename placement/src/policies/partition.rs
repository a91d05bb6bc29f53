//! A fixed share of the capacity for each range of bitrates, with LFU inside each share.
//!
//! This is the principle of RippleCache (Li, Oteafy, Fayed and Hassanein, IEEE/ACM ToN 2021) set by hand: an edge
//! keeps the high bitrates, which suffer most from distance, and leaves the low ones to its parent.

use riffle_dash::{ByteSize, SegmentIdentity};

use super::lfu::Lfu;
use crate::policy::{Admission, Context, Object, ObjectId, Policy};
use crate::shares::Shares;

pub(crate) struct Partition {
    shares: Shares,
    /// One for each share, then one for everything else.
    parts: Vec<Lfu>,
}

impl Partition {
    pub(crate) fn new(capacity: ByteSize, shares: &Shares) -> Self {
        Self { shares: shares.clone(), parts: shares.divide(capacity).into_iter().map(Lfu::new).collect() }
    }

    /// A held object stays in its part, even if the cache later learns better what it is.
    fn part(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>) -> &mut Lfu {
        let by_bitrate = || self.shares.position(segment.map(|segment| segment.bitrate));
        let position = self.parts.iter().position(|part| part.holds(id)).unwrap_or_else(by_bitrate);
        &mut self.parts[position]
    }
}

impl Policy for Partition {
    fn on_request(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>, context: &mut Context<'_>) {
        self.part(id, segment).on_request(id, segment, context);
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        self.part(object.id, object.segment.as_ref()).offer(object, context)
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.parts.iter_mut().max_by_key(|part| part.used())?.evict()
    }

    fn remove(&mut self, id: ObjectId) {
        self.part(id, None).remove(id);
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.parts.iter().map(|part| part.used().0).sum())
    }
}
