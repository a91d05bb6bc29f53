//! Enforces a plan that names segments. They are kept as requests bring them, and push out whatever it does not name.
//! Until the first plan, and in the room that a plan leaves or has yet to fill, this is LFU, unless it is `strict`.

use foldhash::{HashMap, HashSet};
use riffle_dash::{ByteSize, SegmentIdentity};

use super::frequencies::{ANY, Frequencies, enough};
use crate::planning::{Order, SegmentKey};
use crate::policy::{Admission, Context, Object, ObjectId, Policy};
use crate::settings::Settings;

const SPARE: usize = 0;
const PLANNED: usize = 1;

pub(crate) struct Planned {
    capacity: u64,
    strict: bool,
    objects: Frequencies,
    wanted: HashSet<SegmentKey>,
    /// The segments that are held, both ways. Of two objects with one key, the later counts.
    keys: HashMap<ObjectId, SegmentKey>,
    ids: HashMap<SegmentKey, ObjectId>,
}

impl Planned {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (objects, wanted, keys, ids) = Default::default();
        Self { capacity: settings.capacity.0, strict: settings.tuning.strict, objects, wanted, keys, ids }
    }

    fn forget(&mut self, id: ObjectId) {
        if let Some(key) = self.keys.remove(&id).filter(|key| self.ids.get(key) == Some(&id)) {
            self.ids.remove(&key);
        }
    }
}

impl Policy for Planned {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        self.objects.count_request(id);
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        let key = object.segment.as_ref().and_then(SegmentKey::of);
        let wanted = key.is_some_and(|key| self.wanted.contains(&key));
        // What a reopened store holds was planned once, and stays until something else is.
        if self.strict && !wanted && context.path.is_some() {
            return Admission::Decline;
        }
        let (rank, lacking) =
            (self.objects.rank(object.id), (self.objects.used() + object.size.0).saturating_sub(self.capacity));
        let Some(evict) = enough(self.objects.weakest(SPARE, if wanted { ANY } else { rank }), lacking) else {
            return Admission::Decline;
        };
        self.objects.admit(object.id, object.size.0, if wanted { PLANNED } else { SPARE }, &evict);
        evict.iter().for_each(|victim| self.forget(*victim));
        if let Some(key) = key {
            self.keys.insert(object.id, key);
            self.ids.insert(key, object.id).into_iter().for_each(|twin| self.objects.move_to(twin, SPARE));
        }
        Admission::Keep { evict }
    }

    fn obey(&mut self, order: &Order) {
        let (key, part) = match order {
            Order::Keep(key) => (key, PLANNED),
            Order::Release(key) => (key, SPARE),
            _ => return,
        };
        let _ = if part == PLANNED { self.wanted.insert(*key) } else { self.wanted.remove(key) };
        self.ids.get(key).into_iter().for_each(|id| self.objects.move_to(*id, part));
    }

    fn evict(&mut self) -> Option<ObjectId> {
        let victim = self.objects.weakest(SPARE, ANY).chain(self.objects.weakest(PLANNED, ANY)).next()?.id;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ObjectId) {
        self.objects.remove(id);
        self.forget(id);
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.objects.used())
    }
}
