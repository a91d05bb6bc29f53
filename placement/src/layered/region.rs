//! The model: caches, videos, and the delays of equations (4) and (8).

/// Caches that may fetch from each other, and what their viewers ask for.
#[derive(Clone, Debug, Default)]
pub struct Region {
    /// One for each operator.
    pub caches: Vec<Cache>,
    /// The catalogue.
    pub videos: Vec<Video>,
}

/// One cache of a region.
#[derive(Clone, Debug)]
pub struct Cache {
    /// The capacity in bytes.
    pub capacity: u64,
    /// The delay from the origin, in seconds per byte.
    pub origin_delay: f64,
    /// The delay from each cache of the region, in seconds per byte; infinite where there is no link.
    pub peer_delays: Vec<f64>,
}

/// One video.
#[derive(Clone, Debug)]
pub struct Video {
    /// The bytes of each layer from the base up; from 1 to [`MAX_LAYERS`](super::MAX_LAYERS) of them.
    pub sizes: Vec<u64>,
    /// For each cache in turn, the requests for each quality.
    pub demand: Vec<f64>,
}

/// Which layers of which video are at which cache.
#[derive(Clone, Debug, PartialEq)]
pub struct Holdings {
    caches: usize,
    layers: Vec<u8>,
}

/// Sums over requests.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Service {
    /// The number of requests.
    pub requests: f64,
    /// The requests' total delay, in seconds.
    pub delay: f64,
    /// The bytes that the requests fetch.
    pub bytes: f64,
    /// Those of the bytes that the origin sends.
    pub origin_bytes: f64,
}

impl Region {
    /// What the viewers of each cache get.
    pub fn serve(&self, holdings: &Holdings, cooperating: bool) -> Vec<Service> {
        let of_cache = |cache: usize| {
            let mut service = Service::default();
            for (number, video) in self.videos.iter().enumerate() {
                let source = |layer| self.source(holdings.of(number), cache, layer, cooperating);
                service.delay += video.delay(cache, |layer| source(layer).unwrap_or(self.caches[cache].origin_delay));
                let (mut bytes, mut missed) = (0.0, 0.0);
                for (layer, (size, requests)) in video.sizes.iter().zip(video.demand_at(cache)).enumerate() {
                    bytes += *size as f64;
                    missed += source(layer).map_or(*size as f64, |_| 0.0);
                    service.requests += requests;
                    service.bytes += requests * bytes;
                    service.origin_bytes += requests * missed;
                }
            }
            service
        };
        (0..self.caches.len()).map(of_cache).collect()
    }

    /// The total delay of one video over all caches, given the layers that each holds.
    pub(super) fn delay_together(&self, video: &Video, held: &[u8]) -> f64 {
        let at = |(cache, own): (usize, &Cache)| {
            video.delay(cache, |layer| self.source(held, cache, layer, true).unwrap_or(own.origin_delay))
        };
        self.caches.iter().enumerate().map(at).sum()
    }

    /// The delay of one video at a cache that holds these layers, and fetches the rest from the origin.
    pub(super) fn delay_alone(&self, video: &Video, cache: usize, held: u8) -> f64 {
        video.delay(cache, |layer| if held >> layer & 1 == 1 { 0.0 } else { self.caches[cache].origin_delay })
    }

    /// The delay from the quickest cache that holds a layer, unless the origin is quicker.
    fn source(&self, held: &[u8], cache: usize, layer: usize, cooperating: bool) -> Option<f64> {
        if held[cache] >> layer & 1 == 1 {
            return Some(0.0);
        }
        let Cache { origin_delay, peer_delays, .. } = &self.caches[cache];
        let holders = held
            .iter()
            .zip(peer_delays)
            .filter(|(layers, delay)| cooperating && *layers >> layer & 1 == 1 && *delay <= origin_delay);
        holders.map(|(_, delay)| *delay).reduce(f64::min)
    }
}

impl Video {
    pub(super) fn demand_at(&self, cache: usize) -> &[f64] {
        &self.demand[cache * self.sizes.len()..][..self.sizes.len()]
    }

    pub(super) fn size_of(&self, layers: u8) -> u64 {
        self.sizes
            .iter()
            .enumerate()
            .filter(|(layer, _)| layers >> layer & 1 == 1)
            .fold(0, |sum, (_, size)| size.saturating_add(sum))
    }

    fn delay(&self, cache: usize, per_byte: impl Fn(usize) -> f64) -> f64 {
        let mut slowest = 0f64;
        let of_quality = |(layer, (size, requests)): (usize, (&u64, &f64))| {
            slowest = slowest.max(*size as f64 * per_byte(layer));
            requests * slowest
        };
        self.sizes.iter().zip(self.demand_at(cache)).enumerate().map(of_quality).sum()
    }
}

impl Holdings {
    /// Empty caches.
    pub fn none(region: &Region) -> Self {
        Self { caches: region.caches.len(), layers: vec![0; region.caches.len() * region.videos.len()] }
    }

    /// For each cache, its layers of a video as bits, the base lowest.
    pub fn of(&self, video: usize) -> &[u8] {
        &self.layers[video * self.caches..][..self.caches]
    }

    /// Like [`Self::of`], to be changed.
    pub fn of_mut(&mut self, video: usize) -> &mut [u8] {
        &mut self.layers[video * self.caches..][..self.caches]
    }
}

impl Service {
    /// The sum over several caches.
    pub fn total(each: &[Self]) -> Self {
        let sum = |part: fn(&Self) -> f64| each.iter().map(part).sum();
        Self {
            requests: sum(|one| one.requests),
            delay: sum(|one| one.delay),
            bytes: sum(|one| one.bytes),
            origin_bytes: sum(|one| one.origin_bytes),
        }
    }

    /// The mean delay of a request in seconds; 0 without requests.
    pub fn mean_delay(&self) -> f64 {
        self.delay / self.requests.max(f64::MIN_POSITIVE)
    }

    /// The share of the bytes that come from caches.
    pub fn hit_share(&self) -> f64 {
        (self.bytes - self.origin_bytes) / self.bytes.max(f64::MIN_POSITIVE)
    }
}
