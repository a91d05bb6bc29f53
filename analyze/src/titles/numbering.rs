//! From positions in URLs to consecutive numbers that the rungs of a title share.

use super::draft::{Draft, median};

/// A `$Time$` goes up by more than this from one segment to the next, as it counts milliseconds or finer.
const LEAST_TIME_STEP: u64 = 500;
/// So many steps of one length show a representation's own clock.
const ENOUGH_STEPS: usize = 6;

/// Renumbers the representations of one title and kind, if they are addressed by time.
pub(super) fn number(drafts: &mut [Draft]) {
    drafts.iter_mut().for_each(|draft| draft.segments.sort_unstable_by_key(|(_, position)| *position));
    let mut all: Vec<_> = drafts.iter().flat_map(steps).collect();
    let is_regular_throughout = regular_step(&mut all).is_some();
    let Some(&least) = all.iter().min() else { return };
    if least == 1 || least < LEAST_TIME_STEP && !is_regular_throughout {
        return;
    }
    // Rungs can have timescales of their own, as when frame rates differ. Those that keep the same clock go together.
    let common = median(&mut all).unwrap_or(least);
    let clock = |draft: &Draft| {
        let own = regular_step(&mut steps(draft).collect::<Vec<_>>());
        own.filter(|own| !is_near(*own, common, 5))
    };
    let mut sharing = Vec::new();
    for draft in drafts {
        match clock(draft) {
            Some(step) => renumber(&mut [draft], step),
            None => sharing.push(draft),
        }
    }
    renumber(&mut sharing, common);
}

fn renumber(drafts: &mut [&mut Draft], typical_step: u64) {
    let mut times: Vec<_> = drafts.iter().flat_map(|draft| &draft.segments).map(|(_, time)| *time).collect();
    times.sort_unstable();
    times.dedup();
    let mut gaps: Vec<_> =
        times.windows(2).map(|pair| pair[1] - pair[0]).filter(|gap| *gap > typical_step / 4).collect();
    let step = median(&mut gaps).unwrap_or(typical_step).min(typical_step);
    // Where segments are cut at scenes, a long one must not be taken for two.
    let longest = if regular_step(&mut gaps).is_some() { step } else { step.saturating_mul(3) };
    let rounded = |ticks: u64| ticks.saturating_add(step / 2) / step;
    let mut last = None;
    let numbered = |&time: &u64| {
        let number = match last {
            None => rounded(time).saturating_add(1),
            // Rungs may start a segment a few ticks apart.
            Some((before, number)) if time - before <= step / 8 => number,
            Some((before, number)) if time - before <= longest => u64::saturating_add(number, 1),
            Some((before, number)) => u64::saturating_add(number, rounded(time - before)),
        };
        last = Some((time, number));
        number
    };
    let numbers: Vec<_> = times.iter().map(numbered).collect();
    for (_, position) in drafts.iter_mut().flat_map(|draft| &mut draft.segments) {
        *position = numbers[times.partition_point(|time| time < position)];
    }
}

fn steps(draft: &Draft) -> impl Iterator<Item = u64> {
    draft.segments.windows(2).map(|pair| pair[1].1 - pair[0].1).filter(|step| *step > 0)
}

/// The step that most are close to, if there is one.
fn regular_step(steps: &mut [u64]) -> Option<u64> {
    let step = median(steps)?;
    let close = steps.iter().filter(|other| is_near(**other, step, 20)).count();
    (close >= ENOUGH_STEPS && close * 10 >= steps.len() * 7).then_some(step)
}

/// Whether they differ by no more than one part in `parts`.
fn is_near(value: u64, other: u64, parts: u64) -> bool {
    value.abs_diff(other) <= other / parts
}
