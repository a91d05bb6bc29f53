//! What a response is to DASH.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::CONTENT_TYPE;
use riffle_dash::{Located, MediaKind, Part, SegmentIdentity, TitleId};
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
    /// Only a trusted request says what it is. That picks its bitrate class, and never its key or its lifetime.
    Claimed(SegmentIdentity),
}

/// A claim is dropped if the body is this many times larger or smaller than it implies.
const CLAIM_TOLERANCE: u64 = 16;

impl Role {
    pub(crate) fn of(located: &Located) -> Self {
        Self::Segment { identity: located.identity, live: located.live, expires: located.expires }
    }

    pub(crate) fn is_live_segment(&self) -> bool {
        matches!(self, Self::Segment { live: true, .. })
    }

    pub(crate) fn is_manifest(&self) -> bool {
        matches!(self, Self::Manifest { .. })
    }

    /// Whether the proxy itself reads the body, as it does a manifest's and that of a single file's index.
    pub(crate) fn is_read(&self) -> bool {
        self.is_manifest() || self.identity().is_some_and(|identity| identity.part == Part::Index)
    }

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

    /// The role, unless a successful response with these headers and this size belies it.
    pub(crate) fn checked_against(self, headers: &HeaderMap, size: Option<u64>) -> Self {
        // A manifest can name any path. It must not get somebody's account page, or an error page, cached as a segment.
        let content_type = riffle_net::fields::text(headers, CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
        let is_page = ["html", "json", "javascript"].iter().any(|kind| content_type.contains(kind));
        let is_belied = |segment: &SegmentIdentity| {
            is_page || content_type.starts_with("image/") && matches!(segment.kind, MediaKind::Video | MediaKind::Audio)
        };
        if self.identity().is_some_and(is_belied) {
            return Self::Plain;
        }
        let (Self::Claimed(claim), Some(size)) = (&self, size) else { return self };
        let duration = if claim.duration.is_zero() { Duration::from_secs(4) } else { claim.duration };
        let implied = claim.bitrate.bytes_in(duration.clamp(Duration::from_millis(200), Duration::from_secs(30))).0;
        let plausible = (implied / CLAIM_TOLERANCE..=implied.saturating_mul(CLAIM_TOLERANCE)).contains(&size);
        if plausible { self } else { Self::Plain }
    }
}
