//! What a planner has decided for its node.

use riffle_dash::Bitrate;
use serde::{Deserialize, Serialize};

use super::key::{Class, Map, NodeId, SegmentKey};

/// One small change to a policy. A plan comes as many of these, so that serving never waits for a whole one.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Order {
    /// Keep this segment when it comes.
    Keep(SegmentKey),
    /// This segment is no longer in the plan.
    Release(SegmentKey),
    /// This node's ripple bitrate on the path from an edge to an origin; `None` if not even the lowest arrives in time.
    #[allow(missing_docs)]
    Ripple { edge: NodeId, origin: usize, class: Option<Class> },
    /// The room for one class of an origin's segments.
    #[allow(missing_docs)]
    Quota { origin: usize, class: Class, bytes: u64 },
}

/// A node's part of a placement.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The segments to keep, the most valuable first.
    pub segments: Vec<Planned>,
    /// The bytes for each bitrate, in a plan that names no segments.
    #[serde(skip)]
    pub quotas: Vec<(Bitrate, u64)>,
    /// Which solver made the plan, and which constraints it kept.
    pub solver: Option<String>,
    /// Whether the peers that the plan names hold the segments themselves. If not, they may know where to ask next.
    #[serde(skip)]
    pub is_direct: bool,
    /// For each rung, ranges of numbers that a neighbour has or can find.
    #[serde(with = "as_pairs")]
    redirects: Map<SegmentKey, Vec<(u64, u64, NodeId)>>,
}

/// A segment, and the room that it is expected to take.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Planned(pub SegmentKey, pub u64);

impl Plan {
    /// The neighbours to ask for a segment before going upstream, the best first.
    pub fn peers_for(&self, key: SegmentKey) -> impl Iterator<Item = NodeId> {
        let ranges = self.redirects.get(&key.rung()).into_iter().flatten();
        ranges.filter(move |(first, last, _)| (*first..=*last).contains(&key.number)).map(|(.., peer)| *peer)
    }

    /// The bytes that the plan gives to each bitrate, from the lowest up.
    pub fn by_bitrate(&self) -> Vec<(Bitrate, u64)> {
        let mut bytes = std::collections::BTreeMap::<_, u64>::new();
        for (bitrate, size) in
            self.segments.iter().map(|Planned(key, size)| (key.bitrate, *size)).chain(self.quotas.iter().copied())
        {
            let sum = bytes.entry(bitrate).or_default();
            *sum = sum.saturating_add(size);
        }
        bytes.into_iter().collect()
    }

    pub(super) fn keeping(segments: Vec<Planned>) -> Self {
        Self { segments, ..Self::default() }
    }

    pub(super) fn redirects_as(&self, other: &Self) -> bool {
        self.redirects == other.redirects
    }

    /// Names `peer` as the neighbour to ask for the segments from `first` to the number `last`.
    pub(super) fn redirect(&mut self, first: SegmentKey, last: u64, peer: NodeId) {
        let ranges = self.redirects.entry(first.rung()).or_default();
        match ranges.last_mut() {
            Some((_, end, same)) if *same == peer && end.checked_add(1) == Some(first.number) => *end = last,
            _ => ranges.push((first.number, last, peer)),
        }
    }
}

/// The keys of a JSON object can only be text.
mod as_pairs {
    use std::hash::Hash;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Map;

    pub(super) fn serialize<K: Serialize, V: Serialize, S: Serializer>(
        map: &Map<K, V>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(map)
    }

    pub(super) fn deserialize<'de, K, V, D>(deserializer: D) -> Result<Map<K, V>, D::Error>
    where
        K: Deserialize<'de> + Eq + Hash,
        V: Deserialize<'de>,
        D: Deserializer<'de>,
    {
        Ok(Vec::deserialize(deserializer)?.into_iter().collect())
    }
}
