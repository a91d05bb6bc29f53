//! The tracks and the past requests for their segments, within a bound on memory.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use slab::Slab;

use super::track::{Slot, Track, TrackKey};
use crate::planning::SegmentKey;

/// Segments are kept in pages of this many consecutive numbers.
const PAGE: u64 = 8;
/// The pages that are looked at for each new one, in search of one to forget.
const MAX_SEARCH: usize = 8;

#[derive(Default)]
pub(super) struct History {
    /// With how many pages each has. A track goes with its last page.
    tracks: Slab<(Track, u32)>,
    track_of: HashMap<TrackKey, usize>,
    pages: Slab<Page>,
    page_of: HashMap<(u32, u64), u32>,
    /// The pages in which no object is held.
    idle_pages: usize,
    /// The next page that the CLOCK algorithm looks at.
    hand: usize,
}

struct Page {
    track: u32,
    index: u64,
    /// The objects held in it. It is not forgotten while there are any.
    pins: u32,
    is_used: bool,
    slots: [Slot; PAGE as usize],
}

/// Where one segment at one bitrate stands in the history. It holds while it is pinned, or until the next one is added.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) number: u64,
    track: u32,
    page: u32,
    pub(super) rung: u8,
}

impl History {
    /// Finds or adds a segment's place, while keeping about `limit` segments of which nothing is held.
    pub(super) fn place(&mut self, key: SegmentKey, limit: usize) -> Place {
        if self.idle_pages > limit / PAGE as usize {
            self.forget_page();
        }
        let new_track = || self.tracks.insert((Track::new(key), 0));
        let track = *self.track_of.entry(TrackKey::of(key)).or_insert_with(new_track) as u32;
        let index = key.number / PAGE;
        let page = match self.page_of.entry((track, index)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                self.tracks[track as usize].1 += 1;
                self.idle_pages += 1;
                let page = Page { track, index, pins: 0, is_used: true, slots: Default::default() };
                *new.insert(self.pages.insert(page) as u32)
            }
        };
        self.pages[page as usize].is_used = true;
        Place { number: key.number, track, page, rung: self.tracks[track as usize].0.add_rung(key.bitrate) }
    }

    /// The track that a segment belongs to, and a way to look up any of its segments by number.
    pub(super) fn find<'a>(&'a self, key: SegmentKey) -> Option<(&'a Track, impl Fn(u64) -> Option<&'a Slot>)> {
        let track = *self.track_of.get(&TrackKey::of(key))?;
        let slot = move |number: u64| {
            let page = *self.page_of.get(&(track as u32, number / PAGE))?;
            Some(&self.pages[page as usize].slots[(number % PAGE) as usize])
        };
        Some((&self.tracks[track].0, slot))
    }

    pub(super) fn get(&self, place: Place) -> (&Track, &Slot) {
        (&self.tracks[place.track as usize].0, &self.pages[place.page as usize].slots[(place.number % PAGE) as usize])
    }

    pub(super) fn get_mut(&mut self, place: Place) -> (&mut Track, &mut Slot) {
        let slot = &mut self.pages[place.page as usize].slots[(place.number % PAGE) as usize];
        (&mut self.tracks[place.track as usize].0, slot)
    }

    /// The track whose turn it is, if there is one. Turns that count up come to every track.
    pub(super) fn track_in_turn(&mut self, turn: usize) -> Option<&mut Track> {
        let index = turn.checked_rem(self.tracks.capacity())?;
        self.tracks.get_mut(index).map(|(track, _)| track)
    }

    /// Notes that an object is held.
    pub(super) fn pin(&mut self, place: Place) {
        self.get_mut(place).1.held |= 1 << place.rung;
        let page = &mut self.pages[place.page as usize];
        self.idle_pages -= usize::from(page.pins == 0);
        page.pins += 1;
    }

    pub(super) fn unpin(&mut self, place: Place) {
        self.get_mut(place).1.held &= !(1 << place.rung);
        let page = &mut self.pages[place.page as usize];
        page.pins -= 1;
        self.idle_pages += usize::from(page.pins == 0);
    }

    fn forget_page(&mut self) {
        for _ in 0..MAX_SEARCH {
            self.hand = (self.hand + 1) % self.pages.capacity();
            let Some(page) = self.pages.get_mut(self.hand) else { continue };
            if page.pins > 0 || std::mem::take(&mut page.is_used) {
                continue;
            }
            let Page { track, index, .. } = self.pages.remove(self.hand);
            self.page_of.remove(&(track, index));
            self.idle_pages -= 1;
            self.tracks[track as usize].1 -= 1;
            if self.tracks[track as usize].1 == 0 {
                self.track_of.remove(&self.tracks.remove(track as usize).0.key);
            }
        }
    }
}
