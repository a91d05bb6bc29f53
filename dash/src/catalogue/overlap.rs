//! Telling from two manifests that name the same files whether they can mean the same bytes.

use std::collections::BTreeMap;
use std::time::Duration;

use super::rule::{Rule, Target};
use super::track::Track;
use super::{Catalogue, Title};
use crate::TitleId;
use crate::representation::Addressing;
use crate::timeline::Slot;

/// Times that differ by no more than this are taken to be the same but for rounding.
const TOLERANCE: Duration = Duration::from_millis(500);
/// So many files are compared from the start of a title, and as many from its end.
const SAMPLE: usize = 64;

/// A known title that names some of the files of one that is being added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overlap {
    /// The known title, which may be an earlier version of the new one.
    pub title: TitleId,
    /// Whether the known title is live.
    pub live: bool,
    /// Whether the two describe a file differently: by its format or bytes, or by the time at which it plays.
    pub contradicts: bool,
    /// Whether the new title cannot be a later version of the same content: it has another length, has gone back in
    /// time, or has turned live or static.
    pub is_discontinuous: bool,
}

impl Catalogue {
    /// `rules` are those of `new`, each with its site.
    pub(super) fn overlaps(&self, new: &Title, rules: &[(String, Rule)]) -> Vec<Overlap> {
        let mut found = BTreeMap::new();
        let is_file = |rule: &Rule| !matches!(rule.target, Target::Clock);
        let (start, rest) = rules.split_at(rules.len().min(SAMPLE));
        for (site, rule) in start.iter().chain(rest.iter().rev().take(SAMPLE)).filter(|(_, rule)| is_file(rule)) {
            // Periods may share a file's name, so it is enough that one of a title's tracks agrees.
            let mut agreement = BTreeMap::new();
            for known in self.sites.get(site).into_iter().flat_map(|rules| rules.like(rule)).filter(|one| is_file(one))
            {
                let agrees: &mut bool = agreement.entry(known.title).or_default();
                *agrees = *agrees || agree((&self.titles[&known.title], known), (new, rule));
            }
            for (title, agrees) in agreement {
                *found.entry(title).or_default() |= !agrees;
            }
        }
        let describe = |(title, contradicts)| {
            let old = &self.titles[&title];
            Overlap { title, live: old.live.is_some(), contradicts, is_discontinuous: is_discontinuous(old, new) }
        };
        found.into_iter().map(describe).collect()
    }
}

fn agree((old, old_rule): (&Title, &Rule), (new, new_rule): (&Title, &Rule)) -> bool {
    let (before, after) = (&old.tracks[old_rule.track], &new.tracks[new_rule.track]);
    match (&old.live, &new.live) {
        (Some(a), Some(b)) => {
            let moved = a.availability_start.duration_since(b.availability_start).unwrap_or_else(|e| e.duration());
            let plays_at_the_same_time = |(a, b)| before.start_of(a).abs_diff(after.start_of(b)) <= TOLERANCE;
            before.representation.format == after.representation.format
                && moved <= TOLERANCE
                && common_slots(before, after).all(plays_at_the_same_time)
        }
        (None, None) => {
            let (a, b) = (&before.representation.timeline, &after.representation.timeline);
            before.encoding(None) == after.encoding(None)
                && has_same_ranges((before, old_rule), (after, new_rule))
                && common_slots(before, after)
                    .all(|(x, y)| a.span(x.duration).abs_diff(b.span(y.duration)) <= TOLERANCE)
        }
        _ => before.representation.format == after.representation.format,
    }
}

/// The first and last slots of `after`, each paired with the slot that `before` lists under the same URL.
fn common_slots(before: &Track, after: &Track) -> impl Iterator<Item = (Slot, Slot)> {
    let (old, new) = (&before.representation, &after.representation);
    let last = if new.is_endless() { None } else { new.timeline.len().checked_sub(1) };
    [Some(0), last].into_iter().filter_map(move |index| {
        let Addressing::Template { media, .. } = &new.addressing else { return None };
        let slot = new.timeline.get(index?)?;
        let known =
            if media.has_number() { old.timeline.with_number(slot.number) } else { old.timeline.with_time(slot.time) };
        Some((known.filter(|known| known.index < old.timeline.len())?, slot))
    })
}

fn has_same_ranges((before, old_rule): (&Track, &Rule), (after, new_rule): (&Track, &Rule)) -> bool {
    let ranges = |track: &Track, rule: &Rule| match (&rule.target, &track.representation.addressing) {
        (Target::Init, _) => vec![track.representation.init.as_ref().and_then(|init| init.range)],
        (Target::Indexed, Addressing::Indexed { index, .. }) => vec![Some(*index)],
        (Target::Listed(entries), Addressing::List(all)) => all[entries.clone()].iter().map(|one| one.range).collect(),
        _ => Vec::new(),
    };
    ranges(before, old_rule) == ranges(after, new_rule)
}

fn is_discontinuous(old: &Title, new: &Title) -> bool {
    let ends = end_of(old).zip(end_of(new));
    match (&old.live, &new.live) {
        // Redundant packagers may be a segment apart.
        (Some(_), Some(_)) => ends.is_some_and(|((before, segment), (after, _))| after + segment + TOLERANCE < before),
        // The advertisements among several periods may differ with each viewer.
        (None, None) => {
            let has_one_period = |title: &Title| title.tracks.iter().all(|track| track.identity.period == 0);
            has_one_period(old) && has_one_period(new) && ends.is_some_and(|((a, _), (b, _))| a.abs_diff(b) > TOLERANCE)
        }
        _ => true,
    }
}

/// Where the last listed segment ends, and its duration.
fn end_of(title: &Title) -> Option<(Duration, Duration)> {
    let end = |track: &Track| {
        let representation = &track.representation;
        // An index is loaded later, so it would make a title differ from itself.
        if representation.is_endless() || matches!(representation.addressing, Addressing::Indexed { .. }) {
            return None;
        }
        let last = representation.timeline.get(representation.timeline.len().checked_sub(1)?)?;
        let duration = representation.timeline.span(last.duration);
        Some((track.start_of(last) + duration, duration))
    };
    title.tracks.iter().filter_map(end).max()
}
