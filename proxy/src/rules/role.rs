use std::time::{Duration, SystemTime};

use riffle_dash::{SegmentIdentity, TitleId};
use serde::{Deserialize, Serialize};

/// What a response is to DASH. This is part of the disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Plain,
    /// `update_period` is that of a live manifest.
    Manifest {
        title: TitleId,
        update_period: Option<Duration>,
    },
    /// A manifest that passed through names it.
    Segment {
        identity: SegmentIdentity,
        live: bool,
        expires: Option<SystemTime>,
    },
    /// Only the request says what it is. That picks its bitrate class, and never its key or its lifetime.
    Claimed(SegmentIdentity),
}

/// A claim is dropped if the body is this many times larger or smaller than it implies.
const CLAIM_TOLERANCE: u64 = 16;

impl Role {
    pub(crate) fn identity(&self) -> Option<&SegmentIdentity> {
        match self {
            Self::Segment { identity, .. } | Self::Claimed(identity) => Some(identity),
            Self::Plain | Self::Manifest { .. } => None,
        }
    }

    pub(crate) fn is_known_segment(&self) -> bool {
        matches!(self, Self::Segment { .. })
    }

    pub(crate) fn update_period(&self) -> Option<Duration> {
        if let Self::Manifest { update_period, .. } = self { *update_period } else { None }
    }

    /// The role, unless it is a claim that a body of `size` belies.
    pub(crate) fn checked_against(self, size: u64) -> Self {
        let Self::Claimed(claim) = &self else { return self };
        let duration = if claim.duration.is_zero() { Duration::from_secs(4) } else { claim.duration };
        let implied = claim.bitrate.bytes_in(duration.clamp(Duration::from_millis(200), Duration::from_secs(30))).0;
        let plausible = (implied / CLAIM_TOLERANCE..=implied.saturating_mul(CLAIM_TOLERANCE)).contains(&size);
        if plausible { self } else { Self::Plain }
    }
}
