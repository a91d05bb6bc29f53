//! What a proxy tells the one below it about a title: for itself and each cache above, what it has of every rung, and what
//! its link upward has to spare.

use riffle_dash::Rung;

use crate::planning::SegmentKey;

/// Further caches are merged into the last of these.
pub(super) const MAX_HOPS: usize = 8;
pub(super) const MAX_RUNGS: usize = 32;
pub(crate) const PROBES: u64 = 64;

/// What the caches on the way to an origin hold of one title, and what their uplinks have to spare.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheDigest {
    /// One for each cache, the nearest first.
    pub(super) hops: Vec<Hop>,
    /// The title's share of the viewings.
    pub(super) share: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Hop {
    /// What the cache's uplink has to spare, in bit/s.
    pub(super) spare: f64,
    /// What the cache holds of each rung, from the lowest up.
    pub(super) rungs: Vec<Residency>,
}

/// What one cache has of one rung: a bit for each of up to 64 segments, spread evenly over the title.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Residency {
    pub(crate) held: u64,
    /// The segments that the cache would keep, if their viewers went over to this rung.
    pub(crate) welcome: u64,
}

impl Residency {
    /// The segment that a bit stands for.
    pub(crate) fn probe(rung: &Rung, bit: u64) -> Option<SegmentKey> {
        let (first, probes) = (SegmentKey::of(&rung.first)?, rung.count.min(PROBES));
        (bit < probes).then(|| SegmentKey {
            number: first.number.saturating_add(bit.saturating_mul(rung.count) / probes),
            ..first
        })
    }

    /// The bits for the segments from `index` on, of `count`. The last one is always among them.
    pub(super) fn bits_from(index: u64, count: u64) -> u64 {
        let (count, probes) = (count.max(1), count.clamp(1, PROBES));
        let first = index.min(count - 1).saturating_mul(probes) / count;
        u64::MAX >> (PROBES - probes) >> first << first
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self { held: self.held | other.held, welcome: self.welcome | other.welcome }
    }
}

impl CacheDigest {
    /// The response header that carries it.
    pub const HEADER: &str = "riffle-outlook";

    /// Merges the hops beyond [`MAX_HOPS`] into the last one.
    pub(super) fn new(mut hops: Vec<Hop>, share: Option<f64>) -> Self {
        for further in hops.split_off(hops.len().min(MAX_HOPS)) {
            let last = &mut hops[MAX_HOPS - 1];
            last.spare = last.spare.min(further.spare);
            last.rungs.iter_mut().zip(further.rungs).for_each(|(own, other)| *own = own.with(other));
        }
        Self { hops, share }
    }

    /// The value of [`Self::HEADER`]: the version and the share, then for each hop its spare kbit/s and each rung's bits in hexadecimal.
    pub fn to_header(&self) -> String {
        let hop = |Hop { spare, rungs }: &Hop| {
            let rungs = rungs.iter().map(|Residency { held, welcome }| format!(" {held:x}/{welcome:x}"));
            format!(", {}{}", (spare / 1000.0) as u32, rungs.collect::<String>())
        };
        let share = self.share.map(|share| format!(" {share:.3e}")).unwrap_or_default();
        format!("v=1{share}{}", self.hops.iter().map(hop).collect::<String>())
    }

    /// Reads the value of [`Self::HEADER`].
    pub fn from_header(value: &str) -> Option<Self> {
        let residency = |word: &str| {
            let (held, welcome) = word.split_once('/')?;
            Some(Residency {
                held: u64::from_str_radix(held, 16).ok()?,
                welcome: u64::from_str_radix(welcome, 16).ok()?,
            })
        };
        let hop = |text: &str| {
            let mut words = text.split_whitespace();
            let spare = 1000.0 * f64::from(words.next()?.parse::<u32>().ok()?);
            Some(Hop { spare, rungs: words.take(MAX_RUNGS).map(residency).collect::<Option<_>>()? })
        };
        let (share, hops) = value.strip_prefix("v=1")?.split_once(',')?;
        let share = if share.is_empty() {
            None
        } else {
            Some(share.strip_prefix(' ')?.parse().ok().filter(|share| (0.0..=1.0).contains(share))?)
        };
        Some(Self { hops: hops.split(',').take(MAX_HOPS).map(hop).collect::<Option<_>>()?, share })
    }
}
