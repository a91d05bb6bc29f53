//! One router's cache: what the proxy's store and its table of fills come to when there are no bytes.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::{Bitrate, ByteSize, Rung, TitleId};
use riffle_placement::planning::{Library, Order, SegmentKey};
use riffle_placement::sabr::Change;
use riffle_placement::steady::{CacheView, Pacer, Residency};
use riffle_placement::{Admission, Context, Object, ObjectId, Path, Policy};

use super::flows::FlowId;
use crate::offline::Shelf;
use crate::scenario::{Assignment, Catalogue};
use crate::transcode::Transcoder;

pub(super) struct Cache {
    policy: Box<dyn Policy>,
    pub(super) guide: Option<Pacer>,
    pub(super) room: ByteSize,
    objects: HashMap<ObjectId, State>,
    pub(super) transcoder: Option<Transcoder>,
    /// Whole representations that it has had from the start, outside its policy.
    pub(super) shelf: Option<Arc<Shelf>>,
    /// What has come and gone since the last report, if it has a controller.
    pub(super) journal: Option<Vec<(Change, ObjectId)>>,
}

#[derive(Clone, Copy)]
struct State {
    /// While it is arriving.
    fill: Option<FlowId>,
    /// Its bitrate and size, if the policy has it.
    kept: Option<(Bitrate, ByteSize)>,
    /// Whether no viewer had asked for it.
    unasked: bool,
}

/// A cache as its guide sees it.
struct Survey<'a> {
    policy: &'a mut dyn Policy,
    objects: &'a HashMap<ObjectId, State>,
    catalogue: &'a Catalogue,
}

pub(super) enum Found {
    Whole,
    Arriving(FlowId),
}

impl Cache {
    pub(super) fn new(assignment: &Assignment) -> Self {
        Self {
            policy: assignment.policy.build(&assignment.settings),
            guide: assignment.policy.guide(&assignment.settings),
            room: assignment.settings.capacity,
            objects: HashMap::default(),
            transcoder: assignment.transcoder.map(Transcoder::new),
            shelf: None,
            journal: None,
        }
    }

    pub(super) fn request(&mut self, object: &Object, path: Path, context: &mut Context<'_>) -> Option<Found> {
        if self.shelves(object) {
            return Some(Found::Whole);
        }

        self.policy.on_request(object.id, object.segment.as_ref(), context);
        let fill = self.objects.get(&object.id)?.fill;
        if fill.is_none() && self.policy.hands_down(path) {
            self.discard(object.id);
        }
        Some(fill.map_or(Found::Whole, Found::Arriving))
    }

    /// As in the proxy, the policy is asked before the body comes.
    pub(super) fn on_fill_opened(&mut self, fill: FlowId, object: &Object, context: &mut Context<'_>) {
        let mut kept = None;
        if let Admission::Keep { evict } = self.policy.offer(object, context) {
            kept = Some((object.segment.map(|segment| segment.bitrate).unwrap_or_default(), object.size));
            evict.into_iter().for_each(|victim| self.vacate(victim));
        }
        let unasked = context.path.is_some_and(|path| path.unasked);
        self.objects.insert(object.id, State { fill: Some(fill), kept, unasked });
    }

    pub(super) fn on_fill_ended(&mut self, id: ObjectId, whole: bool) {
        self.transcoder.iter_mut().for_each(|transcoder| transcoder.on_fetched(id, whole));
        match self.objects.entry(id) {
            Entry::Occupied(mut kept) if whole && kept.get().kept.is_some() => {
                kept.get_mut().fill = None;
                let change = if kept.get().unasked { Change::Gained } else { Change::Missed };
                self.journal.iter_mut().for_each(|journal| journal.push((change, id)));
            }
            Entry::Occupied(entry) => entry.remove().kept.into_iter().for_each(|_| self.policy.remove(id)),
            Entry::Vacant(_) => {}
        }
    }

    pub(super) fn discard(&mut self, id: ObjectId) {
        self.policy.remove(id);
        self.vacate(id);
    }

    pub(super) fn expire(&mut self, now: Duration) {
        while let Some(id) = self.policy.expire(now) {
            self.vacate(id);
        }
    }

    /// Forgets an object that the policy has let go. Its fill goes on for its readers.
    fn vacate(&mut self, id: ObjectId) {
        match self.objects.remove(&id) {
            Some(arriving @ State { fill: Some(_), .. }) => {
                _ = self.objects.insert(id, State { kept: None, ..arriving })
            }
            Some(_) => self.journal.iter_mut().for_each(|journal| journal.push((Change::Lost, id))),
            None => {}
        }
    }

    pub(super) fn is_fetching(&self, id: ObjectId) -> bool {
        self.objects.get(&id).is_some_and(|state| state.fill.is_some())
    }

    pub(super) fn guide_with<'a>(&'a mut self, catalogue: &'a Catalogue) -> Option<(&'a mut Pacer, impl CacheView)> {
        Some((self.guide.as_mut()?, Survey { policy: &mut *self.policy, objects: &self.objects, catalogue }))
    }

    pub(super) fn obey(&mut self, orders: &[Order]) {
        orders.iter().for_each(|order| self.policy.obey(order));
    }

    /// Whether it holds an object, or has it on its way.
    pub(super) fn knows(&self, id: ObjectId) -> bool {
        self.objects.contains_key(&id)
    }

    /// A peer gets only what is whole.
    pub(super) fn serves_a_peer(&mut self, object: &Object, context: &mut Context<'_>) -> bool {
        (self.shelves(object) || self.objects.get(&object.id).is_some_and(|state| state.fill.is_none()))
            && self.request(object, Path::default(), context).is_some()
    }

    pub(super) fn shelves(&self, object: &Object) -> bool {
        self.shelf.as_ref().zip(object.segment.as_ref()).is_some_and(|(shelf, segment)| shelf.has(segment))
    }

    /// Whether a fill goes on without readers.
    pub(super) fn wants(&self, id: ObjectId) -> bool {
        self.objects.get(&id).is_some_and(|state| state.kept.is_some())
            || self.transcoder.as_ref().is_some_and(|transcoder| transcoder.is_fetching(id))
    }

    pub(super) fn held(&self) -> impl Iterator<Item = (Bitrate, u64)> {
        let kept = self.objects.values().filter_map(|state| state.kept).map(|(bitrate, size)| (bitrate, size.0));
        kept.chain(self.transcoder.iter().flat_map(Transcoder::held))
            .chain(self.shelf.iter().flat_map(|shelf| shelf.held()))
    }
}

impl CacheView for Survey<'_> {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        self.catalogue.rungs(title)
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.policy.presence(rungs)
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        self.policy.weigh(title, weight);
    }

    fn lacks(&self, key: SegmentKey) -> bool {
        self.catalogue.piece_of(key).is_some_and(|piece| !self.objects.contains_key(&self.catalogue.object(piece).id))
    }
}
