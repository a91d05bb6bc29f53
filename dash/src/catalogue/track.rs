//! One representation of a known title, and which of its segments a request asks for.

use std::time::{Duration, SystemTime};

use super::Located;
use super::rule::Target;
use crate::representation::Addressing;
use crate::template::Values;
use crate::timeline::Slot;
use crate::{ByteRange, Live, Part, Representation, SegmentIdentity};

#[derive(Debug)]
pub(super) struct Track {
    pub(super) identity: SegmentIdentity,
    pub(super) period_start: Duration,
    pub(super) representation: Representation,
}

impl Track {
    /// The segment that a request asks for, and whether the manifest lists it or only makes it likely.
    pub(super) fn locate(
        &self,
        live: Option<&Live>,
        target: &Target,
        values: Values,
        wanted: Option<ByteRange>,
    ) -> Option<(Located, bool)> {
        let timeline = &self.representation.timeline;
        let holds = |range: Option<ByteRange>| range.is_none_or(|range| wanted.is_some_and(|w| range.contains(w)));
        let starts_in_time = |range: Option<ByteRange>| range.map(ByteRange::first) <= wanted.map(ByteRange::first);
        let part = |part, range| {
            let identity = SegmentIdentity { part, ..self.identity };
            let encoding = self.encoding(live);
            let located = Located { identity, range, live: live.is_some(), complete_at: None, expires: None, encoding };
            (located, part != Part::Unnumbered)
        };
        let media = |slot: Option<Slot>, range| match slot {
            Some(slot) if holds(range) => (self.media(live, slot, range), slot.index < timeline.len()),
            _ => part(Part::Unnumbered, None),
        };
        match (target, &self.representation.addressing) {
            (Target::Init, _) => {
                let range = self.representation.init.as_ref()?.range;
                holds(range).then(|| part(Part::Init, range))
            }
            (Target::Numbered, Addressing::Template { subticks, .. }) => {
                let slot = match (values.number, values.time) {
                    (Some(number), _) => timeline.with_number(number),
                    (None, Some(time)) => timeline.with_time(time.saturating_mul(*subticks)),
                    (None, None) => timeline.get(0),
                };
                // A live manifest shows only a window: segments before and after it belong to the stream too.
                Some(media(slot, None)).filter(|(_, listed)| *listed || live.is_some())
            }
            (Target::Listed(entries), Addressing::List(resources)) => {
                let before = resources[entries.clone()].partition_point(|entry| starts_in_time(entry.range));
                let index = entries.start + before.saturating_sub(1);
                Some(media(timeline.get(index as u64), resources[index].range))
            }
            (Target::Indexed, Addressing::Indexed { index, .. }) if holds(Some(*index)) => {
                Some(part(Part::Index, Some(*index)))
            }
            (Target::Indexed, Addressing::Indexed { segments, .. }) => {
                let segments = segments.as_deref().unwrap_or_default();
                let index = segments.partition_point(|range| starts_in_time(Some(*range))).saturating_sub(1);
                Some(media(timeline.get(index as u64), segments.get(index).copied()))
            }
            _ => None,
        }
    }

    /// Live packagers restate `bandwidth` as they go, so it tells encodes apart only on demand.
    pub(super) fn encoding(&self, live: Option<&Live>) -> u64 {
        self.representation.format ^ if live.is_some() { 0 } else { self.representation.bandwidth.0 }
    }

    /// Where a slot starts in the presentation.
    pub(super) fn start_of(&self, slot: Slot) -> Duration {
        self.period_start.saturating_add(self.representation.timeline.position(slot.time))
    }

    /// When a slot starts on the wall clock. The first one of a period may start before the period does.
    pub(super) fn plays_at(&self, live: &Live, slot: Slot) -> Option<SystemTime> {
        let end = self.start_of(Slot { time: slot.time.saturating_add(slot.duration), ..slot });
        live.availability_start.checked_add(end)?.checked_sub(self.representation.timeline.span(slot.duration))
    }

    /// The number or the time by which a template's URL names a slot.
    pub(super) fn name_of(&self, slot: Slot) -> u64 {
        match &self.representation.addressing {
            Addressing::Template { media, .. } if !media.has_number() => slot.time,
            _ => slot.number,
        }
    }

    /// The first slot, and the last one unless the track is endless.
    pub(super) fn ends(&self) -> impl Iterator<Item = Slot> {
        let timeline = &self.representation.timeline;
        let last = if self.representation.is_endless() { None } else { timeline.len().checked_sub(1) };
        [Some(0), last].into_iter().filter_map(|index| timeline.get(index?))
    }

    fn media(&self, live: Option<&Live>, slot: Slot, range: Option<ByteRange>) -> Located {
        let duration = self.representation.timeline.span(slot.duration);
        // ISO/IEC 23009-1, 5.3.9.5.3: available from its end, for the time-shift depth plus its own duration.
        let complete_at = live.and_then(|live| live.availability_start.checked_add(self.start_of(slot) + duration));
        let expires = live.and_then(|live| complete_at?.checked_add(live.time_shift? + duration));
        let identity = SegmentIdentity { part: Part::Media(slot.number), duration, ..self.identity };
        Located { identity, range, live: live.is_some(), complete_at, expires, encoding: self.encoding(live) }
    }
}
