//! Following viewers through the requests: how many there are, and how long they take over a segment.

use std::io;

use foldhash::{HashMap, HashSet};
use riffle_dash::{MediaKind, Part, TitleId};

use super::draft::median;
use crate::content::{Content, Item, Meaning};
use crate::log::SECOND;
use crate::objects::mix;
use crate::spool::Spool;
use crate::summary::Share;

/// Viewers are followed in a table of this many places, where a newcomer pushes out whoever has its place.
const TRAILS: usize = 1 << 15;
/// The pace is measured over this many consecutive segments, which evens out bursts and clocks of whole seconds.
const STRETCH: u32 = 16;
/// A viewer takes a new place after this many segments.
const PART: u64 = 64;
const MAX_PACES: usize = 63;
/// Up to this many are counted exactly.
const MAX_DISTINCT: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Audience {
    pub(super) viewers: Distinct,
    pub(super) viewings: Distinct,
    /// The requests for manifests, initialization segments and segments.
    pub(super) recognised: Share,
    /// Seconds for each segment, over some stretches.
    paces: HashMap<(TitleId, MediaKind), Vec<f64>>,
}

/// Counts distinct hashes in bounded memory, by keeping only those that end in more and more zeros.
#[derive(Default)]
pub(super) struct Distinct {
    kept: HashSet<u64>,
    zeros: u32,
}

/// A viewer who is expected to ask for a certain segment next.
#[derive(Clone, Copy, Default)]
struct Trail {
    expected: u64,
    since: i64,
    segments: u32,
}

impl Audience {
    pub(super) fn follow(spool: &Spool, content: &Content) -> io::Result<Self> {
        let mut audience = Self::default();
        let mut trails = vec![Trail::default(); TRAILS];
        content.follow(spool, |entry, item| {
            let Some(&Item { meaning, .. }) = item else { return };
            if matches!(meaning, Meaning::Manifest | Meaning::Init | Meaning::Segment { .. }) {
                audience.recognised.add(entry.bytes);
            }
            let Meaning::Segment { track, part: Part::Media(number) } = meaning else { return };
            let identity = &content.tracks[track as usize].identity;
            let viewing = mix(identity.title.0, entry.viewer.into());
            // Viewers behind one address mostly have places of their own, as they are at different parts of the title.
            let place = mix(viewing ^ identity.kind as u64, number / PART);
            let own = place.wrapping_add(number);
            let slot = &mut trails[place as usize % TRAILS];
            let mut trail = *slot;
            if trail.expected != own {
                trail = Trail { since: entry.time, ..Trail::default() };
                if entry.viewer != 0 {
                    audience.viewers.add(mix(0, entry.viewer.into()));
                    audience.viewings.add(viewing);
                }
            } else if trail.segments == STRETCH {
                let paces = audience.paces.entry((identity.title, identity.kind)).or_default();
                if paces.len() < MAX_PACES {
                    paces.push((entry.time - trail.since) as f64 / SECOND as f64 / f64::from(STRETCH));
                }
                trail = Trail { since: entry.time, ..Trail::default() };
            }
            *slot = Trail { expected: own.wrapping_add(1), segments: trail.segments + 1, ..trail };
        })?;
        Ok(audience)
    }

    /// The seconds that the viewers of a title typically take for each segment.
    pub(super) fn pace(&mut self, title: TitleId, kind: MediaKind) -> Option<f64> {
        median(self.paces.get_mut(&(title, kind)).filter(|paces| paces.len() >= 3)?)
    }

    /// The same over all titles.
    pub(super) fn common_pace(&self) -> Option<f64> {
        median(&mut self.paces.values().flatten().copied().collect::<Vec<_>>())
    }
}

impl Distinct {
    fn add(&mut self, hash: u64) {
        if hash.trailing_zeros() >= self.zeros && self.kept.insert(hash) && self.kept.len() > MAX_DISTINCT {
            self.zeros += 1;
            self.kept.retain(|hash| hash.trailing_zeros() >= self.zeros);
        }
    }

    /// `None` if there was none.
    pub(super) fn count(&self) -> Option<u64> {
        (!self.kept.is_empty()).then(|| (self.kept.len() as u64) << self.zeros)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_exact_while_small_and_close_when_large() {
        let count = |distinct: u64| {
            let mut counter = Distinct::default();
            (0..2 * distinct).for_each(|number| counter.add(mix(1, number % distinct)));
            counter.count().unwrap()
        };
        assert_eq!(count(1000), 1000);
        assert!(count(150_000).abs_diff(150_000) < 3000);
    }
}
