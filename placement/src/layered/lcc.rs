//! Layer-aware cooperative caching (section 4.2). With nothing shared, it is independent caching (section 3).
//!
//! Stage 1 packs a share of all the caches as one knapsack, for the demand of the whole region. Stage 2 packs the rest
//! of each cache for its own viewers.

use super::knapsack::{Choice, pack, undominated};
use super::region::{Holdings, Region, Video};

pub(super) struct Stages<'a> {
    region: &'a Region,
    epsilon: f64,
    /// For each video, its choices in the region's knapsack.
    pooled: Vec<Vec<Choice>>,
    /// For each cache and video, its choices while the cache has nothing of it.
    own: Vec<Vec<Vec<Choice>>>,
    /// The furthest that a knapsack has been from its bound, as a share of that.
    pub(super) worst_gap: f64,
}

/// The terms of theorem 3.
pub(super) struct Guarantee {
    /// What the largest video takes from ρ and from ρ′.
    slack: [f64; 2],
    /// μ and μ′.
    evenness: [f64; 2],
}

impl<'a> Stages<'a> {
    pub(super) fn new(region: &'a Region, epsilon: f64) -> Self {
        let caches = 0..region.caches.len();
        let pooled = |video| {
            choices(video, 0, |layers| caches.clone().map(|cache| region.delay_alone(video, cache, layers)).sum())
        };
        let own = |cache| {
            region
                .videos
                .iter()
                .map(|video| choices(video, 0, |layers| region.delay_alone(video, cache, layers)))
                .collect()
        };
        Self {
            region,
            epsilon,
            pooled: region.videos.iter().map(pooled).collect(),
            own: caches.clone().map(own).collect(),
            worst_gap: 0.0,
        }
    }

    pub(super) fn place(&mut self, share: f64) -> Holdings {
        let (Region { caches, videos }, mut holdings) = (self.region, Holdings::none(self.region));
        let mut used = vec![0; caches.len()];
        let shared = share * caches.iter().map(|cache| cache.capacity as f64).sum::<f64>();
        let picked = picks(&slices(&self.pooled), shared as u64, self.epsilon, &mut self.worst_gap);
        let mut items: Vec<_> = picked.into_iter().enumerate().filter(|(_, choice)| choice.layers != 0).collect();
        items.sort_by(|(_, a), (_, b)| (b.profit / b.weight as f64).total_cmp(&(a.profit / a.weight as f64)));
        for (number, Choice { layers, .. }) in items {
            let video = &videos[number];
            // A cache takes items until its share is full, so it goes over that by less than one. Of caches with equal
            // demand, the emptiest is chosen.
            let mut put = |layers: u8| {
                let (size, filled) =
                    (video.size_of(layers), |cache: &usize| used[*cache] as f64 / caches[*cache].capacity as f64);
                let demand = |cache: &usize| video.demand_at(*cache).iter().sum::<f64>();
                let open = (0..caches.len())
                    .filter(|cache| filled(cache) < share && size <= caches[*cache].capacity - used[*cache]);
                let chosen = open.max_by(|a, b| demand(a).total_cmp(&demand(b)).then(filled(b).total_cmp(&filled(a))));
                chosen
                    .map(|cache| {
                        (used[cache], holdings.of_mut(number)[cache]) =
                            (used[cache] + size, holdings.of(number)[cache] | layers)
                    })
                    .is_some()
            };
            // The paper does not say what becomes of an item that no cache has room for. Its layers may part.
            if !put(layers) {
                (0..video.sizes.len())
                    .map(|layer| layers & 1 << layer)
                    .filter(|one| *one != 0)
                    .for_each(|one| _ = put(one));
            }
        }
        for (cache, own) in self.own.iter().enumerate() {
            let begun = |(number, video): (usize, &Video)| {
                let held = Some(holdings.of(number)[cache]).filter(|held| *held != 0)?;
                Some(choices(video, held, |layers| self.region.delay_alone(video, cache, layers)))
            };
            let begun: Vec<_> = videos.iter().enumerate().map(begun).collect();
            let classes: Vec<_> =
                begun.iter().zip(own).map(|(begun, own)| begun.as_ref().unwrap_or(own).as_slice()).collect();
            let picked = picks(&classes, caches[cache].capacity - used[cache], self.epsilon, &mut self.worst_gap);
            picked.into_iter().enumerate().for_each(|(number, choice)| holdings.of_mut(number)[cache] |= choice.layers);
        }
        holdings
    }

    /// A bound on the delay that can be saved, by each cache alone or by all as one.
    pub(super) fn most_saved(&self, pooled: bool) -> f64 {
        let capacities = self.region.caches.iter().map(|cache| cache.capacity);
        if pooled {
            return pack(&slices(&self.pooled), capacities.fold(0, u64::saturating_add), self.epsilon).bound;
        }
        self.own
            .iter()
            .zip(capacities)
            .map(|(classes, capacity)| pack(&slices(classes), capacity, self.epsilon).bound)
            .sum()
    }
}

impl Guarantee {
    pub(super) fn of(Region { caches, videos }: &Region) -> Self {
        let largest = videos.iter().map(|video| video.size_of(u8::MAX)).max().unwrap_or(0) as f64;
        let capacities = || caches.iter().map(|cache| (cache.capacity as f64).max(1.0));
        let evenness = |of: fn(f64, f64) -> f64| {
            let at = |(own, cache): (usize, &super::Cache)| {
                let others = cache.peer_delays.iter().enumerate().filter(move |(other, _)| *other != own);
                let values: Vec<_> =
                    others.map(|(_, delay)| of(cache.origin_delay, delay.min(cache.origin_delay))).collect();
                let most = values.iter().copied().fold(0.0, f64::max);
                values.iter().map(|value| if most > 0.0 { value / most } else { 1.0 }).fold(1.0, f64::min)
            };
            caches.iter().enumerate().map(at).fold(1.0, f64::min)
        };
        Self {
            slack: [largest / capacities().sum::<f64>(), 2.0 * largest / capacities().fold(f64::MAX, f64::min)],
            evenness: [evenness(|origin, peer| origin - peer), evenness(|_, peer| peer)],
        }
    }

    /// Problem (25). One term rises with F and the other falls, so the best is where they meet.
    pub(super) fn best_share(&self) -> f64 {
        let ([rising, falling], [first, second]) = (self.evenness, self.slack);
        ((rising * first + falling * (1.0 - second)) / (rising + falling).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0)
    }

    #[cfg(test)]
    pub(super) fn ratio(&self, share: f64) -> f64 {
        f64::min((share - self.slack[0]) * self.evenness[0], (1.0 - share - self.slack[1]) * self.evenness[1])
    }
}

/// Each set of layers that could be added to those `held`, with the `delay` that it saves.
fn choices(video: &Video, held: u8, delay: impl Fn(u8) -> f64) -> Vec<Choice> {
    let (before, subsets) = (delay(held), (0..1u16 << video.sizes.len()).map(|layers| layers as u8));
    let choice = |layers| Choice { weight: video.size_of(layers), profit: before - delay(held | layers), layers };
    undominated(subsets.filter(|layers| layers & held == 0).map(choice).collect())
}

fn picks(classes: &[&[Choice]], capacity: u64, epsilon: f64, worst_gap: &mut f64) -> Vec<Choice> {
    let packing = pack(classes, capacity, epsilon);
    *worst_gap = worst_gap.max(1.0 - packing.profit / packing.bound);
    classes.iter().zip(packing.picks).map(|(class, pick)| class[pick]).collect()
}

fn slices(classes: &[Vec<Choice>]) -> Vec<&[Choice]> {
    classes.iter().map(Vec::as_slice).collect()
}
