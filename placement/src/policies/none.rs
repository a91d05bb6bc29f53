//! Keeps nothing: the baseline that shows what the links alone can do.

use riffle_dash::{ByteSize, SegmentIdentity};

use crate::policy::{Admission, Context, Object, ObjectId, Policy};

pub(crate) struct KeepNothing;

impl Policy for KeepNothing {
    fn on_request(&mut self, _: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {}

    fn offer(&mut self, _: &Object, _: &mut Context<'_>) -> Admission {
        Admission::Decline
    }

    fn evict(&mut self) -> Option<ObjectId> {
        None
    }

    fn remove(&mut self, _: ObjectId) {}

    fn used(&self) -> ByteSize {
        ByteSize(0)
    }
}
