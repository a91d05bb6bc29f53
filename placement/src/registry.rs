//! Policies by name.

use std::fmt;
use std::str::FromStr;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use riffle_dash::ByteSize;

use crate::copy_down::CopyDown;
use crate::edge_only::EdgeOnly;
use crate::layered::Method;
use crate::lfu::Lfu;
use crate::none::KeepNothing;
use crate::partition::Partition;
use crate::planned::Planned;
use crate::planning::{
    Central, Cooperation, Node, Objective, Planner, Predictive, RippleFinder, RippleSharing, Scheme, StreamCache,
    Tuning,
};
use crate::probcache::ProbCache;
use crate::probcache_ripple::ProbCacheRipple;
use crate::quotas::Quotas;
use crate::sabr::Replication;
use crate::selective::Selective;
use crate::steady::{Levers, Pacer, Steady};
use crate::tinylfu::TinyLfu;
use crate::{Eviction, Lru, Policy, Shares};

type Build = fn(&Settings) -> Box<dyn Policy>;
type Planning = Option<fn() -> Box<dyn Scheme>>;

type Entry = (&'static str, Build, Planning);

static ADDED: RwLock<Vec<PolicyKind>> = RwLock::new(Vec::new());

const PLANNED: Build = |settings| Box::new(Planned::new(settings));

const POLICIES: &[Entry] = &[
    ("none", |_| Box::new(KeepNothing), None),
    ("lru", |settings| Box::new(Lru::new(settings.capacity)), None),
    ("lfu", |settings| Box::new(Lfu::new(settings.capacity)), None),
    ("tinylfu", |settings| Box::new(TinyLfu::new(settings.capacity)), None),
    ("partition", |settings| Box::new(Partition::new(settings.capacity, &settings.shares)), None),
    ("probcache", |&Settings { capacity, .. }| Box::new(Selective(ProbCache { capacity }, Lru::new(capacity))), None),
    ("lcd", |settings| Box::new(Selective(CopyDown::Leave, Lru::new(settings.capacity))), None),
    ("mcd", |settings| Box::new(Selective(CopyDown::Move, Lru::new(settings.capacity))), None),
    ("edge-only", |settings| Box::new(Selective(EdgeOnly, Lfu::new(settings.capacity))), None),
    (
        "probcache-ripple",
        |settings| Box::new(Selective(ProbCacheRipple::new(settings), Lru::new(settings.capacity))),
        Some(|| Box::new(RippleSharing::default())),
    ),
    ("ripple-finder", PLANNED, Some(|| Box::new(RippleFinder::default()))),
    ("ripple-classic", PLANNED, Some(|| Box::new(Central::new(Objective::Reward)))),
    ("predictive-ripple", |settings| Box::new(Quotas::new(settings)), Some(|| Box::new(Predictive::default()))),
    ("streamcache", PLANNED, Some(|| Box::new(StreamCache::default()))),
    ("dascache", PLANNED, Some(|| Box::new(Central::new(Objective::OnPathDelay)))),
    ("dacplace", PLANNED, Some(|| Box::new(Central::new(Objective::OffPathDelay)))),
    ("ic", PLANNED, Some(|| Box::new(Cooperation::new(Method::Independent)))),
    ("lcc", PLANNED, Some(|| Box::new(Cooperation::new(Method::Cooperative)))),
    ("femtocaching", PLANNED, Some(|| Box::new(Cooperation::new(Method::Greedy)))),
    ("sabr-local", Eviction::build, None),
    ("sabr-global-fr", Eviction::build, None),
    ("sabr-global-nr", Eviction::build, None),
    ("sabr-quality", Eviction::build, None),
    ("steady", |settings| Box::new(Steady::new(settings)), None),
];

/// What policies are built from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The most that the policy may hold.
    pub capacity: ByteSize,
    /// How `partition` divides the capacity.
    pub shares: Shares,
    /// For the policies that plan.
    pub tuning: Tuning,
    /// How the `sabr` policies make room.
    pub eviction: Eviction,
    /// Their time to live, or its start if it adapts.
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

/// A policy that is built in, or that the program has [added](Self::add). The default is `lru`.
#[derive(Clone, Copy)]
pub struct PolicyKind(&'static Entry);

impl PolicyKind {
    /// Every policy, the built-in ones first.
    pub fn all() -> impl Iterator<Item = Self> {
        POLICIES.iter().map(Self).chain(ADDED.read().unwrap_or_else(PoisonError::into_inner).clone())
    }

    /// Makes a policy known by `name` to this process's proxies and scenarios. `None` if the name is taken.
    pub fn add(name: &'static str, build: fn(&Settings) -> Box<dyn Policy>) -> Option<Self> {
        let mut added = ADDED.write().unwrap_or_else(PoisonError::into_inner);
        let is_taken =
            POLICIES.iter().map(Self).chain(added.iter().copied()).any(|known| known.name().eq_ignore_ascii_case(name));
        (!is_taken).then(|| *added.push_mut(Self(Box::leak(Box::new((name, build, None))))))
    }

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        self.0.0
    }

    /// What a cache with this policy can hold of `capacity`: nothing, if the policy is `none`.
    pub fn room_in(self, capacity: ByteSize) -> ByteSize {
        if self.name() == "none" { ByteSize(0) } else { capacity }
    }

    /// A new, empty instance.
    pub fn build(self, settings: &Settings) -> Box<dyn Policy> {
        (self.0.1)(settings)
    }

    /// Whether it has a planner.
    pub fn plans(self) -> bool {
        self.0.2.is_some()
    }

    /// What it has a controller do with a miss, if it is one of SABR's.
    pub fn spread(self) -> Option<Replication> {
        match self.name() {
            "sabr-local" => Some(Replication::Local),
            "sabr-global-fr" => Some(Replication::FullReplication),
            "sabr-global-nr" => Some(Replication::NoReplication),
            "sabr-quality" => Some(Replication::ByQuality),
            _ => None,
        }
    }

    /// Whether a hit can make it [give an object up](Policy::hands_down).
    pub fn moves_copies(self) -> bool {
        self.name() == "mcd"
    }

    /// Whether it has a model to learn.
    pub fn learns(self) -> bool {
        self.name() == "predictive-ripple"
    }

    /// Whether it goes by [`Settings::shares`].
    pub fn takes_shares(self) -> bool {
        self.name() == "partition"
    }

    /// Whether it has a guide.
    pub fn guides(self) -> bool {
        self.name() == "steady"
    }

    /// The guide that goes with such an instance, if it has one.
    pub fn guide(self, settings: &Settings) -> Option<Pacer> {
        self.guides().then(|| Pacer::new(settings))
    }

    /// The planner that goes with such an instance, if it has one.
    pub fn planner(self, node: Node, settings: &Settings, now: Duration) -> Option<Planner> {
        Some(Planner::new(self.name(), self.0.2?(), node, settings.tuning.clone(), now))
    }
}

impl PartialEq for PolicyKind {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for PolicyKind {}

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
