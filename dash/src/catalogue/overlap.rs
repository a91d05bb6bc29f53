//! Telling from two manifests that name the same files whether they can mean the same bytes.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::rule::{Rule, Target};
use super::track::Track;
use super::{Catalogue, Title};
use crate::representation::Addressing;
use crate::timeline::Slot;
use crate::{Live, TitleId};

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
    /// Whether the known title is live, and the new one keeps some of its segments for longer than any known title does.
    pub is_outlived: bool,
    /// Whether the known title names every file of the new one. Of a large title, only a sample is compared.
    pub names_all: bool,
}

/// What the files that have been compared so far show of a known title.
#[derive(Default)]
struct Tally {
    shared: usize,
    contradicts: bool,
    is_outlived: bool,
}

impl Catalogue {
    /// `rules` are those of `new`, each with its site.
    pub(super) fn overlaps(&self, new: &Title, rules: &[(String, Rule)]) -> Vec<Overlap> {
        let mut found = BTreeMap::<_, Tally>::new();
        let mut compared = 0;
        let is_file = |rule: &Rule| !matches!(rule.target, Target::Clock);
        let (start, rest) = rules.split_at(rules.len().min(SAMPLE));
        for (site, rule) in start.iter().chain(rest.iter().rev().take(SAMPLE)).filter(|(_, rule)| is_file(rule)) {
            // Periods may share a file's name, so it is enough that one of a title's tracks agrees.
            let mut agreement = BTreeMap::<_, bool>::new();
            let mut is_kept = matches!(rule.target, Target::Init);
            for known in self.sites.get(site).into_iter().flat_map(|rules| rules.like(rule)).filter(|one| is_file(one))
            {
                let old = (&self.titles[&known.title], known);
                let agrees = agree(old, (new, rule));
                *agreement.entry(known.title).or_default() |= agrees;
                is_kept = is_kept || agrees && keeps_as_long(old, (new, rule));
            }
            compared += 1;
            for (title, agrees) in agreement {
                let tally = found.entry(title).or_default();
                tally.shared += 1;
                tally.contradicts |= !agrees;
                tally.is_outlived |= !is_kept;
            }
        }
        let describe = |(title, tally): (TitleId, Tally)| {
            let old = &self.titles[&title];
            Overlap {
                title,
                live: old.live.is_some(),
                contradicts: tally.contradicts,
                is_discontinuous: is_discontinuous(old, new),
                is_outlived: tally.is_outlived && old.live.is_some(),
                names_all: tally.shared == compared,
            }
        };
        found.into_iter().map(describe).collect()
    }
}

fn agree((old, old_rule): (&Title, &Rule), (new, new_rule): (&Title, &Rule)) -> bool {
    let (before, after) = (&old.tracks[old_rule.track], &new.tracks[new_rule.track]);
    match (&old.live, &new.live) {
        (Some(a), Some(b)) => {
            let has_same_start = is_same_time(a.availability_start, b.availability_start);
            let by_segments = || play_in_step((a, before), (b, after));
            let is_same_broadcast = match new_rule.target {
                Target::Numbered => by_segments().unwrap_or(has_same_start),
                // Periods that share an initialization segment may each count their own media segments.
                _ => has_same_start || has_same_media_path(before, after) && by_segments() == Some(true),
            };
            before.representation.format == after.representation.format && is_same_broadcast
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

/// Whether two live tracks with one template play each segment at the same time on the wall clock. `None` if they list
/// no segment in common, and nothing speaks against it.
fn play_in_step((old, before): (&Live, &Track), (new, after): (&Live, &Track)) -> Option<bool> {
    let times = |x, y| before.plays_at(old, x).zip(after.plays_at(new, y));
    let common = common_slots(before, after).chain(common_slots(after, before).map(|(y, x)| (x, y)));
    let agreement = common.filter_map(|(x, y)| times(x, y)).map(|(a, b)| is_same_time(a, b));
    agreement.reduce(|all, one| all && one).or_else(|| {
        let (x, y) = before.ends().next().zip(after.ends().next())?;
        let (a, b) = times(x, y)?;
        // A count that has started again gives the lower name to the later segment.
        let is_out_of_order = !is_same_time(a, b) && before.name_of(x).cmp(&after.name_of(y)) != a.cmp(&b);
        is_out_of_order.then_some(false)
    })
}

fn is_same_time(a: SystemTime, b: SystemTime) -> bool {
    a.duration_since(b).unwrap_or_else(|error| error.duration()) <= TOLERANCE
}

fn has_same_media_path(before: &Track, after: &Track) -> bool {
    match (&before.representation.addressing, &after.representation.addressing) {
        (Addressing::Template { media: a, .. }, Addressing::Template { media: b, .. }) => a.split().0 == b.split().0,
        _ => false,
    }
}

/// Whether the known title keeps each segment that the new one has under this rule for at least as long.
fn keeps_as_long((old, old_rule): (&Title, &Rule), (new, new_rule): (&Title, &Rule)) -> bool {
    let (before, after) = (&old.tracks[old_rule.track], &new.tracks[new_rule.track]);
    let first = |track: &Track| track.ends().next().map(|slot| track.name_of(slot));
    let last = |track: &Track| track.ends().last().map(|slot| track.name_of(slot));
    let is_one_file = !matches!(new_rule.target, Target::Numbered);
    let starts_in_time = is_one_file || first(before).is_some_and(|name| first(after).is_none_or(|it| name <= it));
    let depth = |live: &Live| live.time_shift.unwrap_or(Duration::MAX);
    match (&old.live, &new.live) {
        (Some(a), Some(b)) => starts_in_time && depth(a) >= depth(b),
        (None, None) => is_one_file || starts_in_time && last(before) >= last(after),
        _ => false,
    }
}

/// The first and last slots of `after`, each paired with the slot that `before` lists under the same URL.
fn common_slots(before: &Track, after: &Track) -> impl Iterator<Item = (Slot, Slot)> {
    let (old, new) = (&before.representation, &after.representation);
    after.ends().filter_map(move |slot| {
        let Addressing::Template { media, .. } = &new.addressing else { return None };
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
        (Some(a), Some(b)) => ends.is_some_and(|((before, segment), (after, _))| {
            let after = b.availability_start.checked_add(after.saturating_add(segment + TOLERANCE));
            after.zip(a.availability_start.checked_add(before)).is_some_and(|(after, before)| after < before)
        }),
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
