//! How proxies tell each other what lies between them and the two ends of a path.

use crate::ByteSize;
use crate::fields::Fields;

const MAX_CACHES: u64 = 255;
/// The largest integer of a structured field.
const MAX_CAPACITY: u64 = 999_999_999_999_999;

/// The caches that a request, or a response, has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hops {
    /// The number of caches passed.
    pub caches: u32,
    /// The sum of their capacities.
    pub capacity: ByteSize,
    /// The node id of the first proxy on the way that runs a planner.
    pub edge: Option<u64>,
}

impl Hops {
    /// The name of the header, in requests and responses alike.
    pub const HEADER: &str = "riffle-hops";

    /// These hops and one more proxy. A proxy without capacity is no cache, and does not count.
    #[inline]
    pub fn through(self, capacity: ByteSize) -> Self {
        Self {
            caches: self.caches + u32::from(capacity.0 > 0),
            capacity: ByteSize(self.capacity.0.saturating_add(capacity.0).min(MAX_CAPACITY)),
            edge: self.edge,
        }
    }

    /// The value of [`Self::HEADER`]: a structured-field dictionary.
    pub fn to_header(self) -> String {
        let edge = self.edge.map(|id| format!(", edge=\"{id:016x}\"")).unwrap_or_default();
        format!("v=1, caches={}, bytes={}{edge}", self.caches, self.capacity.0)
    }

    /// Reads the value of [`Self::HEADER`].
    pub fn from_header(value: &str) -> Option<Self> {
        let fields = Fields::parse(value).filter(|fields| fields.number("v") == Some(1))?;
        Some(Self {
            caches: fields.number("caches")?.min(MAX_CACHES) as u32,
            capacity: ByteSize(fields.number("bytes")?),
            edge: fields.text("edge").and_then(|id| u64::from_str_radix(id, 16).ok()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_caches_only_and_survives_its_header() {
        let hops = [100, 0, 1 << 50]
            .map(ByteSize)
            .into_iter()
            .fold(Hops { edge: Some(u64::MAX), ..Hops::default() }, Hops::through);
        assert_eq!((hops.caches, Hops::from_header(&hops.to_header())), (2, Some(hops)));
        assert_eq!(Hops::from_header("v=1, caches=99999999999, bytes=0").unwrap().caches, 255);
        assert!(
            ["", "v=2, caches=1, bytes=1", "v=1, caches=-1, bytes=1"].iter().all(|v| Hops::from_header(v).is_none())
        );
    }
}
