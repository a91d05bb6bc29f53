//! The greedy baseline (after Shanmugam and others, 2013): put the layer that saves the most delay into the cache where
//! it does so, until nothing fits.
//!
//! One layer can make another of its video worth more, so old gains are no bounds, and each step works out that
//! video's anew. A layer that saves nothing yet is placed too, last, as it may be the first of two that do.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::region::{Holdings, Region};

pub(super) fn place(region: &Region) -> Holdings {
    let (mut holdings, mut room) =
        (Holdings::none(region), region.caches.iter().map(|cache| cache.capacity).collect::<Vec<_>>());
    // Each video's best step. A gain is never negative, so its bits sort as it does.
    let best_step = |number: usize, held: &mut [u8], room: &[u64]| {
        let (video, mut best) = (&region.videos[number], None);
        let (before, layers) = (region.delay_together(video, held), video.sizes.len());
        let wanted = (0..layers)
            .rfind(|quality| video.demand.iter().skip(*quality).step_by(layers).any(|requests| *requests > 0.0))?;
        for (cache, layer) in (0..room.len()).flat_map(|cache| (0..=wanted).map(move |layer| (cache, layer))) {
            if held[cache] >> layer & 1 == 0 && video.sizes[layer] <= room[cache] {
                held[cache] ^= 1 << layer;
                let gain = (before - region.delay_together(video, held)).max(0.0);
                held[cache] ^= 1 << layer;
                best = best.max(Some((gain.to_bits(), Reverse((number, layer)), room[cache], Reverse(cache))));
            }
        }
        best
    };
    let mut steps: BinaryHeap<_> =
        (0..region.videos.len()).filter_map(|number| best_step(number, holdings.of_mut(number), &room)).collect();
    while let Some((_, Reverse((number, layer)), _, Reverse(cache))) = steps.pop() {
        if let Some(left) = room[cache].checked_sub(region.videos[number].sizes[layer]) {
            room[cache] = left;
            holdings.of_mut(number)[cache] |= 1 << layer;
        }
        steps.extend(best_step(number, holdings.of_mut(number), &room));
    }
    holdings
}
