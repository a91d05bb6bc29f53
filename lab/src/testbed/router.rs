//! A router as a proxy: its configuration, and what its admin listener says that it holds.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_net::BoxError;
use riffle_placement::Eviction;
use riffle_placement::planning::MAX_PEERS;
use riffle_proxy::config::{Cache, Config, IpNet, Origin, Peer};
use serde::Deserialize;

use super::control::{SECRET, client, url};
use crate::scenario::{Assignment, Hop, Scenario};

/// What a proxy charges for an object beyond its body, at most. A scenario's capacities are of media alone.
const OVERHEAD_PER_OBJECT: f64 = 8192.0;
/// The room for manifests and initialization segments.
pub(super) const RESERVE: ByteSize = ByteSize::mib(64);

pub(super) struct Router<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) node: usize,
    pub(super) assignment: Assignment,
    /// For each origin, the hop from it and the address of the node at its other end.
    pub(super) upstreams: Vec<(Hop, SocketAddr)>,
    /// For each neighbouring router, the hop from it and its address.
    pub(super) peers: Vec<(Hop, SocketAddr)>,
    pub(super) speed: u32,
    /// The controller, if the router reports to one.
    pub(super) controller: Option<SocketAddr>,
    /// Each other cache of that controller, with the address that leads there.
    pub(super) caches: Vec<(usize, SocketAddr)>,
}

/// What the testbed decides of a router.
pub(super) struct Wiring {
    pub(super) listen: SocketAddr,
    pub(super) admin: SocketAddr,
    /// The network that the other routers are in.
    pub(super) neighbours: IpNet,
    pub(super) upstream_timeout: Duration,
    /// The file that holds the trial's model.
    pub(super) model: Option<PathBuf>,
    /// Whether the proxy is in this process, and so can be told to count only bodies against its capacity.
    pub(super) is_embedded: bool,
}

impl Router<'_> {
    pub(super) fn name(&self) -> &str {
        &self.scenario.network.nodes[self.node].name
    }

    /// The configuration of the router's proxy.
    pub(super) fn config(&self, wiring: Wiring) -> Config {
        let mut config = Config::default();
        config.name = Some(self.name().to_owned());
        config.listen = Some(wiring.listen);
        config.trusted_proxies = vec![wiring.neighbours];
        config.admin.listen = Some(wiring.admin);
        config.admin.token = Some(SECRET.to_owned());
        config.cache = self.cache(wiring.is_embedded);
        config.limits.upstream_timeout = wiring.upstream_timeout;
        config.limits.idle_timeout = Duration::from_secs(3600);
        config.limits.drain_timeout = Duration::ZERO;
        config.limits.body_size = ByteSize::mib(32);
        config.origins = self.upstreams.iter().enumerate().map(|(origin, link)| self.origin(origin, link)).collect();
        if self.assignment.policy.plans() {
            config.plan = self.scenario.planning.plan.clone();
            config.plan.model = wiring.model;
            config.peers = self.peers.iter().take(MAX_PEERS).map(|link| self.neighbour(link)).collect();
        } else {
            config.controller.url = self.controller.map(|address| url(address, ""));
            config.peers = self.caches.iter().map(|&(cache, address)| self.peer(cache, address)).collect();
        }
        config.plan.secret = Some(SECRET.to_owned());
        config.plan.speed = self.speed;
        config
    }

    fn cache(&self, bodies_only: bool) -> Cache {
        let Assignment { policy, settings, .. } = &self.assignment;
        let overhead = if bodies_only { 0.0 } else { OVERHEAD_PER_OBJECT };
        let room = settings.capacity.0 as f64 * (1.0 + overhead / self.scenario.catalogue.mean_size());
        let mut cache = Cache::default();
        cache.bodies_only = bodies_only;
        cache.capacity = ByteSize(room as u64 + RESERVE.0);
        cache.reserve = Some(RESERVE);
        cache.transit = ByteSize::mib(2048);
        cache.max_object = ByteSize::mib(1024);
        cache.policy = *policy;
        if policy.replication().is_some() {
            // Without a controller, every sabr policy behaves as sabr-local.
            if self.controller.is_none() {
                cache.policy = "sabr-local".parse().expect("the policy is built in");
            }
            if settings.eviction != Eviction::Lru {
                cache.eviction = settings.eviction;
                cache.ttl = Some(settings.ttl);
            }
        } else if policy.takes_shares() {
            cache.shares = Some(settings.shares.clone());
        } else if policy.paces() {
            cache.without = settings.levers.off().collect();
        }
        cache
    }

    /// Routers serve each origin's content under a prefix with its name. The origin itself has no prefix.
    fn origin(&self, origin: usize, &(hop, address): &(Hop, SocketAddr)) -> Origin {
        let network = &self.scenario.network;
        let name = &*network.nodes[origin].name;
        let mut table = Origin::new(vec![url(address, if hop.from == origin { "" } else { name })]);
        table.name = Some(name.to_owned());
        table.prefix = Some(format!("/{name}"));
        table.link_rate = Some(network.links[hop.link()].rate);
        table
    }

    fn neighbour(&self, &(hop, address): &(Hop, SocketAddr)) -> Peer {
        let mut peer = self.peer(hop.from, address);
        peer.link_rate = Some(self.scenario.network.links[hop.link()].rate);
        peer
    }

    fn peer(&self, node: usize, address: SocketAddr) -> Peer {
        Peer::new(&self.scenario.network.nodes[node].name, url(address, ""))
    }
}

/// What a router's admin listener says of it.
#[derive(Deserialize)]
pub(super) struct Status {
    pub(super) bitrates: Vec<Held>,
    pub(super) plan: Option<PlanStatus>,
}

#[derive(Deserialize)]
pub(super) struct Held {
    pub(super) bps: Bitrate,
    pub(super) bytes: u64,
}

#[derive(Deserialize)]
pub(super) struct PlanStatus {
    pub(super) solver: Option<String>,
}

pub(super) async fn status(admin: SocketAddr) -> Result<Status, BoxError> {
    let response = client().get(url(admin, "status.json")).bearer_auth(SECRET).send().await?;
    Ok(serde_json::from_slice(&response.error_for_status()?.bytes().await?)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Source;
    use crate::trial::Trial;

    /// The `netns` engine hands its proxies a file.
    #[test]
    fn a_routers_configuration_is_valid_and_reads_back_from_its_file() {
        let settings = [
            "run.policies=[lru,partition,steady,lcc,predictive-ripple,sabr-quality]",
            "cache.eviction=adaptive-ttl",
            "cache.without=pacing",
            "plan.round=1234ms",
            "plan.filter=30%",
            "plan.f=0.25",
            "plan.prefetch=3M",
        ];
        let settings = settings.map(|setting| setting.parse().unwrap());
        let scenario = std::sync::Arc::new(Scenario::read(&Source::open("demo").unwrap(), &settings).unwrap());
        let address: SocketAddr = "10.0.0.1:8080".parse().unwrap();
        let (node, links) = (scenario.network.origins, vec![(scenario.network.hop(0), address)]);
        for &strategy in &scenario.run.strategies {
            let router = Router {
                scenario: &scenario,
                node,
                assignment: Trial::new(scenario.clone(), strategy, 0, 1).assignments.swap_remove(node),
                upstreams: links.clone(),
                peers: links.clone(),
                speed: 5,
                controller: strategy.is_assisted().then_some(address),
                caches: Vec::new(),
            };
            let config = router.config(Wiring {
                listen: address,
                admin: address,
                neighbours: address.ip().into(),
                upstream_timeout: Duration::from_secs(15) / 7,
                model: None,
                is_embedded: false,
            });
            riffle_proxy::Proxy::check(&config).unwrap();
            assert_eq!(config.plan.filter, if config.cache.policy.plans() { 0.3 } else { 0.2 });
            assert_eq!(toml::from_str::<Config>(&toml::to_string(&config).unwrap()).unwrap(), config);
        }
    }
}
