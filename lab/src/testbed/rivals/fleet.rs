//! All the rivals of one run: starting them, measuring what they hold, and ending them.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use riffle_dash::{Bitrate, ByteSize};
use riffle_net::BoxError;
use riffle_net::clock::Clock;
use tokio::net::TcpSocket;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use super::cache::{Cache, Upkeep};
use super::installed::Installed;
use super::ledger::{Bitrates, Ledger, Samples};
use super::site::{Site, Upstream};
use super::{allowance, nginx, varnish};
use crate::scenario::{Change, Hop, Rival};
use crate::trial::{Outcome, RivalRun, Trial};

/// How often the caches are read in the measured time.
const SAMPLES: u32 = 100;
/// Below this mean size in bytes, one of nginx's usual buffers would be a noticeable part of a segment.
const SMALL_SEGMENT: f64 = 256e3;

pub(crate) struct Fleet {
    trial: Arc<Trial>,
    installed: Installed,
    /// By node.
    posts: BTreeMap<usize, Post>,
    /// Why a cache has ended before its time.
    failure: Arc<tokio::sync::SetOnce<String>>,
}

/// One router. The caches that it will need after failures are started beforehand, as a start takes the run's time.
#[derive(Default)]
struct Post {
    /// In the order of their turns, each with what ends its upkeep.
    caches: Vec<(Cache, CancellationToken)>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    serving: Option<usize>,
    next: usize,
    samples: Samples,
}

impl Fleet {
    /// Starts a cache for each router with room. `upstream` tells where the receiving end of a hop reaches the other.
    pub(crate) async fn start(
        trial: &Arc<Trial>,
        installed: &Installed,
        speed: u32,
        upstream: impl Fn(Hop) -> SocketAddr,
        stop: &CancellationToken,
    ) -> Result<Self, BoxError> {
        let (network, bitrates) = (&trial.scenario.network, Arc::new(Bitrates::of(trial)));
        let sizes = match installed.rival {
            Rival::Nginx => allowance::sizes(trial, nginx::charge()?, stop),
            Rival::Varnish => allowance::sizes(trial, varnish::charge, stop),
        };
        let routes = network.routes(|_| false);
        let next_towards = |origin: usize, node| {
            let (hop, name) = (routes.arrival(origin, node)?, &network.nodes[origin].name);
            let prefix = if hop.from == origin { String::new() } else { format!("/{name}") };
            Some(Upstream { origin: Arc::clone(name), address: upstream(hop), prefix })
        };
        let passes =
            |home: usize, node| (0..network.origins).any(|origin| routes.climb(origin, home).any(|hop| hop.to == node));
        let start = async |node: usize| {
            let folder = tempfile::Builder::new().prefix("riffle-lab-").tempdir()?;
            let (listen, _claim) = claim_port()?;
            let site = Site {
                name: Arc::clone(&network.nodes[node].name),
                room: trial.assignments[node].room().0,
                size: sizes[node].0,
                listen,
                upstreams: (0..network.origins).filter_map(|origin| next_towards(origin, node)).collect(),
                speed,
                viewers: network.homes.iter().filter(|home| passes(**home, node)).count(),
                hops: (0..network.origins).map(|origin| routes.climb(origin, node).count()).max().unwrap_or(0),
                has_small_segments: trial.scenario.catalogue.mean_size() < SMALL_SEGMENT,
                folder: std::path::absolute(folder.path())?,
            };
            let started = Cache::start(installed, &site, folder, Ledger::new(Arc::clone(&bitrates))).await;
            let blame = |error| format!("{} did not start at {}: {error}", installed.rival.name(), site.name);
            Ok::<_, BoxError>((node, started.map_err(blame)?))
        };
        let recovering = trial.scenario.changes.iter().filter_map(|(_, change)| match change {
            Change::Recover(node) => Some(*node),
            _ => None,
        });
        let nodes = network.routers().chain(recovering).filter(|node| trial.assignments[*node].rival.is_some());
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut starts = std::pin::pin!(stream::iter(nodes).map(start).buffered(cores));
        let mut fleet = Self {
            trial: Arc::clone(trial),
            installed: installed.clone(),
            posts: BTreeMap::new(),
            failure: Arc::default(),
        };
        while let Some((node, (cache, upkeep))) = starts.try_next().await? {
            fleet.add(node, cache, upkeep);
        }
        Ok(fleet)
    }

    /// Ends the cache at a router. If `is_replaced`, an empty one takes over, and this tells where that listens.
    pub(crate) fn relieve(&self, node: usize, is_replaced: bool) -> Option<SocketAddr> {
        let post = self.posts.get(&node)?;
        let mut state = post.state.lock();
        if let Some((cache, upkeep)) = state.serving.take().map(|turn| &post.caches[turn]) {
            upkeep.cancel();
            cache.stop();
        }
        if !is_replaced {
            return None;
        }
        let (cache, _) = post.caches.get(state.next)?;
        (state.serving, state.next) = (Some(state.next), state.next + 1);
        Some(cache.address)
    }

    /// Reads the caches at even intervals of the measured time.
    pub(crate) async fn sample(self: Arc<Self>, clock: Clock) {
        let window = &self.trial.scenario.run.window;
        for number in 0..=SAMPLES {
            clock.sleep_until(window.start + (window.end - window.start) * number / SAMPLES).await;
            block_in_place(|| self.each_ledger(|_, ledger, samples| samples.take(ledger)));
        }
    }

    /// The bytes that are held now, by node and bitrate.
    pub(crate) fn held(&self) -> Vec<(usize, Bitrate, u64)> {
        let mut held = Vec::new();
        self.each_ledger(|node, ledger, _| held.extend(ledger.held().map(|(bitrate, bytes)| (node, bitrate, bytes))));
        held
    }

    /// Returns if a cache ends before its time.
    pub(crate) async fn failure(&self) -> BoxError {
        self.failure.wait().await.as_str().into()
    }

    /// Adds to a run's outcome what was run, what it held, and whether that was fair.
    pub(crate) fn conclude(&self, outcome: &mut Outcome) {
        let (rival, nodes) = (self.installed.rival, &self.trial.scenario.network.nodes);
        let mut run = RivalRun { version: self.installed.version.clone(), ..RivalRun::default() };
        let (mut off, mut refusals) = (Vec::new(), 0);
        for (&node, Post { caches, state }) in &self.posts {
            let (name, room, samples) = (&nodes[node].name, self.trial.assignments[node].room(), &state.lock().samples);
            run.held.extend(samples.summary().map(|held| (node, held)));
            off.extend(samples.off(room).map(|held: ByteSize| format!("{held} for {room} at {name}")));
            refusals += caches.iter().map(|(cache, _)| cache.refusals()).sum::<u64>();
            if self.trial.logged {
                let extension = if rival == Rival::Nginx { "conf" } else { "vcl" };
                run.configurations.insert(format!("{name}.{extension}"), caches[0].0.configuration.clone());
            }
        }
        if let Some(first) = off.first() {
            let count = off.len();
            outcome.warnings.push(format!("at {count} of its routers it did not keep to the room, as with {first}"));
        }
        if refusals > 0 {
            outcome.warnings.push(format!("{refusals} fetches broke off, as all that the store held was in use"));
        }
        outcome.rival = Some(run);
    }

    fn add(&mut self, node: usize, cache: Cache, upkeep: Upkeep) {
        let (over, failure) = (CancellationToken::new(), Arc::clone(&self.failure));
        let who = format!("{} at {}", self.installed.rival.name(), self.trial.scenario.network.nodes[node].name);
        self.posts.entry(node).or_default().caches.push((cache, over.clone()));
        tokio::spawn(async move {
            if let Some(Err(error)) = over.run_until_cancelled(upkeep).await
                && !over.is_cancelled()
            {
                let _ = failure.set(format!("{who} failed: {error}"));
            }
        });
    }

    fn each_ledger(&self, mut read: impl FnMut(usize, &Ledger, &mut Samples)) {
        for (node, post) in &self.posts {
            let mut state = post.state.lock();
            if let Some(turn) = state.serving {
                read(*node, &post.caches[turn].0.ledger(), &mut state.samples);
            }
        }
    }
}

impl Drop for Fleet {
    /// They all end at once, and then each is waited for.
    fn drop(&mut self) {
        for (cache, upkeep) in self.posts.values().flat_map(|post| &post.caches) {
            upkeep.cancel();
            cache.stop();
        }
    }
}

/// A free port for a server that cannot take port 0. On Linux a socket keeps it from others until the server has it too.
fn claim_port() -> std::io::Result<(SocketAddr, Option<TcpSocket>)> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    Ok((socket.local_addr()?, cfg!(target_os = "linux").then_some(socket)))
}
