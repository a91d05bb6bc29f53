//! Reading `Cache-Status` (RFC 9211).

use sfv::{List, ListEntry, Parser};

use crate::fields::text_of;

/// The `detail` of a cache's entry, and the outcome, at the first use of something that the cache fetched unasked.
pub const PREFETCHED: &str = "prefetched";

/// Where the bytes of a response came from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The cache with this name held them.
    Hit(String),
    /// The cache with this name shared a fetch that another request had started.
    Collapsed(String),
    /// The origin sent them to the cache with this name ahead of any request, and this is their first use.
    Prefetched(String),
    /// The origin sent them for this request.
    Origin,
}

impl Source {
    /// Reads a response's headers through `header`, which joins a field's lines and gives an empty text for none.
    /// Without `Cache-Status`, the older headers of nginx, Varnish, Squid and CDNs show a hit in a cache named `cache`.
    pub fn of_headers(header: impl Fn(&'static str) -> String) -> Self {
        let status = header("cache-status");
        if !status.is_empty() {
            return Self::of(&status);
        }
        let said = ["x-cache", "x-cache-status", "cf-cache-status"].map(&header).concat().to_ascii_uppercase();
        let hit = match said.is_empty() {
            true => header("x-varnish").contains(' ') || header("age").parse().is_ok_and(|age: u64| age > 0),
            false => said.contains("HIT"),
        };
        if hit { Self::Hit("cache".to_owned()) } else { Self::Origin }
    }

    /// Reads the header's lines, joined by commas. Entries before the last hit describe the request that filled that
    /// cache, so the list is read from the client's end. A malformed header says nothing. The first use of a
    /// prefetch is put down to whoever answered that prefetch.
    fn of(header: &str) -> Self {
        let list: List = Parser::new(header).parse().unwrap_or_default();
        let answered = |entry: &ListEntry| {
            let ListEntry::Item(item) = entry else { return None };
            let name = text_of(&item.bare_item)?.to_owned();
            let flag = |key: &str| item.params.get(key).and_then(|value| value.as_boolean()) == Some(true);
            let status = item.params.get("fwd-status").and_then(|value| value.as_integer()).map(i64::from);
            if item.params.get("detail").and_then(text_of) == Some(PREFETCHED) {
                return Some(Self::Prefetched(name));
            }
            if flag("hit") || status == Some(304) {
                return Some(Self::Hit(name));
            }
            flag("collapsed").then_some(Self::Collapsed(name))
        };
        let sources = || list.iter().rev().filter_map(answered);
        let spared_the_origin = sources().find(|source| !matches!(source, Self::Prefetched(_)));
        spared_the_origin.or_else(|| sources().next()).unwrap_or(Self::Origin)
    }

    /// The name of the cache, or `origin`.
    pub fn name(&self) -> &str {
        match self {
            Self::Hit(name) | Self::Collapsed(name) | Self::Prefetched(name) => name,
            Self::Origin => "origin",
        }
    }

    /// `hit`, `collapsed`, `prefetched` or `miss`.
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Hit(_) => "hit",
            Self::Collapsed(_) => "collapsed",
            Self::Prefetched(_) => PREFETCHED,
            Self::Origin => "miss",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_caches_have_other_headers() {
        let cases = [
            ("x-cache", "MISS, Hit from x", true),
            ("x-cache-status", "MISS", false),
            ("x-varnish", "7 5", true),
            ("age", "0", false),
            ("age", "9", true),
        ];
        for (name, value, hit) in cases {
            assert_eq!(
                Source::of_headers(|asked| if asked == name { value.to_owned() } else { String::new() })
                    != Source::Origin,
                hit,
                "{name}"
            );
        }
    }

    #[test]
    fn finds_the_cache_that_answered() {
        let hit = |name: &str| Source::Hit(name.to_owned());
        let prefetched = |name: &str| Source::Prefetched(name.to_owned());
        let cases = [
            ("", Source::Origin),
            ("core; fwd=uri-miss; stored, edge; fwd=uri-miss", Source::Origin),
            ("core; hit; ttl=5, edge; fwd=uri-miss; collapsed=?0", hit("core")),
            ("core; hit, \"edge 1\"; hit", hit("edge 1")),
            ("edge; fwd=stale; fwd-status=304", hit("edge")),
            ("core; fwd=uri-miss, edge; fwd=uri-miss; collapsed", Source::Collapsed("edge".to_owned())),
            ("core; fwd=uri-miss, edge; hit; detail=prefetched", prefetched("edge")),
            ("edge; fwd=uri-miss; collapsed; detail=prefetched", prefetched("edge")),
            ("core; hit; detail=prefetched, edge; fwd=uri-miss", prefetched("core")),
            ("core; hit; detail=prefetched, edge; hit; detail=prefetched", prefetched("edge")),
            ("core; hit, edge; hit; detail=prefetched", hit("core")),
            ("edge; hit=?0", Source::Origin),
            ("HIT from edge", Source::Origin),
        ];
        for (header, expected) in cases {
            assert_eq!(Source::of(header), expected, "{header}");
        }
    }
}
