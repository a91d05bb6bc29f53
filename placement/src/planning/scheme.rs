//! The part of a planner that is its policy's own.

use std::collections::BTreeMap;

use super::message::{Body, Route};
use super::statistics::Statistics;
use super::{Library, Model, Node, NodeId, Offline, Order, Plan, Request, Tuning};

/// What has not been said again for this many rounds is forgotten.
pub(super) const LIFETIME_IN_ROUNDS: f64 = 2.5;
/// A node keeps the words of this many others.
const MAX_SPEAKERS: usize = 4096;

pub(crate) trait Scheme: Send {
    /// When its beats come, as parts of a round. The early ones let an answer follow a question closely.
    fn beats(&self) -> &'static [f64] {
        &[0.0, 0.05, 0.1, 0.5]
    }

    /// Whether its statistics count the requests that other planners pass on, and not only its own viewers'.
    fn counts_passed_requests(&self) -> bool {
        false
    }

    fn on_request(&mut self, _request: &Request) {}

    /// What it has to say, with the origin of each. `beat` is a place in [`Self::beats`].
    fn beat(&mut self, _at: &Situation<'_>, _beat: usize, _library: &dyn Library) -> Vec<(usize, Body)> {
        Vec::new()
    }

    /// The same for what it has to say to peers, or to itself.
    fn calls(&mut self, _at: &Situation<'_>, _beat: usize, _library: &dyn Library) -> Vec<(NodeId, Body)> {
        Vec::new()
    }

    /// Whether it has anything to do with the planners upstream.
    fn climbs(&self) -> bool {
        true
    }

    /// A message has come from below, or from this node itself. Tells whether it goes on up.
    fn relay(&mut self, at: &Situation<'_>, origin: usize, body: &mut Body) -> bool;

    /// One of its messages is back. It may send another at once.
    fn on_answer(&mut self, _at: &Situation<'_>, _origin: usize, _body: Body) -> Option<Body> {
        None
    }

    /// Its plan, if that may have changed.
    fn take_plan(&mut self, _at: &Situation<'_>) -> Option<Plan> {
        None
    }

    /// Orders that name no segment.
    fn take_orders(&mut self) -> Vec<Order> {
        Vec::new()
    }

    fn solve_offline(&self, _at: &Situation<'_>) -> Option<Offline> {
        None
    }

    fn learnt(&self, _at: &Situation<'_>) -> Option<Model> {
        None
    }
}

/// What a node knows besides its scheme's own state.
pub(crate) struct Situation<'a> {
    pub(super) node: &'a Node,
    pub(super) tuning: &'a Tuning,
    /// In rounds, from the driver's zero.
    pub(super) now: f64,
    /// For each origin. The first hop of each is this node.
    pub(super) routes: &'a [Route],
    pub(super) statistics: &'a Statistics,
}

impl Situation<'_> {
    pub(super) fn is_root(&self, origin: usize) -> bool {
        self.routes[origin].hops.len() == 1
    }
}

/// The last word of each of some others, for as long as it is fresh.
pub(super) struct Heard<K, V>(BTreeMap<K, (f64, V)>);

impl<K: Ord, V> Heard<K, V> {
    /// Returns the word before.
    pub(super) fn note(&mut self, speaker: K, word: V, now: f64) -> Option<V> {
        let has_room = self.0.len() < MAX_SPEAKERS || self.0.contains_key(&speaker);
        has_room.then(|| self.0.insert(speaker, (now, word)))?.map(|(_, word)| word)
    }

    /// Returns the words that have expired.
    pub(super) fn expire(&mut self, now: f64) -> Vec<V> {
        self.0.extract_if(.., |_, (time, _)| now - *time > LIFETIME_IN_ROUNDS).map(|(_, (_, word))| word).collect()
    }

    pub(super) fn get(&self, speaker: &K) -> Option<&V> {
        self.0.get(speaker).map(|(_, word)| word)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&K, &V)> + Clone {
        self.0.iter().map(|(speaker, (_, word))| (speaker, word))
    }
}

impl<K, V> Default for Heard<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}
