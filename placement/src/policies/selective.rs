//! A policy that lets a place on the path decide what is offered to another, which does the evicting.

use riffle_dash::{ByteSize, SegmentIdentity};

use crate::planning::Order;
use crate::policy::{Admission, Context, Object, ObjectId, Path, Policy};

/// Decides by the path of a response whether it is offered to the evicting policy.
pub(crate) trait Selector: Send {
    /// Whether a response that came this way is worth keeping here.
    fn selects(&self, object: &Object, path: Path, context: &mut Context<'_>) -> bool;

    fn obey(&mut self, _order: &Order) {}

    /// Whether a copy that has just served a hit along this path is given up.
    fn hands_down(&self, _path: Path) -> bool {
        false
    }
}

pub(crate) struct Selective<S, P>(pub(crate) S, pub(crate) P);

impl<S: Selector, P: Policy> Policy for Selective<S, P> {
    fn on_request(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>, context: &mut Context<'_>) {
        self.1.on_request(id, segment, context);
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        let selected = context.path.is_none_or(|path| self.0.selects(object, path, context));
        if selected { self.1.offer(object, context) } else { Admission::Decline }
    }

    fn hands_down(&self, path: Path) -> bool {
        self.0.hands_down(path)
    }

    fn obey(&mut self, order: &Order) {
        self.0.obey(order);
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.1.evict()
    }

    fn remove(&mut self, id: ObjectId) {
        self.1.remove(id);
    }

    fn used(&self) -> ByteSize {
        self.1.used()
    }
}
