//! The demo: the same viewers behind the same two proxies, once for each policy.
//!
//! ```text
//! origin --[ORIGIN_LINK]--> core --[CORE_LINK]--> edge --[ACCESS_LINK each]--> players
//! ```
//!
//! The links follow the regime of the RippleCache paper: with everyone watching, the origin can feed only a low
//! bitrate, the core a middle one, and the edge the top one.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_net::BoxError;
use riffle_net::client::parse_url;
use riffle_net::clock::Clock;
use riffle_net::link::Link;
use riffle_net::server::bind;
use riffle_net::trace::Trace;
use riffle_origin::{Origin, Synthetic};
use riffle_player::HttpSettings;
use riffle_player::results::{Recorder, Summary, Tallied};
use riffle_player::swarm::{self, Arrivals, Workload};
use riffle_proxy::{Config, Proxy};
use tokio_util::sync::CancellationToken;

use crate::relay;

/// How long one policy runs, by the wall clock.
pub const WALL_TIME: Duration = Duration::from_secs(28);
/// The policies that are compared.
pub const POLICIES: [&str; 2] = ["lru", "partition"];

const SPEED: u32 = 20;
const TITLES: u64 = 10;
const SEGMENTS: u32 = 20;
const LADDER: [Bitrate; 4] = [Bitrate(300_000), Bitrate(750_000), Bitrate(1_500_000), Bitrate(3_000_000)];
const PLAYERS: u32 = 12;
const ZIPF: f64 = 1.2;
const CAPACITY: ByteSize = ByteSize::mib(64);
const ORIGIN_LINK: Bitrate = Bitrate(9_000_000);
const CORE_LINK: Bitrate = Bitrate(18_000_000);
const ACCESS_LINK: Bitrate = Bitrate(6_000_000);
/// Where `partition` divides the ladder between the core and the edge.
const DIVIDE: Bitrate = LADDER[2];
const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// The set-up, in a few lines for a terminal.
pub fn description() -> String {
    let ladder = LADDER.map(|bitrate| bitrate.to_string()).join(", ");
    format!(
        "  origin ─{ORIGIN_LINK}bit/s─> core ─{CORE_LINK}bit/s─> edge ─{ACCESS_LINK}bit/s each─> {PLAYERS} players\n\n\
         FESTIVE players choose by Zipf {ZIPF} among {TITLES} titles at {ladder}bit/s.\n\
         Each proxy holds {CAPACITY} and starts empty. With lru both keep whatever passes.\n\
         With partition the edge keeps {DIVIDE} and above, and the core the rest.\n\
         Real sockets on loopback; players and links run {SPEED} times faster than real time."
    )
}

/// Runs the demo with one of [`POLICIES`], writing the results into `out`.
pub async fn run(
    policy: &str,
    out: &Path,
    stop: &CancellationToken,
    on_progress: impl FnMut(Tallied) + Send + 'static,
) -> Result<Summary, BoxError> {
    let (clock, servers) = (Clock::start(SPEED), CancellationToken::new());
    let _stop_servers = servers.clone().drop_guard();

    let mut catalogue = Synthetic::default();
    (catalogue.titles, catalogue.segments, catalogue.bitrates) = (TITLES, SEGMENTS, LADDER.to_vec());
    let title_length = catalogue.segment_duration * SEGMENTS;
    let (listener, mut address) = bind(ANY_PORT)?;
    tokio::spawn(Origin::synthetic(catalogue, None)?.serve(listener, servers.clone()));

    let tiers = [("core", ORIGIN_LINK, format!("..{DIVIDE}=100%")), ("edge", CORE_LINK, format!("{DIVIDE}..=100%"))];
    for (name, uplink, shares) in tiers {
        let (listener, link_address) = bind(ANY_PORT)?;
        let link = Link::new(Trace::constant(uplink).into(), Duration::ZERO, clock);
        tokio::spawn(relay::serve(listener, address, link, servers.clone()));

        let mut config = Config::new(ANY_PORT, parse_url(&format!("http://{link_address}"))?);
        (config.name, config.cache.capacity, config.cache.policy) = (Some(name.to_owned()), CAPACITY, policy.parse()?);
        config.cache.shares = (policy == "partition").then(|| shares.parse()).transpose()?;
        let proxy = Proxy::start(config).await?;
        address = proxy.address();
        tokio::spawn(proxy.serve(servers.clone()));
    }

    let urls = (1..=TITLES).map(|title| parse_url(&format!("http://{address}/title-{title}/manifest.mpd")));
    let mut workload = Workload::new(urls.collect::<Result<_, _>>()?, "festive".parse()?);
    (workload.players, workload.zipf, workload.arrivals) = (PLAYERS, Some(ZIPF), Arrivals::Ramp(title_length));
    // As many titles each as fit into the time after the last player has come, with some to spare for stalls.
    workload.viewings = (WALL_TIME * SPEED).div_duration_f64(title_length) as u32 - 2;
    workload.duration = Some(WALL_TIME * SPEED);
    workload.traces = vec![Arc::new(Trace::constant(ACCESS_LINK))];

    let mut info = workload.describe();
    info.policy = Some(policy.to_owned());
    let recorder = Recorder::new(vec![info], Some(out))?;
    Ok(swarm::run(workload, HttpSettings::default(), clock, recorder, stop, on_progress).await?.finish()?)
}
