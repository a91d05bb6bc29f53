//! A router as a proxy: its configuration, and what its admin listener says that it holds.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use riffle_dash::{Bitrate, ByteSize};
use riffle_net::BoxError;
use riffle_net::client::Dialer;
use riffle_net::tls::Trust;
use serde::Deserialize;

use crate::scenario::{Assignment, Scenario};

/// An admin listener that is not on loopback must have one. Only the lab can reach these.
const ADMIN_TOKEN: &str = "lab";
/// What a proxy charges for an object beyond its body, at most. A scenario's capacities are of media alone.
const OVERHEAD_PER_OBJECT: f64 = 8192.0;
const RESERVE: ByteSize = ByteSize::mib(64);

pub(super) struct Router<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) node: usize,
    pub(super) assignment: Assignment,
    /// For each origin, the next node towards it and its address.
    pub(super) upstreams: Vec<(usize, SocketAddr)>,
}

/// What the testbed decides of a router.
pub(super) struct Wiring<'a> {
    pub(super) listen: SocketAddr,
    pub(super) admin: SocketAddr,
    /// The network that the other routers are in.
    pub(super) neighbours: &'a str,
    pub(super) upstream_timeout: Duration,
}

impl Router<'_> {
    pub(super) fn name(&self) -> &str {
        &self.scenario.network.nodes[self.node].name
    }

    /// The text of its configuration file.
    pub(super) fn config(&self, Wiring { listen, admin, neighbours, upstream_timeout }: Wiring<'_>) -> String {
        let (Assignment { policy, settings, .. }, network) = (&self.assignment, &self.scenario.network);
        let room = settings.capacity.0 as f64 * (1.0 + OVERHEAD_PER_OBJECT / self.scenario.catalogue.mean_size());
        let shares =
            if policy.name() == "partition" { format!("shares = '{}'", settings.shares) } else { String::new() };
        let origin = |(origin, (next, address)): (usize, &(usize, SocketAddr))| {
            let name = &network.nodes[origin].name;
            let path = if *next == origin { "" } else { name };
            format!("[[origin]]\nname = '{name}'\nprefix = '/{name}'\nupstream = 'http://{address}/{path}'\n")
        };
        format!(
            "name = '{name}'\nlisten = '{listen}'\ntrusted_proxies = '{neighbours}'\n\
             [admin]\nlisten = '{admin}'\ntoken = '{ADMIN_TOKEN}'\n\
             [cache]\ncapacity = {capacity}\nreserve = {reserve}\npolicy = '{policy}'\n{shares}\n\
             transit = '2GiB'\nmax_object = '1GiB'\n\
             [limits]\nupstream_timeout = {timeout}\nidle_timeout = '1h'\ndrain_timeout = 0\n{origins}",
            name = self.name(),
            capacity = room as u64 + RESERVE.0,
            reserve = RESERVE.0,
            policy = policy.name(),
            timeout = upstream_timeout.as_secs_f64(),
            origins = self.upstreams.iter().enumerate().map(origin).collect::<String>(),
        )
    }
}

/// The bytes of each bitrate.
pub(super) async fn held(admin: SocketAddr) -> Result<Vec<(Bitrate, u64)>, BoxError> {
    #[derive(Deserialize)]
    struct Status {
        bitrates: Vec<Held>,
    }
    #[derive(Deserialize)]
    struct Held {
        bps: Bitrate,
        bytes: u64,
    }
    let client = Dialer::new(Trust::default(), Duration::from_secs(10), 0).client::<Empty<Bytes>>();
    let request = http::Request::get(format!("http://{admin}/status.json"))
        .header("authorization", format!("Bearer {ADMIN_TOKEN}"));
    let body = client.request(request.body(Empty::new())?).await?.into_body().collect().await?.to_bytes();
    Ok(serde_json::from_slice::<Status>(&body)?.bitrates.into_iter().map(|held| (held.bps, held.bytes)).collect())
}
