//! A router as a proxy: its configuration, and what its admin listener says that it holds.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use riffle_dash::{Bitrate, ByteSize};
use riffle_net::BoxError;
use riffle_net::client::Dialer;
use riffle_net::tls::Trust;
use riffle_placement::Eviction;
use riffle_placement::planning::{MAX_PEERS, Tuning};
use riffle_placement::steady::Lever;
use serde::Deserialize;

use crate::scenario::{Assignment, Scenario, Way};

/// For admin listeners, planners and the controller. Only the lab can reach them.
pub(super) const SECRET: &str = "known-only-to-the-lab";
/// What a proxy charges for an object beyond its body, at most. A scenario's capacities are of media alone.
const OVERHEAD_PER_OBJECT: f64 = 8192.0;
const RESERVE: ByteSize = ByteSize::mib(64);

pub(super) struct Router<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) node: usize,
    pub(super) assignment: Assignment,
    /// For each origin, the way from it and the address of the node at its other end.
    pub(super) upstreams: Vec<(Way, SocketAddr)>,
    /// The same for each router next to it.
    pub(super) peers: Vec<(Way, SocketAddr)>,
    pub(super) speed: u32,
    /// If it reports to one; and then each other cache of that controller, with the address that leads there.
    pub(super) controller: Option<SocketAddr>,
    pub(super) caches: Vec<(usize, SocketAddr)>,
}

/// What the testbed decides of a router.
pub(super) struct Wiring<'a> {
    pub(super) listen: SocketAddr,
    pub(super) admin: SocketAddr,
    /// The network that the other routers are in.
    pub(super) neighbours: &'a str,
    pub(super) upstream_timeout: Duration,
    /// The file that holds the trial's model.
    pub(super) model: Option<&'a Path>,
}

impl Router<'_> {
    pub(super) fn name(&self) -> &str {
        &self.scenario.network.nodes[self.node].name
    }

    /// The text of its configuration file.
    pub(super) fn config(&self, Wiring { listen, admin, neighbours, upstream_timeout, model }: Wiring<'_>) -> String {
        let (Assignment { policy, settings, .. }, network) = (&self.assignment, &self.scenario.network);
        let room = settings.capacity.0 as f64 * (1.0 + OVERHEAD_PER_OBJECT / self.scenario.catalogue.mean_size());
        let (eviction, ttl) = (settings.eviction, settings.ttl.as_secs_f64());
        let own_keys = match policy.spread() {
            Some(_) if eviction != Eviction::Lru => format!("eviction = '{}'\nttl = {ttl}", eviction.name()),
            _ if policy.takes_shares() => format!("shares = '{}'", settings.shares),
            _ if policy.guides() => {
                format!("without = {:?}", settings.levers.off().map(Lever::name).collect::<Vec<_>>())
            }
            _ => String::new(),
        };
        // Without a controller, every sabr policy comes to the same.
        let policy_name =
            if policy.spread().is_some() && self.controller.is_none() { "sabr-local" } else { policy.name() };
        let origin = |(origin, (way, address)): (usize, &(Way, SocketAddr))| {
            let (name, rate) = (&network.nodes[origin].name, network.links[way.link()].rate.0);
            let path = if way.from == origin { "" } else { name };
            format!(
                "[[origin]]\nname = '{name}'\nprefix = '/{name}'\nupstream = 'http://{address}/{path}'\nlink_rate = {rate}\n"
            )
        };
        format!(
            "name = '{name}'\nlisten = '{listen}'\ntrusted_proxies = '{neighbours}'\n\
             [admin]\nlisten = '{admin}'\ntoken = '{SECRET}'\n\
             [cache]\ncapacity = {capacity}\nreserve = {reserve}\npolicy = '{policy_name}'\n{own_keys}\n\
             transit = '2GiB'\nmax_object = '1GiB'\n\
             [limits]\nupstream_timeout = {timeout}\nidle_timeout = '1h'\ndrain_timeout = 0\nbody_size = '32MiB'\n{origins}{plan}",
            name = self.name(),
            capacity = room as u64 + RESERVE.0,
            reserve = RESERVE.0,
            plan = if policy.plans() { self.plan_tables(model) } else { self.assist_tables() },
            timeout = upstream_timeout.as_secs_f64(),
            origins = self.upstreams.iter().enumerate().map(origin).collect::<String>(),
        )
    }

    fn assist_tables(&self) -> String {
        let controller = self.controller.map(|address| format!("[controller]\nurl = 'http://{address}'\n"));
        let peer = |(cache, address): &(usize, SocketAddr)| {
            format!("[[peer]]\nname = '{}'\nurl = 'http://{address}'\n", self.scenario.network.nodes[*cache].name)
        };
        let tables: String = controller.into_iter().chain(self.caches.iter().map(peer)).collect();
        format!("[plan]\nsecret = '{SECRET}'\nspeed = {}\n{tables}", self.speed)
    }

    fn plan_tables(&self, model: Option<&Path>) -> String {
        let Tuning {
            round,
            half_life,
            strict,
            off_path,
            eta,
            filter,
            solver,
            time_limit,
            explore,
            steps,
            sharing,
            epsilon,
            origin_rate,
            peer_rate,
            ..
        } = &self.assignment.settings.tuning;
        let [round, half_life, time_limit] = [round, half_life, time_limit].map(Duration::as_secs_f64);
        let rates =
            [("prefetch", &self.scenario.planning.prefetch), ("origin_rate", origin_rate), ("peer_rate", peer_rate)];
        let rates = rates.into_iter().filter_map(|(key, rate)| Some(format!("{key} = {}\n", rate.as_ref()?.0)));
        let model = model.map(|file| format!("model = '{}'\n", file.display()));
        let (network, peers) = (&self.scenario.network, self.peers.iter().take(MAX_PEERS));
        let peer = |(way, address): &(Way, SocketAddr)| {
            let (name, rate) = (&network.nodes[way.from].name, network.links[way.link()].rate.0);
            format!("[[peer]]\nname = '{name}'\nurl = 'http://{address}'\nlink_rate = {rate}\n")
        };
        format!(
            "[plan]\nsecret = '{SECRET}'\nspeed = {}\nround = {round}\nhalf_life = {half_life}\nstrict = {strict}\n\
             off_path = {off_path}\neta = {eta:?}\nfilter = {filter:?}\nsolver = '{solver:?}'\ntime_limit = {time_limit}\n\
             explore = {explore:?}\nsteps = {steps}\nf = '{sharing}'\nepsilon = {epsilon:?}\n{}",
            self.speed,
            rates.chain(model).chain(peers.map(peer)).collect::<String>(),
        )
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
    let client = Dialer::new(Trust::default(), Duration::from_secs(10), 0).client::<Empty<Bytes>>();
    let request =
        http::Request::get(format!("http://{admin}/status.json")).header("authorization", format!("Bearer {SECRET}"));
    let body = client.request(request.body(Empty::new())?).await?.into_body().collect().await?.to_bytes();
    Ok(serde_json::from_slice(&body)?)
}
