//! Enforces a plan that gives each origin's bitrates a share of the capacity, with LFU inside each share.
//!
//! A share that has shrunk gives way as the others need its room. Room that nobody uses is anybody's, unless the plan
//! is `strict`. Until the first plan, this is plain LFU.

use riffle_dash::{ByteSize, SegmentIdentity};

use super::frequencies::{ANY, Frequencies, Victim, enough};
use crate::planning::{Class, Order};
use crate::policy::{Admission, Context, Object, ObjectId, Policy};
use crate::settings::Settings;

pub(crate) struct Quotas {
    capacity: u64,
    strict: bool,
    objects: Frequencies,
    /// The origin and class of each part, or `None` for what is no segment; and its quota.
    parts: Vec<(Option<(usize, Class)>, u64)>,
    has_plan: bool,
}

impl Quotas {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            capacity: settings.capacity.0,
            strict: settings.tuning.strict,
            objects: Frequencies::default(),
            parts: Vec::new(),
            has_plan: false,
        }
    }

    fn part(&mut self, name: Option<(usize, Class)>) -> usize {
        self.parts.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
            self.parts.push((name, 0));
            self.parts.len() - 1
        })
    }

    fn victims(&self, object: &Object, part: usize) -> Option<Vec<ObjectId>> {
        let (all, rank, size) = (0..self.parts.len(), self.objects.rank(object.id), object.size.0);
        let lacking = (self.objects.used() + size).saturating_sub(self.capacity);

        if !self.has_plan {
            return enough(self.objects.weakest_of(all, rank), lacking);
        }
        let mut excess: Vec<_> =
            all.clone().map(|part| self.objects.used_by(part).saturating_sub(self.parts[part].1)).collect();
        match (self.objects.used_by(part) + size).saturating_sub(self.parts[part].1) {
            0 => {
                let overfull: Vec<_> = all.filter(|part| excess[*part] > 0).collect();
                let is_over = |victim: &Victim| {
                    let before = excess[victim.part];
                    excess[victim.part] = before.saturating_sub(victim.size);
                    before > 0
                };
                enough(self.objects.weakest_of(overfull, ANY).filter(is_over), lacking)
            }
            over => enough(self.objects.weakest(part, rank), if self.strict { lacking.max(over) } else { lacking }),
        }
    }
}

impl Policy for Quotas {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        self.objects.count_request(id);
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        let origin = context.path.map_or(0, |path| path.origin);
        let part = self.part(object.segment.map(|segment| (origin, Class::of(segment.bitrate))));
        let Some(evict) = self.victims(object, part) else { return Admission::Decline };
        self.objects.admit(object.id, object.size.0, part, &evict);
        Admission::Keep { evict }
    }

    fn obey(&mut self, order: &Order) {
        if let Order::Quota { origin, class, bytes } = *order {
            let part = self.part(Some((origin, class)));
            (self.parts[part].1, self.has_plan) = (bytes, true);
        }
    }

    fn evict(&mut self) -> Option<ObjectId> {
        let victim = self.objects.weakest_of(0..self.parts.len(), ANY).next()?.id;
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
