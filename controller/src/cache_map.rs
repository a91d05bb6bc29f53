//! Which caches hold each segment.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use riffle_dash::{Bitrate, TitleId};
use riffle_placement::planning::SegmentKey;

/// A set of caches, with a bit for each.
pub(crate) type Caches = u64;

/// A segment at any bitrate: its title, its period, whether it is audio, and its number.
pub(crate) type Place = (TitleId, u32, bool, u64);

/// The most bitrates that are kept for one segment.
const MAX_BITRATES: usize = 64;

pub(crate) struct CacheMap {
    /// For each segment, its bitrates in rising order, each with the caches that hold it.
    places: HashMap<Place, Vec<(Bitrate, Caches)>>,
    titles: HashMap<TitleId, Tally>,
    pub(crate) all: Tally,
    limit: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tally {
    /// The segments that any cache holds.
    pub(crate) segments: usize,
    /// The number of segments that each cache holds.
    pub(crate) by_cache: Vec<u32>,
}

pub(crate) fn members(caches: Caches) -> impl Iterator<Item = usize> {
    (0..(Caches::BITS - caches.leading_zeros()) as usize).filter(move |cache| caches >> cache & 1 == 1)
}

impl CacheMap {
    pub(crate) fn new(caches: usize, limit: usize) -> Self {
        let all = Tally { segments: 0, by_cache: vec![0; caches] };
        Self { places: HashMap::default(), titles: HashMap::default(), all, limit }
    }

    pub(crate) fn at(&self, place: Place) -> &[(Bitrate, Caches)] {
        self.places.get(&place).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn holders(&self, key: SegmentKey) -> Caches {
        self.at(place_of(key)).iter().find(|(bitrate, _)| *bitrate == key.bitrate).map_or(0, |(_, caches)| *caches)
    }

    /// Of a title's segments that any cache holds, the share that this one does.
    pub(crate) fn share(&self, title: TitleId, cache: usize) -> f64 {
        self.titles.get(&title).map_or(0.0, |tally| f64::from(tally.by_cache[cache]) / tally.segments as f64)
    }

    pub(crate) fn knows(&self, title: TitleId) -> bool {
        self.titles.contains_key(&title)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.all.segments >= self.limit
    }

    /// A full map takes no segment that is new to it.
    pub(crate) fn gain(&mut self, cache: usize, key: SegmentKey) {
        let before = self.holders(key);
        let has_no_room = || self.is_full() || self.at(place_of(key)).len() >= MAX_BITRATES;
        if before >> cache & 1 == 1 || before == 0 && has_no_room() {
            return;
        }
        let bitrates = self.places.entry(place_of(key)).or_insert_with(|| Vec::with_capacity(1));
        match bitrates.binary_search_by_key(&key.bitrate, |(bitrate, _)| *bitrate) {
            Ok(found) => bitrates[found].1 |= 1 << cache,
            Err(gap) => bitrates.insert(gap, (key.bitrate, 1 << cache)),
        }
        let none = || Tally { segments: 0, by_cache: vec![0; self.all.by_cache.len()] };
        for tally in [self.titles.entry(key.title).or_insert_with(none), &mut self.all] {
            tally.segments += usize::from(before == 0);
            tally.by_cache[cache] += 1;
        }
    }

    pub(crate) fn lose(&mut self, cache: usize, key: SegmentKey) {
        if let Entry::Occupied(mut place) = self.places.entry(place_of(key)) {
            let tallies = (&mut self.titles, &mut self.all);
            if !strike(place.get_mut(), cache, key.title, |bitrate| bitrate == key.bitrate, tallies) {
                place.remove();
            }
        }
    }

    pub(crate) fn forget(&mut self, cache: usize) {
        if self.all.by_cache[cache] > 0 {
            self.places.retain(|place, bitrates| {
                strike(bitrates, cache, place.0, |_| true, (&mut self.titles, &mut self.all))
            });
        }
    }
}

fn place_of(key: SegmentKey) -> Place {
    (key.title, key.period, key.audio, key.number)
}

/// Takes a cache out of the `lost` bitrates of one place, and tells whether anything is left there.
fn strike(
    bitrates: &mut Vec<(Bitrate, Caches)>,
    cache: usize,
    title: TitleId,
    lost: impl Fn(Bitrate) -> bool,
    (titles, all): (&mut HashMap<TitleId, Tally>, &mut Tally),
) -> bool {
    for (_, caches) in bitrates.iter_mut().filter(|(bitrate, caches)| caches >> cache & 1 == 1 && lost(*bitrate)) {
        *caches &= !(1 << cache);
        for tally in titles.get_mut(&title).into_iter().chain([&mut *all]) {
            tally.segments -= usize::from(*caches == 0);
            tally.by_cache[cache] -= 1;
        }
        if titles.get(&title).is_some_and(|tally| tally.segments == 0) {
            titles.remove(&title);
        }
    }
    bitrates.retain(|(_, caches)| *caches != 0);
    !bitrates.is_empty()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

        #[test]
        fn it_equals_a_plain_set(limit in 1..20usize, steps in prop::collection::vec((0..20u8, 0..3usize, 0..18u64), 0..200)) {
            let key = |n: u64| SegmentKey::from((TitleId(n % 2), 0, 0, Bitrate(n % 3), n / 6));
            let (mut map, mut set) = (CacheMap::new(3, limit), BTreeSet::new());
            let distinct = |set: &BTreeSet<(u64, usize)>| set.iter().map(|(n, _)| *n).collect::<BTreeSet<_>>();
            for (action, cache, n) in steps {
                match action {
                    0 => { map.forget(cache); set.retain(|(_, holder)| *holder != cache) }
                    1..8 => { map.lose(cache, key(n)); set.remove(&(n, cache)); }
                    _ => {
                        map.gain(cache, key(n));
                        set.extend((distinct(&set).len() < limit || distinct(&set).contains(&n)).then_some((n, cache)));
                    }
                }
                let mapped = (0..18).flat_map(|n| members(map.holders(key(n))).map(move |cache| (n, cache)));
                prop_assert_eq!(&mapped.collect::<BTreeSet<_>>(), &set);
                prop_assert_eq!(map.all.segments, distinct(&set).len());
                let (own, any) = (set.iter().filter(|(n, holder)| n % 2 == 0 && *holder == cache), distinct(&set));
                let share = own.count() as f64 / any.iter().filter(|n| *n % 2 == 0).count().max(1) as f64;
                prop_assert_eq!(map.share(TitleId(0), cache), share);
            }
            (0..3).for_each(|cache| map.forget(cache));
            prop_assert!(map.places.is_empty() && map.titles.is_empty());
        }
    }
}
