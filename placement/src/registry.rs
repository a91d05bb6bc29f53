//! Policies by name.

use std::fmt;
use std::str::FromStr;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use riffle_dash::ByteSize;

use crate::layered::Method;
use crate::needs::Needs;
use crate::planning::{
    Central, Cooperation, Node, Objective, Planner, Predictive, RippleFinder, RippleSharing, Scheme, StreamCache,
};
use crate::policies::copy_down::CopyDown;
use crate::policies::edge_only::EdgeOnly;
use crate::policies::expiring;
use crate::policies::lfu::Lfu;
use crate::policies::lru::Lru;
use crate::policies::none::KeepNothing;
use crate::policies::partition::Partition;
use crate::policies::planned::Planned;
use crate::policies::probcache::ProbCache;
use crate::policies::probcache_ripple::ProbCacheRipple;
use crate::policies::quotas::Quotas;
use crate::policies::selective::Selective;
use crate::policies::steady::Steady;
use crate::policies::tinylfu::TinyLfu;
use crate::policy::Policy;
use crate::sabr::Replication;
use crate::settings::Settings;
use crate::steady::{Lever, Levers, Pacer};

type BuildPolicy = fn(&Settings) -> Box<dyn Policy>;
type BuildScheme = fn() -> Box<dyn Scheme>;

/// All that is declared of one policy.
struct Entry {
    name: &'static str,
    build: BuildPolicy,
    scheme: Option<BuildScheme>,
    needs: Needs,
}

static ADDED: RwLock<Vec<PolicyKind>> = RwLock::new(Vec::new());

const POLICIES: &[Entry] = &[
    Entry::new("none", |_| Box::new(KeepNothing)).needing(Needs { stores: false, ..Needs::PLAIN }),
    Entry::new("lru", |settings| Box::new(Lru::new(settings.capacity))),
    Entry::new("lfu", |settings| Box::new(Lfu::new(settings.capacity))),
    Entry::new("tinylfu", |settings| Box::new(TinyLfu::new(settings.capacity))),
    Entry::new("partition", |settings| Box::new(Partition::new(settings.capacity, &settings.shares)))
        .needing(Needs { takes_shares: true, ..Needs::PLAIN }),
    Entry::new("probcache", |&Settings { capacity, .. }| {
        Box::new(Selective(ProbCache { capacity }, Lru::new(capacity)))
    }),
    Entry::new("lcd", |settings| Box::new(Selective(CopyDown::Leave, Lru::new(settings.capacity)))),
    Entry::new("mcd", |settings| Box::new(Selective(CopyDown::Move, Lru::new(settings.capacity))))
        .needing(Needs { moves_copies: true, ..Needs::PLAIN }),
    Entry::new("edge-only", |settings| Box::new(Selective(EdgeOnly, Lfu::new(settings.capacity)))),
    Entry::new("probcache-ripple", |settings| {
        Box::new(Selective(ProbCacheRipple::new(settings), Lru::new(settings.capacity)))
    })
    .with_scheme(|| Box::new(RippleSharing::default())),
    Entry::planned("ripple-finder", || Box::new(RippleFinder::default())),
    Entry::planned("ripple-classic", || Box::new(Central::new(Objective::Reward))),
    Entry::new("predictive-ripple", |settings| Box::new(Quotas::new(settings)))
        .with_scheme(|| Box::new(Predictive::default()))
        .needing(Needs { learns: true, ..Needs::PLAIN }),
    Entry::planned("streamcache", || Box::new(StreamCache::default())),
    Entry::planned("dascache", || Box::new(Central::new(Objective::OnPathDelay))),
    Entry::planned("dacplace", || Box::new(Central::new(Objective::OffPathDelay))),
    Entry::planned("ic", || Box::new(Cooperation::new(Method::Independent))),
    Entry::planned("lcc", || Box::new(Cooperation::new(Method::Cooperative))),
    Entry::planned("femtocaching", || Box::new(Cooperation::new(Method::Greedy))),
    Entry::sabr("sabr-local", Replication::Local),
    Entry::sabr("sabr-global-fr", Replication::FullReplication),
    Entry::sabr("sabr-global-nr", Replication::NoReplication),
    Entry::sabr("sabr-quality", Replication::ByQuality),
    Entry::new("steady", |settings| Box::new(Steady::new(settings))).needing(Needs { paces: true, ..Needs::PLAIN }),
];

/// What runs where no policy is named: `steady` without its pacer, so that nothing is slowed, capped or fetched unasked.
static DEFAULT: Entry = Entry::new("steady", |settings| {
    let off: Vec<_> = settings.levers.off().chain([Lever::Pacing, Lever::Cmsd]).collect();
    Box::new(Steady::new(&Settings { levers: Levers::without(&off), ..settings.clone() }))
});

impl Entry {
    const fn new(name: &'static str, build: BuildPolicy) -> Self {
        Self { name, build, scheme: None, needs: Needs::PLAIN }
    }

    /// A policy that keeps the segments which its planner names.
    const fn planned(name: &'static str, scheme: BuildScheme) -> Self {
        Self::new(name, |settings| Box::new(Planned::new(settings))).with_scheme(scheme)
    }

    const fn sabr(name: &'static str, replication: Replication) -> Self {
        Self::new(name, expiring::build).needing(Needs { replication: Some(replication), ..Needs::PLAIN })
    }

    const fn with_scheme(self, scheme: BuildScheme) -> Self {
        Self { scheme: Some(scheme), ..self }
    }

    const fn needing(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }
}

/// A policy that is built in, or that the program has [added](Self::add).
///
/// The default is `steady` without its [pacer](Self::pacer). The name `steady` stands for the whole of it.
#[derive(Clone, Copy)]
pub struct PolicyKind(&'static Entry);

impl PolicyKind {
    /// Every policy, the built-in ones first.
    pub fn all() -> impl Iterator<Item = Self> {
        POLICIES.iter().map(Self).chain(ADDED.read().unwrap_or_else(PoisonError::into_inner).clone())
    }

    /// Makes a policy known by `name` to this process's proxies and scenarios. `None` if the name is taken.
    pub fn add(name: &'static str, build: fn(&Settings) -> Box<dyn Policy>) -> Option<Self> {
        Self::add_with(name, build, Needs::default())
    }

    /// Like [`Self::add`], for a policy that declares what it needs.
    pub fn add_with(name: &'static str, build: fn(&Settings) -> Box<dyn Policy>, needs: Needs) -> Option<Self> {
        let mut added = ADDED.write().unwrap_or_else(PoisonError::into_inner);
        if POLICIES.iter().map(Self).chain(added.iter().copied()).any(|known| known.name().eq_ignore_ascii_case(name)) {
            return None;
        }
        Some(*added.push_mut(Self(Box::leak(Box::new(Entry::new(name, build).needing(needs))))))
    }

    /// The policy's name on the command line.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// How much of `capacity` a cache with this policy can use: all of it, or nothing if the policy never stores.
    pub fn room_in(self, capacity: ByteSize) -> ByteSize {
        if self.0.needs.stores { capacity } else { ByteSize(0) }
    }

    /// Builds an empty instance of the policy.
    pub fn build(self, settings: &Settings) -> Box<dyn Policy> {
        (self.0.build)(settings)
    }

    /// Whether the policy has a planner.
    pub fn plans(self) -> bool {
        self.0.scheme.is_some()
    }

    /// Where a controller is to put the segments that clients miss, if the policy is one of SABR's.
    pub fn replication(self) -> Option<Replication> {
        self.0.needs.replication
    }

    /// Whether the policy cannot work without a controller, because it replicates between caches.
    pub fn needs_controller(self) -> bool {
        self.replication().is_some_and(|replication| replication != Replication::Local)
    }

    /// Whether a hit can make the policy [give an object up](Policy::hands_down). If not, it is never asked.
    pub fn moves_copies(self) -> bool {
        self.0.needs.moves_copies
    }

    /// Whether the policy's planner learns a model.
    pub fn learns(self) -> bool {
        self.0.needs.learns
    }

    /// Whether the policy reads [`Settings::shares`].
    pub fn takes_shares(self) -> bool {
        self.0.needs.takes_shares
    }

    /// Whether the policy has a pacer.
    pub fn paces(self) -> bool {
        self.0.needs.paces
    }

    /// Builds the pacer for one cache, if the policy has one.
    pub fn pacer(self, settings: &Settings) -> Option<Pacer> {
        self.paces().then(|| Pacer::new(settings.capacity, settings.levers))
    }

    /// Builds the planner for one cache, if the policy has one.
    pub fn planner(self, node: Node, settings: &Settings, now: Duration) -> Option<Planner> {
        Some(Planner::new(self.name(), self.0.scheme?(), node, settings.tuning.clone(), now))
    }

    /// The former name of [`Self::replication`].
    #[deprecated(note = "renamed to `replication`")]
    pub fn spread(self) -> Option<Replication> {
        self.replication()
    }

    /// The former name of [`Self::paces`].
    #[deprecated(note = "renamed to `paces`")]
    pub fn guides(self) -> bool {
        self.paces()
    }

    /// The former name of [`Self::pacer`].
    #[deprecated(note = "renamed to `pacer`")]
    pub fn guide(self, settings: &Settings) -> Option<Pacer> {
        self.pacer(settings)
    }
}

impl PartialEq for PolicyKind {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name() && self.paces() == other.paces()
    }
}

impl Eq for PolicyKind {}

impl Default for PolicyKind {
    fn default() -> Self {
        Self(&DEFAULT)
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
