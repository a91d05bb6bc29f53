//! Cache policies that decide what to keep, without I/O.
//!
//! A [`Policy`] never touches bytes. It hears of every request, and is offered each object that a miss brings in.

mod copy_down;
mod counts;
mod edge_only;
mod expiring;
mod frequencies;
pub mod layered;
mod lfu;
mod lru;
mod none;
mod partition;
mod planned;
pub mod planning;
mod probcache;
mod probcache_ripple;
mod quotas;
mod registry;
pub mod sabr;
mod selective;
mod shares;
pub mod solver;
pub mod steady;
mod tinylfu;

pub use expiring::Eviction;
pub use lru::Lru;
use rand::Rng;
pub use registry::{PolicyKind, Settings, UnknownPolicy};
use riffle_dash::{ByteSize, Hops, Rung, SegmentIdentity, TitleId};
pub use shares::{Shares, SharesError};
use std::time::Duration;

/// Decides what one cache holds. The objects that it has admitted and not given up never exceed its capacity.
pub trait Policy: Send {
    /// A request arrived, whether the object is held or not. `segment` is what the object is, if that is known.
    fn on_request(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>, context: &mut Context<'_>);

    /// Offers an object that is not held. If it is admitted, the policy counts it as held from now on.
    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission;

    /// Whether an object that has just served a hit along `path` is to be removed, as the cache below now keeps it.
    /// A proxy asks this only of `mcd`.
    fn hands_down(&self, _path: Path) -> bool {
        false
    }

    /// Takes in a part of its planner's plan.
    fn obey(&mut self, _order: &planning::Order) {}

    /// What it has of each of a title's rungs, if it has a [`steady::Pacer`] to tell.
    fn presence(&self, _rungs: &[Rung]) -> Vec<steady::Residency> {
        Vec::new()
    }

    /// From now on, its counts of a title's requests are to be multiplied by `weight`.
    fn weigh(&mut self, _title: TitleId, _weight: f64) {}

    /// Gives up the object that it values least, because the cache is short of memory.
    fn evict(&mut self) -> Option<ObjectId>;

    /// Gives up an object whose time is over, if there is one.
    fn expire(&mut self, _now: Duration) -> Option<ObjectId> {
        None
    }

    /// The cache dropped an object for reasons of its own. An id that is not held is ignored.
    fn remove(&mut self, id: ObjectId);

    /// The total size of what is held.
    fn used(&self) -> ByteSize;
}

/// The cache's name for an object. It stays the same when the object is evicted and fetched again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u64);

/// Something that a cache could keep.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Object {
    /// Its name.
    pub id: ObjectId,
    /// The capacity that it takes.
    pub size: ByteSize,
    /// What it is, unless it is plain HTTP.
    pub segment: Option<SegmentIdentity>,
    /// Whether it is a segment of a live stream.
    pub live: bool,
}

impl Object {
    /// Describes an object.
    pub fn new(id: ObjectId, size: ByteSize, segment: Option<SegmentIdentity>) -> Self {
        Self { id, size, segment, live: false }
    }
}

/// A policy's answer to an offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Keep the object, after deleting these.
    Keep {
        /// The objects that make room.
        evict: Vec<ObjectId>,
    },
    /// Do not keep it. Nothing else changes.
    Decline,
}

/// Time and chance come from the caller, so that a simulation can repeat a run.
#[non_exhaustive]
pub struct Context<'a> {
    /// The time since the cache started.
    pub now: Duration,
    /// The only source of randomness that a policy may use.
    pub rng: &'a mut dyn Rng,
    /// The way that an offered object is taking; `None` if no request brought it, as when a store is reopened.
    pub path: Option<Path>,
}

impl<'a> Context<'a> {
    /// The context of one call.
    pub fn new(now: Duration, rng: &'a mut dyn Rng) -> Self {
        Self { now, rng, path: None }
    }
}

/// A cache's place on the way of one response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Path {
    /// The caches between this one and the client.
    pub below: Hops,
    /// The caches between this one and whoever answered.
    pub above: Hops,
    /// The place of the response's origin among the cache's.
    pub origin: usize,
    /// Whether the cache is fetching it of its own accord, and for no client.
    pub unasked: bool,
}

impl Path {
    /// Describes a place on the way from the first origin.
    pub fn new(below: Hops, above: Hops) -> Self {
        Self { below, above, origin: 0, unasked: false }
    }
}
