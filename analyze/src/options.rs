//! What an analysis is asked.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use riffle_dash::ByteSize;
use riffle_placement::PolicyKind;

use crate::key::Ignored;
use crate::log::{Format, Mapping};

const BELADY: &str = "belady";
/// These decide by a cache's place among others. Alone, they would only repeat `lru` or `lfu`.
const FOR_CHAINS: [&str; 4] = ["probcache", "lcd", "mcd", "edge-only"];

/// What to replay, and how to read the logs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Each policy is replayed at each capacity.
    pub policies: Vec<Policy>,
    /// The sizes of the cache.
    pub capacities: Vec<Capacity>,
    /// The format of all the logs; `None` to tell it from their lines.
    pub format: Option<Format>,
    /// The names of columns that are not known.
    pub fields: Vec<Mapping>,
    /// What does not split the cache key.
    pub ignored: Ignored,
    /// Manifests that say what the URLs are.
    pub manifests: Vec<ManifestSource>,
    /// The requests of this first stretch of time fill the cache, but are not counted.
    pub warm_up: Duration,
    /// The run to take from a `segments.csv`; `None` for the first.
    pub run: Option<u64>,
}

/// A policy that can be replayed on the log of one cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// One that a proxy can run.
    Real(PolicyKind),
    /// Keeps what is asked for soonest, which takes knowing the future.
    Belady,
}

/// The size of a cache.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Capacity {
    /// So many bytes.
    Size(ByteSize),
    /// This percentage of the bytes of all the distinct objects in the logs.
    Percent(f64),
}

/// A manifest or a folder of them, written `PATH` or `PATH=URL`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ManifestSource {
    pub(crate) path: PathBuf,
    /// Where the file or folder is served; `None` to work that out from the logs.
    pub(crate) url: Option<String>,
}

impl Policy {
    /// The policy's name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Real(kind) => kind.name(),
            Self::Belady => BELADY,
        }
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        if name.trim().eq_ignore_ascii_case(BELADY) {
            return Ok(Self::Belady);
        }
        let cause = match name.parse::<PolicyKind>().map(|kind| (kind, lacking(kind))) {
            Ok((kind, None)) => return Ok(Self::Real(kind)),
            Ok((kind, Some(what))) => {
                format!("{} needs {what}, which a log does not have (riffle lab runs it)", kind.name())
            }
            Err(_) => format!("unknown policy {name:?}"),
        };
        let usable: Vec<_> = PolicyKind::all().filter(|kind| lacking(*kind).is_none()).map(PolicyKind::name).collect();
        Err(format!("{cause}; choose from {}, {BELADY}", usable.join(", ")))
    }
}

/// What a policy needs beyond the requests of one cache.
fn lacking(kind: PolicyKind) -> Option<&'static str> {
    let needs = [
        (kind.plans(), "a planner and its neighbours"),
        (kind.replication().is_some(), "a controller"),
        (FOR_CHAINS.contains(&kind.name()), "a chain of caches"),
    ];
    needs.into_iter().find_map(|(is_needed, what)| is_needed.then_some(what))
}

impl Capacity {
    pub(crate) fn in_bytes(self, distinct_bytes: u64) -> u64 {
        // Policies add sizes to their capacity, which must not overflow.
        const MAX: u64 = 1 << 62;
        match self {
            Self::Size(size) => size.0.min(MAX),
            Self::Percent(percent) => ((distinct_bytes as f64 * percent / 100.0).round() as u64).min(MAX),
        }
    }
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(percent) = text.trim().strip_suffix('%') else {
            return text.parse().map(Self::Size).map_err(|error| format!("{error}, or a percentage such as 5%"));
        };
        let percent = percent.trim().parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
        percent.map(Self::Percent).ok_or_else(|| format!("{text:?} is not a percentage from 0% to 100%"))
    }
}

impl FromStr for ManifestSource {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_url = |text: &str| text.starts_with("http://") || text.starts_with("https://");
        if is_url(text) {
            return Err("nothing is fetched: save the manifest, and give it as FILE=URL");
        }
        Ok(match text.split_once('=').filter(|(_, url)| url.starts_with('/') || is_url(url)) {
            Some((path, url)) => Self { path: path.into(), url: Some(url.to_owned()) },
            None => Self { path: text.into(), url: None },
        })
    }
}
