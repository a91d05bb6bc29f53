//! The origins and routers of one trial, as processes on a [`Fabric`].

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_net::BoxError;
use riffle_net::clock::Clock;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr};

use super::fabric::{self, Fabric, Limiter};
use crate::scenario::{Content, Hop};
use crate::testbed::conductor::Testbed;
use crate::testbed::programs::search_path;
use crate::testbed::router::{Router, Wiring};
use crate::trial::Trial;

const MODEL: &str = "model.json";
const PORT: u16 = 8080;
const ADMIN_PORT: u16 = 9090;
/// A cut link is silent, so a router learns of it by waiting this long, in the run's time.
const UPSTREAM_TIMEOUT: Duration = Duration::from_secs(15);
/// A last mile follows its trace in steps this long, in the run's time.
const TRACE_STEP: Duration = Duration::from_millis(250);

/// The cables are the scenario's links, then the viewers' last miles, then one from each node to the host.
pub(super) struct Namespaces {
    trial: Arc<Trial>,
    program: PathBuf,
    speed: u32,
    fabric: Fabric,
    servers: HashMap<usize, Server>,
    /// Each edge with the limiter of its last miles, kept here until the links are opened.
    limiters: Vec<(usize, Limiter)>,
}

struct Server {
    child: Child,
    log: Lines<BufReader<ChildStderr>>,
}

impl Namespaces {
    pub(super) async fn new(trial: Arc<Trial>, program: &Path, speed: u32) -> Result<Self, BoxError> {
        let (scenario, network) = (Arc::clone(&trial.scenario), &trial.scenario.network);
        let to_host = network.homes.iter().copied().chain(0..network.nodes.len()).map(|node| [Some(node), None]);
        let cables = network.links.iter().map(|link| link.ends.map(Some)).chain(to_host).collect();
        let fabric = Fabric::lay(network.nodes.len(), cables, speed).await?;
        trial.model().map(|model| std::fs::write(Fabric::scratch_file(MODEL), model.to_json())).transpose()?;
        for (number, viewer) in trial.viewers.iter().enumerate() {
            fabric
                .limit(network.links.len() + number, 0, viewer.last_mile.rate_at(viewer.offset.as_secs_f64()).0)
                .await?;
        }
        let edges = network.routers().filter(|node| network.nodes[*node].viewers > 0);
        let limiters = edges.map(|edge| Ok((edge, fabric.limiter(Some(edge))?))).collect::<Result<_, BoxError>>()?;
        let mut testbed = Self { trial, program: program.to_owned(), speed, fabric, servers: HashMap::new(), limiters };
        for (number, link) in scenario.network.links.iter().enumerate() {
            testbed.set_rate(number, link.rate).await?;
        }
        for origin in 0..scenario.network.origins {
            testbed.launch(origin, origin_arguments(&scenario.catalogue.content), "origin listening").await?;
        }
        Ok(testbed)
    }

    async fn launch(&mut self, node: usize, arguments: Vec<OsString>, ready: &str) -> Result<(), BoxError> {
        if let Some(mut old) = self.servers.remove(&node) {
            old.child.kill().await?;
        }
        let mut command = fabric::command(Some(node), &self.program);
        let mut child =
            command.args(arguments).env_clear().env("PATH", search_path()).stderr(Stdio::piped()).spawn()?;
        let log = BufReader::new(child.stderr.take().ok_or("the pipe is missing")?).lines();
        self.servers.entry(node).insert_entry(Server { child, log }).get_mut().await_log(ready).await
    }

    fn admin(&self, node: usize) -> SocketAddr {
        let network = &self.trial.scenario.network;
        (Fabric::address(network.links.len() + network.homes.len() + node, 0), ADMIN_PORT).into()
    }

    fn write_config(&self, router: &Router<'_>) -> Result<PathBuf, BoxError> {
        let (listen, admin) = ((Ipv4Addr::UNSPECIFIED, PORT).into(), self.admin(router.node));
        let upstream_timeout = (UPSTREAM_TIMEOUT / self.speed).max(Duration::from_secs(1));
        let model = self.trial.model().filter(|_| self.trial.strategy.learns()).map(|_| Fabric::scratch_file(MODEL));
        let config = router.config(Wiring {
            listen,
            admin,
            neighbours: fabric::NETWORK.parse()?,
            upstream_timeout,
            model,
            is_embedded: false,
        });
        let file = Fabric::scratch_file(&format!("{}.toml", router.name()));
        Ok(std::fs::write(&file, toml::to_string(&config)?).map(|()| file)?)
    }
}

impl Testbed for Namespaces {
    fn upstream(&self, hop: Hop) -> SocketAddr {
        (Fabric::address(hop.link(), hop.number % 2), PORT).into()
    }

    fn entrance(&self, viewer: usize) -> SocketAddr {
        (Fabric::address(self.trial.scenario.network.links.len() + viewer, 0), PORT).into()
    }

    async fn start_router(&mut self, router: Router<'_>) -> Result<Option<SocketAddr>, BoxError> {
        let arguments =
            vec!["proxy".into(), "--threads=1".into(), "--config".into(), self.write_config(&router)?.into()];
        self.launch(router.node, arguments, "proxy listening").await.map(|()| Some(self.admin(router.node)))
    }

    async fn reroute(&mut self, router: Router<'_>) -> Result<(), BoxError> {
        self.write_config(&router)?;
        let server = self.servers.get_mut(&router.node).ok_or("the router was never started")?;
        kill_process(
            server.child.id().and_then(|id| Pid::from_raw(id as i32)).ok_or("the router has ended")?,
            Signal::HUP,
        )?;
        server.await_log("reloaded").await
    }

    fn begin(&mut self, clock: Clock) {
        for (edge, limiter) in self.limiters.drain(..) {
            tokio::spawn(follow_traces(Arc::clone(&self.trial), edge, limiter, clock));
        }
    }

    async fn set_rate(&mut self, link: usize, rate: Bitrate) -> Result<(), BoxError> {
        self.fabric.limit(link, 0, rate.0 as f64).await?;
        self.fabric.limit(link, 1, rate.0 as f64).await
    }

    async fn carried(&mut self) -> Result<Vec<f64>, BoxError> {
        let (network, mut sent) = (&self.trial.scenario.network, Vec::new());
        for node in 0..network.nodes.len() {
            sent.push(self.fabric.sent(node).await?);
        }
        let last_miles = network.homes.iter().copied().zip(network.links.len()..);
        let cables = network.hops().map(|hop| (hop.from, hop.link())).chain(last_miles);
        Ok(cables.map(|(node, cable)| sent[node].get(&cable).copied().unwrap_or(0.0)).collect())
    }
}

impl Server {
    async fn await_log(&mut self, wanted: &str) -> Result<(), BoxError> {
        let mut last = String::new();
        while !last.contains(wanted) {
            last = self.log.next_line().await?.ok_or(last)?;
        }
        Ok(())
    }
}

fn origin_arguments(content: &Content) -> Vec<OsString> {
    let (words, path) = match content {
        Content::Folder { root, .. } => ("--dir".to_owned(), Some(root)),
        Content::Synthetic { titles, size_table } => {
            let common =
                format!("--synthetic --titles {}{}", titles.titles, if titles.layered { " --layered" } else { "" });
            let shape = format!(
                "--segments {} --scales {} --bitrates {} --segment-duration {}ms",
                listed(&titles.segments),
                listed(&titles.scales),
                listed(titles.bitrates.iter().map(|bitrate| bitrate.0)),
                titles.segment_duration.as_millis()
            );
            (format!("{common} {}", if size_table.is_some() { "--sizes" } else { &shape }), size_table.as_ref())
        }
    };
    format!("origin --listen :{PORT} {words}").split(' ').map(OsString::from).chain(path.map(OsString::from)).collect()
}

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

/// Gives the last miles of one edge the mean rates of their traces, step by step.
async fn follow_traces(trial: Arc<Trial>, edge: usize, mut limiter: Limiter, clock: Clock) -> std::io::Result<()> {
    let network = &trial.scenario.network;
    let own = trial.viewers.iter().enumerate().filter(|(number, _)| network.homes[*number] == edge);
    let mut varying: Vec<_> =
        own.filter(|(_, viewer)| viewer.last_mile.rate_at(0.0).1.is_finite()).map(|one| (one, f64::NAN)).collect();
    while !varying.is_empty() {
        let now = clock.now();
        for ((number, viewer), last) in &mut varying {
            let rate = (viewer.last_mile.bits_between(viewer.offset + now, viewer.offset + now + TRACE_STEP)
                / TRACE_STEP.as_secs_f64())
            .round();
            if std::mem::replace(last, rate) != rate {
                limiter.limit(network.links.len() + *number, rate).await?;
            }
        }
        clock.sleep_until(now + TRACE_STEP).await;
    }
    Ok(())
}
