//! The interface between a cache and its policy.

use std::time::Duration;

use rand::Rng;
use riffle_dash::{ByteSize, Hops, Rung, SegmentIdentity, TitleId};

use crate::planning::Order;
use crate::steady::Residency;

/// Decides what one cache holds. The objects that it has admitted and not given up never exceed its capacity.
pub trait Policy: Send {
    /// A request arrived, whether the object is held or not. `segment` is what the object is, if that is known.
    fn on_request(&mut self, id: ObjectId, segment: Option<&SegmentIdentity>, context: &mut Context<'_>);

    /// Offers an object that is not held. If it is admitted, the policy counts it as held from now on.
    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission;

    /// Whether an object that has just served a hit along `path` is to be removed, as the cache below now keeps it.
    /// This is asked only if there is a cache below, and not at all of a policy whose [`Needs`](crate::Needs) say so.
    fn hands_down(&self, _path: Path) -> bool {
        false
    }

    /// Applies one order from the policy's planner.
    fn obey(&mut self, _order: &Order) {}

    /// The [`Residency`] of each of a title's rungs, for a policy that has a [`Pacer`](crate::steady::Pacer).
    fn presence(&self, _rungs: &[Rung]) -> Vec<Residency> {
        Vec::new()
    }

    /// Sets the factor by which the policy multiplies its counts of a title's requests from now on.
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
    /// The cache's id for the object.
    pub id: ObjectId,
    /// The capacity that the object takes.
    pub size: ByteSize,
    /// The segment that the object is; `None` for plain HTTP.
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
    /// The index of the response's origin among the cache's origins.
    pub origin: usize,
    /// Whether the cache fetches the object of its own accord, as in a prefetch, and for no client.
    pub unasked: bool,
}

impl Path {
    /// Describes a place on the way from the first origin.
    pub fn new(below: Hops, above: Hops) -> Self {
        Self { below, above, origin: 0, unasked: false }
    }
}
