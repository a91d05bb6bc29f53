//! What policies are built from.

use std::str::FromStr;
use std::time::Duration;

use riffle_dash::ByteSize;

use crate::planning::Tuning;
use crate::shares::Shares;
use crate::steady::Levers;

/// What policies are built from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The most that the policy may hold.
    pub capacity: ByteSize,
    /// How `partition` divides the capacity.
    pub shares: Shares,
    /// The settings of the policies that plan.
    pub tuning: Tuning,
    /// How the `sabr` policies make room.
    pub eviction: Eviction,
    /// The time to live under the `sabr` policies, or its first value if it adapts.
    pub ttl: Duration,
    /// The parts of `steady` that are on.
    pub levers: Levers,
}

impl Settings {
    /// The defaults for a cache of this size.
    pub fn new(capacity: ByteSize) -> Self {
        let (shares, tuning, eviction, levers) = Default::default();
        Self { capacity, shares, tuning, eviction, ttl: Duration::from_secs(300), levers }
    }
}

/// How the `sabr` policies make room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eviction {
    /// What was asked for longest ago goes when room is needed.
    #[default]
    Lru,
    /// An object goes once nobody has asked for it for the TTL.
    FixedTtl,
    /// Like `FixedTtl`, but an object's i-th hit multiplies its TTL by i + 1.
    AdaptiveTtl,
}

impl Eviction {
    const ALL: [Self; 3] = [Self::Lru, Self::FixedTtl, Self::AdaptiveTtl];

    /// The name that settings use for this kind of eviction.
    pub fn name(self) -> &'static str {
        ["lru", "ttl", "adaptive-ttl"][self as usize]
    }
}

impl FromStr for Eviction {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| format!("{text:?} is not lru, ttl or adaptive-ttl"))
    }
}
