//! One router's cache: the cache core and a table of fills, with no bytes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use riffle_dash::{Bitrate, ByteSize, Rung, TitleId};
use riffle_placement::cache::{CacheCore, Candidate};
use riffle_placement::planning::{Library, Order, SegmentKey};
use riffle_placement::sabr::Change;
use riffle_placement::steady::{CacheView, Pacer, Residency};
use riffle_placement::{Context, Object, ObjectId, Path};

use super::flows::FlowId;
use crate::scenario::{Assignment, Catalogue};
use crate::transcode::Transcoder;
use crate::trial::PreloadedCache;

pub(super) struct Cache {
    /// Stores each object's bitrate and size, for the figures.
    core: CacheCore<(Bitrate, ByteSize)>,
    /// The objects that are arriving, whether the core has admitted them or not.
    fills: HashMap<ObjectId, FlowId>,
    /// The objects whose last fill was for no viewer and has had no use yet, with who answered it.
    unused: HashMap<ObjectId, Answerer>,
    pub(super) pacer: Option<Pacer>,
    pub(super) room: ByteSize,
    pub(super) transcoder: Option<Transcoder>,
    /// Whole representations that the cache has had from the start, outside its policy.
    pub(super) preloaded: Option<Arc<PreloadedCache>>,
}

/// A cache as its pacer sees it.
struct View<'a> {
    core: &'a mut CacheCore<(Bitrate, ByteSize)>,
    fills: &'a HashMap<ObjectId, FlowId>,
    catalogue: &'a Catalogue,
}

/// Who answers a request, by node.
#[derive(Clone, Copy)]
pub(super) enum Answerer {
    Hit(usize),
    Collapsed(usize),
    /// The origin, through a prefetch of this node's that has had no other use.
    Prefetched(usize),
    Origin,
}

pub(super) enum Found {
    Whole,
    Arriving(FlowId),
}

impl Cache {
    pub(super) fn new(assignment: &Assignment) -> Self {
        Self {
            core: CacheCore::new(assignment.policy, &assignment.settings),
            fills: HashMap::default(),
            unused: HashMap::default(),
            pacer: assignment.policy.pacer(&assignment.settings),
            room: assignment.settings.capacity,
            transcoder: assignment.transcoder.map(Transcoder::new),
            preloaded: None,
        }
    }

    /// Counts a request and looks its object up. Every simulated cache is trusted, so a hit may move the copy down.
    pub(super) fn request(&mut self, object: &Object, path: Path, context: &mut Context<'_>) -> Option<Found> {
        if self.has_preloaded(object) {
            return Some(Found::Whole);
        }
        self.core.count(object.id, object.segment.as_ref(), false, context);
        if let Some(fill) = self.fills.get(&object.id) {
            return Some(Found::Arriving(*fill));
        }
        self.core.get(object.id)?;
        self.core.hand_down(object.id, path, true);
        self.forget_removed();
        Some(Found::Whole)
    }

    /// Offers an object to the policy. As in the proxy, that happens before the body comes.
    pub(super) fn on_fill_opened(&mut self, fill: FlowId, object: &Object, context: &mut Context<'_>) {
        let bitrate = object.segment.map(|segment| segment.bitrate).unwrap_or_default();
        // No simulated object has a deadline, so any wall time will do.
        self.core.admit(&Candidate::new(*object), (bitrate, object.size), SystemTime::UNIX_EPOCH, context);
        self.forget_removed();
        self.fills.insert(object.id, fill);
        self.unused.remove(&object.id);
    }

    pub(super) fn on_prefetch(&mut self, id: ObjectId, source: Answerer) {
        self.unused.insert(id, source);
    }

    /// Who answered the prefetch of an object, if nothing has used it until now.
    pub(super) fn first_use(&mut self, id: ObjectId) -> Option<Answerer> {
        self.unused.remove(&id)
    }

    pub(super) fn on_fill_finished(&mut self, id: ObjectId, key: Option<SegmentKey>) {
        self.end_fill(id, true);
        self.core.complete(id, key);
    }

    pub(super) fn on_fill_broken(&mut self, id: ObjectId) {
        self.end_fill(id, false);
        self.discard(id);
    }

    /// Removes an object. If it is arriving, its fill goes on for its readers.
    pub(super) fn discard(&mut self, id: ObjectId) {
        self.core.remove(id);
        self.forget_removed();
    }

    pub(super) fn expire(&mut self, now: Duration) {
        while self.core.expire_one(now) {}
        self.forget_removed();
    }

    /// The changes since the last call. The first call starts the journal, and returns `None`.
    pub(super) fn take_journal(&mut self) -> Option<Vec<(Change, SegmentKey)>> {
        let changes = self.core.journal().take();
        self.core.journal().start();
        changes
    }

    pub(super) fn is_fetching(&self, id: ObjectId) -> bool {
        self.fills.contains_key(&id)
    }

    pub(super) fn pacer_and_view<'a>(
        &'a mut self,
        catalogue: &'a Catalogue,
    ) -> Option<(&'a mut Pacer, impl CacheView)> {
        Some((self.pacer.as_mut()?, View { core: &mut self.core, fills: &self.fills, catalogue }))
    }

    pub(super) fn obey(&mut self, orders: &[Order]) {
        self.core.obey(orders);
    }

    /// Whether the cache holds an object or is fetching it.
    pub(super) fn knows(&self, id: ObjectId) -> bool {
        self.core.get(id).is_some() || self.is_fetching(id)
    }

    /// Answers a peer, which gets only what is whole. Returns whether it was a hit; a miss is not counted.
    pub(super) fn serves_a_peer(&mut self, object: &Object, context: &mut Context<'_>) -> bool {
        let is_held = self.core.get(object.id).is_some() && !self.is_fetching(object.id);
        (is_held || self.has_preloaded(object)) && self.request(object, Path::default(), context).is_some()
    }

    pub(super) fn has_preloaded(&self, object: &Object) -> bool {
        self.preloaded.as_ref().zip(object.segment.as_ref()).is_some_and(|(preloaded, segment)| preloaded.has(segment))
    }

    /// Whether an object's fill is to go on without readers.
    pub(super) fn wants(&self, id: ObjectId) -> bool {
        self.core.get(id).is_some() || self.transcoder.as_ref().is_some_and(|transcoder| transcoder.is_fetching(id))
    }

    /// The bitrate and the bytes of everything that takes room.
    pub(super) fn held(&self) -> impl Iterator<Item = (Bitrate, u64)> {
        let admitted = self.core.iter().map(|(bitrate, size)| (*bitrate, size.0));
        admitted
            .chain(self.transcoder.iter().flat_map(Transcoder::held))
            .chain(self.preloaded.iter().flat_map(|preloaded| preloaded.held()))
    }

    fn end_fill(&mut self, id: ObjectId, is_whole: bool) {
        self.fills.remove(&id);
        if let Some(transcoder) = &mut self.transcoder {
            transcoder.on_fetched(id, is_whole);
        }
    }

    /// An object that has left the core has no bytes to free here.
    fn forget_removed(&mut self) {
        self.core.drain_removed().for_each(drop);
    }
}

impl CacheView for View<'_> {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        self.catalogue.rungs(title)
    }

    fn presence(&self, rungs: &[Rung]) -> Vec<Residency> {
        self.core.residency(rungs)
    }

    fn weigh(&mut self, title: TitleId, weight: f64) {
        self.core.weigh(title, weight);
    }

    fn lacks(&self, key: SegmentKey) -> bool {
        let id = self.catalogue.piece_of(key).map(|piece| self.catalogue.object(piece).id);
        id.is_some_and(|id| self.core.get(id).is_none() && !self.fills.contains_key(&id))
    }
}
