//! The part of a planner that is its policy's own.

use std::collections::BTreeMap;

use super::key::NodeId;
use super::message::Body;
use super::model::Model;
use super::node::{Node, Route};
use super::offline::Offline;
use super::plan::{Order, Plan};
use super::statistics::{Request, Statistics};
use super::summary::Library;
use super::tuning::Tuning;

/// What has not been said again for this many rounds is forgotten.
pub(super) const LIFETIME_IN_ROUNDS: f64 = 2.5;
/// A node keeps the messages of at most this many senders.
const MAX_SPEAKERS: usize = 4096;

/// The algorithm of one planning policy, which a [`Planner`](super::Planner) drives.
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

    /// The messages to send upstream, each with its origin. `beat` is an index into [`Self::beats`].
    fn beat(&mut self, _at: &PlanningContext<'_>, _beat: usize, _library: &dyn Library) -> Vec<(usize, Body)> {
        Vec::new()
    }

    /// The messages to send to peers, or to this node itself.
    fn calls(&mut self, _at: &PlanningContext<'_>, _beat: usize, _library: &dyn Library) -> Vec<(NodeId, Body)> {
        Vec::new()
    }

    /// Whether the scheme talks to the planners upstream.
    fn climbs(&self) -> bool {
        true
    }

    /// A message has come from below, or from this node itself. Tells whether it goes on up.
    fn relay(&mut self, at: &PlanningContext<'_>, origin: usize, body: &mut Body) -> bool;

    /// One of its messages is back. It may send another at once.
    fn on_answer(&mut self, _at: &PlanningContext<'_>, _origin: usize, _body: Body) -> Option<Body> {
        None
    }

    /// The node's plan, if that may have changed.
    fn take_plan(&mut self, _at: &PlanningContext<'_>) -> Option<Plan> {
        None
    }

    /// Orders that name no segment.
    fn take_orders(&mut self) -> Vec<Order> {
        Vec::new()
    }

    fn solve_offline(&self, _at: &PlanningContext<'_>) -> Option<Offline> {
        None
    }

    fn learnt(&self, _at: &PlanningContext<'_>) -> Option<Model> {
        None
    }
}

/// What a node knows besides its scheme's own state.
pub(crate) struct PlanningContext<'a> {
    pub(super) node: &'a Node,
    pub(super) tuning: &'a Tuning,
    /// The time in rounds, from the driver's zero.
    pub(super) now: f64,
    /// The route to each origin. The first hop of each is this node.
    pub(super) routes: &'a [Route],
    pub(super) statistics: &'a Statistics,
}

impl PlanningContext<'_> {
    pub(super) fn is_root(&self, origin: usize) -> bool {
        self.routes[origin].hops.len() == 1
    }
}

/// The last message from each sender, for as long as it is fresh.
pub(super) struct Heard<K, V>(BTreeMap<K, (f64, V)>);

impl<K: Ord, V> Heard<K, V> {
    /// Stores a sender's message, and returns its previous one.
    pub(super) fn note(&mut self, speaker: K, word: V, now: f64) -> Option<V> {
        let has_room = self.0.len() < MAX_SPEAKERS || self.0.contains_key(&speaker);
        has_room.then(|| self.0.insert(speaker, (now, word)))?.map(|(_, word)| word)
    }

    /// Removes the messages that have expired, and returns them.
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
