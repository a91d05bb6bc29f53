//! A response without its body, in the form in which it is stored and shared. `rules` has the decisions about it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, StatusCode};
use riffle_dash::ByteRange;
use riffle_net::fields;
use serde::{Deserialize, Serialize};

use super::prefetch::Prefetch;
use super::role::Role;

/// What a head takes without its headers. It is fixed, so that a full cache folder fits its capacity in every release.
const BASE_WEIGHT: usize = 280;
/// What a header takes in a map, beyond its text.
const HEADER_OVERHEAD: usize = 160;

#[derive(Clone, Debug)]
pub(crate) struct Head {
    /// 200 for a slice too: the headers describe the whole resource.
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) variant: Variant,
    pub(crate) slice: Option<Slice>,
    pub(crate) role: Role,
    pub(crate) freshness: Freshness,
    /// When the upstream was last asked for it, by our clock. Unlike its age, this does not count a parent's time.
    pub(crate) checked: SystemTime,
    pub(crate) notes: Notes,
    /// Set if the proxy fetched it for no client. The disk format does not keep this.
    pub(crate) prefetch: Option<Arc<Prefetch>>,
}

/// What the proxy has done to a response or found out about it. This is part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    /// The body is not the origin's.
    pub(crate) rewritten: bool,
    /// The origin's `ETag` was strong.
    pub(crate) weakened: bool,
    /// The lifetime of a file that may be unfinished.
    pub(crate) recheck_after: Option<Duration>,
    /// The [`encoding`](riffle_dash::Located::encoding) that its manifest gave when it was fetched.
    pub(crate) encoding: Option<u64>,
    /// When the files that a manifest names last replaced others under the same names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) replaced_at: Option<SystemTime>,
}

/// The part of a resource that a body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slice {
    /// The range that was asked for, which may run past the end.
    pub(crate) range: ByteRange,
    pub(crate) total: u64,
}

/// How old a response is, and for how long it may be used.
#[derive(Clone, Debug)]
pub(crate) struct Freshness {
    /// When its age was zero, by our clock.
    pub(crate) born: SystemTime,
    pub(crate) lifetime: Duration,
    /// Whether the origin gave the lifetime.
    pub(crate) is_stated: bool,
    /// `None` if it may never be served stale.
    pub(crate) leeway: Option<Leeway>,
    /// Segments do not change, so players that say `no-cache` are not sent to the origin for them.
    pub(crate) immutable: bool,
}

/// How long after its lifetime a response may be served, in each case.
#[derive(Clone, Debug)]
pub(crate) struct Leeway {
    pub(crate) while_revalidating: Duration,
    pub(crate) if_unreachable: Duration,
    pub(crate) if_server_error: Duration,
}

/// What `Vary` names, and what else the response depends on, as the request that got it had them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Variant(pub(crate) Vec<(HeaderName, Option<Vec<u8>>)>);

impl Head {
    pub(crate) fn range(&self) -> Option<ByteRange> {
        self.slice.map(|slice| slice.range)
    }

    /// What `Content-Length` says, which for a slice is the size of the whole resource.
    pub(crate) fn declared_size(&self) -> Option<u64> {
        fields::text(&self.headers, CONTENT_LENGTH)?.parse().ok()
    }

    /// How long the caches below may keep a live manifest; `None` for any other response.
    pub(crate) fn live_lifetime(&self) -> Option<Duration> {
        let period = self.role.update_period()?;
        // The header has whole seconds. Rounding down to none would stop every cache below.
        Some(Duration::from_secs(self.freshness.lifetime.as_secs_f64().ceil() as u64).min(period))
    }

    /// Roughly the memory that it takes.
    pub(crate) fn weight(&self) -> u64 {
        let headers = self.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let variant =
            self.variant.0.iter().map(|(name, value)| name.as_str().len() + value.as_ref().map_or(0, Vec::len));
        (BASE_WEIGHT + headers.chain(variant).map(|text| text + HEADER_OVERHEAD).sum::<usize>()) as u64
    }
}

impl Slice {
    /// The offset after the last byte held.
    pub(crate) fn end(self) -> u64 {
        self.range.end().min(self.total)
    }
}
