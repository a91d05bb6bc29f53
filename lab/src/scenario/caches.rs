//! `[cache]`: how much each router holds, and the policies that a scenario compares.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::time::Duration;

use riffle_dash::ByteSize;
use riffle_placement::steady::Levers;
use riffle_placement::{Eviction, PolicyKind, Settings, Shares};

use super::keys::{Keys, Read};
use super::network::Network;
use super::spelling::nearest;
use super::topology;
use super::value::Value;

const MAX_CAPACITY: ByteSize = ByteSize(1 << 48);

/// What all the routers of a run do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Strategy {
    Deployed(PolicyKind),
    /// See [`crate::transcode`].
    Transcode,
    Rival(Rival),
}

/// Another cache, which runs as the program that is installed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rival {
    Nginx,
    Varnish,
}

/// The strategies that `riffle proxy` does not have.
const LAB_ONLY: [Strategy; 3] = [Strategy::Transcode, Strategy::Rival(Rival::Nginx), Strategy::Rival(Rival::Varnish)];

/// The `[cache]` settings that only some policies use.
pub(crate) struct Caches {
    shares: Option<Shares>,
    edge_shares: Option<Shares>,
    eviction: Eviction,
    ttl: Option<Duration>,
    levers: Levers,
}

/// What one router does in a run.
#[derive(Clone)]
pub(crate) struct Assignment {
    pub(crate) policy: PolicyKind,
    pub(crate) settings: Settings,
    /// The room of a transcoder in front of the proxy.
    pub(crate) transcoder: Option<ByteSize>,
    /// The room of a rival that takes the proxy's place. Where there is no room, the proxy forwards.
    pub(crate) rival: Option<ByteSize>,
}

impl Caches {
    /// Reads `[cache]`, and sets the capacities of the network's routers.
    pub(super) fn read(keys: &Keys<'_>, network: &mut Network, catalogue_bytes: f64) -> Read<Self> {
        let cache = keys.table("cache");
        let routers: BTreeSet<_> =
            topology::routers(&cache, "at", network)?.map_or_else(|| network.routers().collect(), BTreeSet::from_iter);
        let total = match cache.one_of(&["omega", "capacity"])? {
            Some("capacity") => {
                cache.within("capacity", ByteSize(0)..=MAX_CAPACITY)?.unwrap_or_default().0 as f64
                    * routers.len() as f64
            }
            _ => cache.within("omega", 0.0..=1000.0)?.unwrap_or(0.2) * catalogue_bytes,
        };
        let epsilon = cache.within("epsilon", 1e-6..=1e6)?.unwrap_or(1.0);
        let weight = |viewers: usize| if viewers > 0 { epsilon } else { 1.0 };
        let weights: f64 = routers.iter().map(|node| weight(network.nodes[*node].viewers)).sum();
        for router in routers {
            let node = &mut network.nodes[router];
            node.capacity = ByteSize((total * weight(node.viewers) / weights).round() as u64).min(MAX_CAPACITY);
        }
        for table in keys.tables("node") {
            let node = topology::router(&table, "name", &table.required::<String>("name")?, network)?;
            let own = table.within("capacity", ByteSize(0)..=MAX_CAPACITY)?;
            network.nodes[node].capacity = own.unwrap_or(network.nodes[node].capacity);
        }
        let ttl = cache.within("ttl", Duration::from_millis(100)..=Duration::from_secs(30 * 86_400))?;
        let eviction = cache.get("eviction")?.unwrap_or_default();
        let levers = Levers::without(&cache.list("without")?.unwrap_or_default());
        Ok(Self { shares: cache.get("shares")?, edge_shares: cache.get("edge_shares")?, eviction, ttl, levers })
    }

    /// Each node's assignment. An origin keeps nothing, and a strategy that caches only at the edge gets all the
    /// capacity there.
    pub(crate) fn assign(&self, strategy: Strategy, network: &Network) -> Vec<Assignment> {
        let total: u64 = network.nodes.iter().map(|node| node.capacity.0).sum();
        let at_each_edge = total / network.nodes.iter().filter(|node| node.viewers > 0).count() as u64;
        let assign = |node: &super::network::Node| {
            let edge_room = (node.viewers > 0).then_some(ByteSize(at_each_edge).min(MAX_CAPACITY));
            let mut assignment = Assignment::forwarding();
            match strategy {
                Strategy::Transcode => assignment.transcoder = edge_room,
                Strategy::Rival(_) => assignment.rival = (node.capacity.0 > 0).then_some(node.capacity),
                Strategy::Deployed(policy) => {
                    let room = if policy.name() == "edge-only" { edge_room.unwrap_or_default() } else { node.capacity };
                    (assignment.policy, assignment.settings.capacity) = (policy, policy.room_in(room));
                }
            }
            let shares = self.edge_shares.as_ref().filter(|_| node.viewers > 0).or(self.shares.as_ref());
            let settings = &mut assignment.settings;
            (settings.shares, settings.levers) = (shares.cloned().unwrap_or_default(), self.levers);
            (settings.eviction, settings.ttl) = (self.eviction, self.ttl.unwrap_or(settings.ttl));
            assignment
        };
        network.nodes.iter().map(assign).collect()
    }
}

impl Assignment {
    /// The assignment of a router whose cache has failed.
    pub(crate) fn forwarding() -> Self {
        let policy = "none".parse().expect("none is registered");
        Self { policy, settings: Settings::new(ByteSize(0)), transcoder: None, rival: None }
    }

    pub(crate) fn room(&self) -> ByteSize {
        self.transcoder.or(self.rival).unwrap_or(self.settings.capacity)
    }
}

impl Strategy {
    pub(crate) fn learns(self) -> bool {
        matches!(self, Self::Deployed(policy) if policy.learns())
    }

    pub(crate) fn is_assisted(self) -> bool {
        matches!(self, Self::Deployed(policy) if policy.replication().is_some())
    }

    pub(crate) fn rival(self) -> Option<Rival> {
        if let Self::Rival(rival) = self { Some(rival) } else { None }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Deployed(policy) => policy.name(),
            Self::Transcode => "transcode",
            Self::Rival(rival) => rival.name(),
        }
    }
}

impl Rival {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::Varnish => "varnish",
        }
    }
}

impl Value for Strategy {
    fn read(text: &str) -> Result<Self, String> {
        if let Some(own) = LAB_ONLY.into_iter().find(|own| text.eq_ignore_ascii_case(own.name())) {
            return Ok(own);
        }
        PolicyKind::from_str(text).map(Self::Deployed).map_err(|error| {
            let own = LAB_ONLY.map(Self::name);
            let meant = nearest(text, PolicyKind::all().map(PolicyKind::name).chain(own));
            format!("{error}, {}; the nearest is {meant}", own.join(", "))
        })
    }
}
