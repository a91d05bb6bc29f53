//! Policies by name.

use std::fmt;
use std::str::FromStr;

use riffle_dash::ByteSize;

use crate::copy_down::CopyDown;
use crate::edge_only::EdgeOnly;
use crate::lfu::Lfu;
use crate::none::KeepNothing;
use crate::partition::Partition;
use crate::probcache::ProbCache;
use crate::selective::Selective;
use crate::tinylfu::TinyLfu;
use crate::{Lru, Policy, Shares};

type Build = fn(&Settings) -> Box<dyn Policy>;

const POLICIES: &[(&str, Build)] = &[
    ("none", |_| Box::new(KeepNothing)),
    ("lru", |settings| Box::new(Lru::new(settings.capacity))),
    ("lfu", |settings| Box::new(Lfu::new(settings.capacity))),
    ("tinylfu", |settings| Box::new(TinyLfu::new(settings.capacity))),
    ("partition", |settings| Box::new(Partition::new(settings.capacity, &settings.shares))),
    ("probcache", |&Settings { capacity, .. }| Box::new(Selective(ProbCache { capacity }, Lru::new(capacity)))),
    ("lcd", |settings| Box::new(Selective(CopyDown::Leave, Lru::new(settings.capacity)))),
    ("mcd", |settings| Box::new(Selective(CopyDown::Move, Lru::new(settings.capacity)))),
    ("edge-only", |settings| Box::new(Selective(EdgeOnly, Lfu::new(settings.capacity)))),
];

/// What policies are built from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The most that the policy may hold.
    pub capacity: ByteSize,
    /// How `partition` divides the capacity.
    pub shares: Shares,
}

impl Settings {
    /// The defaults for a cache of this size.
    pub fn new(capacity: ByteSize) -> Self {
        Self { capacity, shares: Shares::default() }
    }
}

/// One of the built-in policies. The default is `lru`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PolicyKind(usize);

impl PolicyKind {
    /// Every built-in policy.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..POLICIES.len()).map(Self)
    }

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        POLICIES[self.0].0
    }

    /// What a cache with this policy can hold of `capacity`: nothing, if the policy is `none`.
    pub fn room_in(self, capacity: ByteSize) -> ByteSize {
        if self.name() == "none" { ByteSize(0) } else { capacity }
    }

    /// A new, empty instance.
    pub fn build(self, settings: &Settings) -> Box<dyn Policy> {
        POLICIES[self.0].1(settings)
    }
}

impl Default for PolicyKind {
    fn default() -> Self {
        "lru".parse().expect("lru is registered")
    }
}

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        Self::all().find(|kind| kind.name().eq_ignore_ascii_case(name.trim())).ok_or(UnknownPolicy(name.to_owned()))
    }
}

impl fmt::Debug for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A name that is not in the registry.
#[derive(Debug, thiserror::Error)]
#[error("unknown policy {0:?}; choose from {names}", names = PolicyKind::all().map(PolicyKind::name).collect::<Vec<_>>().join(", "))]
pub struct UnknownPolicy(String);
