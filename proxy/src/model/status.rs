//! What became of a request: for `Cache-Status` (RFC 9211), the metrics and the log.

use http::HeaderValue;
use riffle_dash::cache_status::PREFETCHED;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Hit,
    Stale,
    Revalidated,
    Collapsed,
    /// The first use of something that the proxy fetched for no client, whether it is stored or still arriving.
    Prefetched,
    Miss,
    /// Forwarded, and not for storing.
    Pass,
    /// The proxy's own error.
    Error,
}

/// Why a request went upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    UriMiss,
    VaryMiss,
    /// The stored body is lost.
    Miss,
    /// What is stored is neither used nor replaced: it cannot be read just now, or the request is for the time.
    Bypass,
    Stale,
    /// The client would not take the stored response.
    Request,
    Partial,
    Method,
}

/// This cache's entry in `Cache-Status`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheStatus {
    pub(crate) outcome: Outcome,
    pub(crate) forwarded: Option<Forward>,
    pub(crate) stored: bool,
    pub(crate) detail: Option<&'static str>,
}

/// The detail of a response that is over `max_object`.
pub(crate) const TOO_LARGE: &str = "too-large";

impl Outcome {
    pub(crate) const ALL: [Self; 8] = [
        Self::Hit,
        Self::Stale,
        Self::Revalidated,
        Self::Collapsed,
        Self::Prefetched,
        Self::Miss,
        Self::Pass,
        Self::Error,
    ];

    pub(crate) fn name(self) -> &'static str {
        ["hit", "stale", "revalidated", "collapsed", PREFETCHED, "miss", "pass", "error"][self as usize]
    }
}

impl CacheStatus {
    pub(crate) const HIT: Self = Self { outcome: Outcome::Hit, forwarded: None, stored: false, detail: None };

    pub(crate) fn stale(detail: &'static str) -> Self {
        Self { outcome: Outcome::Stale, detail: Some(detail), ..Self::HIT }
    }

    pub(crate) fn forwarded(outcome: Outcome, reason: Forward) -> Self {
        Self { outcome, forwarded: Some(reason), ..Self::HIT }
    }

    /// This hit, or this share in a fetch, as the first use of a prefetch.
    pub(crate) fn prefetched(self) -> Self {
        Self { outcome: Outcome::Prefetched, detail: Some(PREFETCHED), ..self }
    }

    pub(crate) fn entry(self, name: &str, ttl: i64) -> HeaderValue {
        let mut entry = Vec::with_capacity(name.len() + 64);
        self.write(name, ttl, &mut entry);
        HeaderValue::try_from(entry).expect("a proxy's name is checked, and the rest is ours")
    }

    pub(crate) fn write(self, name: &str, ttl: i64, out: &mut Vec<u8>) {
        let mut write = |texts: &[&str]| texts.iter().for_each(|text| out.extend_from_slice(text.as_bytes()));
        match self.forwarded {
            None => write(&[name, "; hit; ttl=", itoa::Buffer::new().format(ttl)]),
            Some(reason) => {
                let reasons = ["uri-miss", "vary-miss", "miss", "bypass", "stale", "request", "partial", "method"];
                write(&[name, "; fwd=", reasons[reason as usize]]);
            }
        }
        match self.outcome {
            Outcome::Revalidated => write(&["; fwd-status=304"]),
            Outcome::Collapsed => write(&["; collapsed"]),
            Outcome::Prefetched if self.forwarded.is_some() => write(&["; collapsed"]),
            _ if self.stored => write(&["; stored"]),
            _ => {}
        }
        self.detail.into_iter().for_each(|detail| write(&["; detail=", detail]));
    }
}
