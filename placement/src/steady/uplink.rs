//! What the link to the next server up has to spare, judged by the proxy's own fetches.

use std::time::Duration;

use riffle_dash::ByteSize;

/// In seconds, the time constants of the sums and of the fastest rate.
const MEMORY: f64 = 12.0;
const LONG_MEMORY: f64 = 6000.0;
/// The standard deviations by which a slow fetch is behind the mean.
const CAUTION: f64 = 0.5;
/// Where our own traffic has brought the slow fetches to this share of the fastest, one more viewer would slow everyone. Only this
/// share of their rate is then offered.
const CROWDED: f64 = 1.0 / 3.0;
/// On a link that is alone, holding a viewer back costs more than a switch does unless the rung is well beyond the mean.
const ALONE: f64 = 1.15;

#[derive(Default)]
pub(super) struct Uplink {
    /// The highest rate of a fetch in bit/s, which fades slowly.
    fastest: f64,
    last_bits: f64,
    /// The bits of all fetches. This and the three sums below fade; those count only what the next server had.
    all_bits: f64,
    bits: f64,
    seconds: f64,
    /// The sum of each fetch's squared seconds per bit, weighted by its bits.
    squares: f64,
    /// When the last fetch ended.
    at: Duration,
    /// The last result of [`Self::spare`] since that fetch, with the time that it was for.
    last_spare: Option<(Duration, Spare)>,
}

/// The rate that one more viewer can count on, in bit/s.
#[derive(Clone, Copy)]
pub(super) struct Spare {
    /// If the link is one of several on the viewer's way, or feeds other caches.
    pub(super) in_chain: f64,
    /// If it is the only one. A player then meets just two rates, and copes with a crowded link by itself.
    pub(super) alone: f64,
}

/// What each link on the way to an origin has to spare, in bit/s.
#[derive(Clone, Copy)]
pub(super) struct Spares<'a> {
    pub(super) uplink: f64,
    /// The links further up, the nearest first.
    pub(super) beyond: &'a [f64],
}

impl Spares<'_> {
    pub(super) fn iter(self) -> impl Iterator<Item = f64> {
        std::iter::once(self.uplink).chain(self.beyond.iter().copied())
    }
}

impl Uplink {
    /// `is_direct` if the next server had it, so that no other link can have slowed it.
    pub(super) fn on_fetched(&mut self, size: ByteSize, elapsed: Duration, is_direct: bool, now: Duration) {
        let (bits, seconds) = (8.0 * size.0.max(1) as f64, elapsed.as_secs_f64().max(1e-5));
        let (kept, weight) = (self.kept(MEMORY, now), f64::from(u8::from(is_direct)));
        *self = Self {
            fastest: (self.fastest * self.kept(LONG_MEMORY, now)).max(bits / seconds),
            last_bits: bits,
            all_bits: self.all_bits * kept + bits,
            bits: self.bits * kept + weight * bits,
            seconds: self.seconds * kept + weight * seconds,
            squares: self.squares * kept + weight * seconds * seconds / bits,
            at: now,
            last_spare: None,
        };
    }

    /// There must have been a fetch.
    pub(super) fn spare(&mut self, now: Duration) -> Spare {
        match self.last_spare {
            Some((at, spare)) if at == now => spare,
            _ => self.last_spare.insert((now, self.estimate_spare(now))).1,
        }
    }

    fn estimate_spare(&self, now: Duration) -> Spare {
        // As the sums fade, half a fetch at the fastest rate takes over.
        let (kept, idle_bits) = (self.kept(MEMORY, now), self.last_bits / 2.0);
        let bits = self.bits * kept + idle_bits;
        let mean = (self.seconds * kept + idle_bits / self.fastest) / bits;
        let variance = (self.squares * kept + idle_bits / self.fastest.powi(2)) / bits - mean * mean;
        let slow = 1.0 / (mean + CAUTION * variance.max(0.0).sqrt());
        let is_our_doing = self.all_bits * kept / MEMORY > self.fastest / 2.0;
        let in_chain = if slow < CROWDED * self.fastest && is_our_doing { CROWDED * slow } else { 1.0 / mean };
        Spare { in_chain, alone: ALONE / mean }
    }

    fn kept(&self, memory: f64, now: Duration) -> f64 {
        (-now.saturating_sub(self.at).as_secs_f64() / memory).exp()
    }
}
