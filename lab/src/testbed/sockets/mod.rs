//! The `sockets` engine: everything in one process, joined over loopback by relays that shape the links.

mod bypasses;
mod relay;
mod transcoding;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_net::BoxError;
use riffle_net::clock::Clock;
use riffle_net::link::Link;
use riffle_net::server::{bind, serve};
use riffle_net::trace::Trace;
use riffle_origin::Origin;
use riffle_proxy::{Config, Proxy, Reloader};
use tokio::net::TcpListener;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::bypasses::Bypasses;
use self::relay::{Relay, Shaping};
use self::transcoding::Front;
use super::conductor::{PATIENCE, Testbed, conduct, in_fresh_runtime};
use super::pieces::Pieces;
use super::rivals::{Fleet, Installed};
use super::router::{Router, Wiring};
use crate::scenario::{Change, Content, Hop, Scenario};
use crate::trial::{Finished, Trial};

const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

struct Loopback {
    trial: Arc<Trial>,
    /// One server stands for every origin. Their links are their own.
    origin: SocketAddr,
    /// A relay for each hop, and then one for each viewer's last mile.
    relays: Vec<Arc<Relay>>,
    bypasses: Option<Bypasses>,
    /// Every relay with its listener, until the links are opened.
    waiting: Vec<(Arc<Relay>, TcpListener)>,
    /// Once the links are open, the shaping of each hop and then of each last mile.
    links: Arc<[Shaping]>,
    routers: HashMap<usize, Running>,
    pieces: OnceLock<Arc<Pieces>>,
    rivals: Option<Arc<Fleet>>,
}

struct Running {
    reloader: Reloader,
    front: Option<Arc<Front>>,
    _stop: DropGuard,
}

/// Runs a trial; `None` if it was stopped. `rival` is the program that it needs, if any.
pub(crate) fn run(
    trial: Trial,
    rival: Option<&Installed>,
    speed: u32,
    stop: &CancellationToken,
    on_progress: impl FnMut(Duration),
) -> Result<Option<Finished>, BoxError> {
    let trial = Arc::new(trial);
    in_fresh_runtime(async {
        let mut testbed = Loopback::new(Arc::clone(&trial))?;
        let Some(rival) = rival else { return conduct(&trial, testbed, speed, stop, on_progress).await };
        let start = Fleet::start(&trial, rival, speed, |hop| testbed.upstream(hop), stop);
        let Some(fleet) = stop.run_until_cancelled(start).await.transpose()?.map(Arc::new) else { return Ok(None) };
        testbed.rivals = Some(Arc::clone(&fleet));
        let mut finished = tokio::select! {
            finished = conduct(&trial, testbed, speed, stop, on_progress) => finished?,
            error = fleet.failure() => return Err(error),
        };
        finished.iter_mut().for_each(|finished| fleet.conclude(&mut finished.outcome));
        Ok(finished)
    })
}

impl Loopback {
    fn new(trial: Arc<Trial>) -> Result<Self, BoxError> {
        let Scenario { network, catalogue, .. } = &*trial.scenario;
        let content = match &catalogue.content {
            Content::Synthetic { titles, .. } => Origin::synthetic(titles.clone(), None),
            Content::Folder { root, .. } => Origin::folder(root, None),
        };
        let (listener, origin) = bind(ANY_PORT)?;
        tokio::spawn(content?.serve(listener, CancellationToken::new()));
        let mut waiting = Vec::new();
        let mut open = |link| {
            let (listener, address) = bind(ANY_PORT)?;
            let relay = Arc::new(Relay::new(address, link));
            waiting.push((Arc::clone(&relay), listener));
            Ok::<_, BoxError>(relay)
        };
        let relays =
            (0..2 * network.links.len() + network.homes.len()).map(&mut open).collect::<Result<Vec<_>, _>>()?;
        let bypasses = trial.assist().map(|assist| Bypasses::new(assist, network, || open(0))).transpose()?;
        network
            .hops()
            .filter(|hop| hop.from < network.origins)
            .for_each(|hop| relays[hop.number].redirect(Some(origin)));
        Ok(Self {
            trial,
            origin,
            relays,
            bypasses,
            waiting,
            links: Arc::default(),
            routers: HashMap::new(),
            pieces: OnceLock::new(),
            rivals: None,
        })
    }

    /// Breaks the connections of a router, and leads new ones to it: its viewers' to `entrance`, others to `address`.
    fn connect(&self, node: usize, address: SocketAddr, entrance: SocketAddr) {
        let network = &self.trial.scenario.network;
        for hop in network.hops().filter(|hop| [hop.from, hop.to].contains(&node)) {
            self.relays[hop.number].redirect((hop.from == node).then_some(address));
        }
        let own_viewers = self.last_miles().iter().zip(&network.homes).filter(|(_, home)| **home == node);
        own_viewers.for_each(|(relay, _)| relay.redirect(Some(entrance)));
    }

    fn last_miles(&self) -> &[Arc<Relay>] {
        &self.relays[2 * self.trial.scenario.network.links.len()..]
    }
}

impl Testbed for Loopback {
    fn upstream(&self, hop: Hop) -> SocketAddr {
        self.relays[hop.number].address
    }

    fn entrance(&self, viewer: usize) -> SocketAddr {
        self.last_miles()[viewer].address
    }

    fn bypass(&self, cache: usize, from: usize) -> Option<SocketAddr> {
        Some(self.bypasses.as_ref()?.address(cache, from))
    }

    async fn start_router(&mut self, router: Router<'_>) -> Result<Option<SocketAddr>, BoxError> {
        let is_rival = router.assignment.rival.is_some();
        if let Some(address) = self.rivals.as_ref().and_then(|fleet| fleet.relieve(router.node, is_rival)) {
            self.connect(router.node, address, address);
            self.routers.remove(&router.node);
            return Ok(None);
        }
        let (proxy, stop, network) =
            (Proxy::start(config(&router)).await?, CancellationToken::new(), &router.scenario.network);
        let (address, admin, reloader) =
            (proxy.address(), proxy.admin_address().ok_or("no admin listener")?, proxy.reloader());
        tokio::spawn(proxy.serve(stop.clone()));
        let (mut entrance, mut front) = (address, None);
        if let Some(room) = router.assignment.transcoder {
            let pieces = Arc::clone(self.pieces.get_or_init(|| Arc::new(Pieces::of(&self.trial))));
            let server = Arc::clone(front.insert(Arc::new(Front::new(
                Arc::clone(&self.trial),
                pieces,
                router.name(),
                room,
                [address, self.origin],
            ))));
            let listener;
            (listener, entrance) = bind(ANY_PORT)?;
            tokio::spawn(serve(listener, stop.clone(), move |request| Arc::clone(&server).respond(request)));
        }
        self.connect(router.node, address, entrance);
        self.bypasses.iter_mut().for_each(|bypasses| bypasses.on_start(router.node, address, network));
        self.routers.insert(router.node, Running { reloader, front, _stop: stop.drop_guard() });
        Ok(Some(admin))
    }

    async fn reroute(&mut self, router: Router<'_>) -> Result<(), BoxError> {
        // A scenario in which a rival's routes would change has been refused.
        let Some(running) = self.routers.get(&router.node) else { return Ok(()) };
        Ok(running.reloader.reload(config(&router)).map(drop)?)
    }

    fn begin(&mut self, clock: Clock) {
        let scenario = &self.trial.scenario;
        let shaping = |trace, offset: Duration, delay: Duration, is_last_mile| Shaping {
            link: Link::new(trace, offset + clock.now(), clock),
            clock,
            round_trip: 2 * delay,
            is_last_mile,
            owed: 0.0.into(),
            carried: 0.into(),
        };
        let hops = scenario.network.hops().map(|hop| {
            shaping(
                rates_of(scenario, hop.link()).into(),
                Duration::ZERO,
                scenario.network.links[hop.link()].delay,
                false,
            )
        });
        let last_miles = self
            .trial
            .viewers
            .iter()
            .map(|viewer| shaping(viewer.last_mile.clone(), viewer.offset, scenario.access.delay, true));
        self.links = hops.chain(last_miles).collect();
        for (relay, listener) in self.waiting.drain(..) {
            tokio::spawn(relay.serve(listener, Arc::clone(&self.links)));
        }
        if let Some(fleet) = &self.rivals {
            tokio::spawn(Arc::clone(fleet).sample(clock));
        }
    }

    /// The rate itself follows from the link's trace.
    async fn set_rate(&mut self, link: usize, rate: Bitrate) -> Result<(), BoxError> {
        self.relays[2 * link..][..2].iter().filter(|_| rate.0 == 0).for_each(|relay| relay.redirect(None));
        self.bypasses.iter_mut().for_each(|bypasses| bypasses.set_rate(link, rate, &self.trial.scenario.network));
        Ok(())
    }

    async fn carried(&mut self) -> Result<Vec<f64>, BoxError> {
        Ok(self.links.iter().map(Shaping::carried_bits).collect())
    }

    fn held_elsewhere(&self) -> Vec<(usize, Bitrate, u64)> {
        let fronts = self.routers.iter().filter_map(|(node, running)| Some((*node, running.front.as_ref()?)));
        fronts
            .flat_map(|(node, front)| {
                front.transcoder.lock().held().map(|(bitrate, bytes)| (node, bitrate, bytes)).collect::<Vec<_>>()
            })
            .chain(self.rivals.iter().flat_map(|fleet| fleet.held()))
            .collect()
    }
}

fn config(router: &Router<'_>) -> Config {
    let wiring = Wiring {
        listen: ANY_PORT,
        admin: ANY_PORT,
        neighbours: ANY_PORT.ip().into(),
        upstream_timeout: PATIENCE,
        model: None,
        is_embedded: true,
    };
    let mut config = router.config(wiring);
    config.plan.learnt.clone_from(&router.assignment.settings.tuning.model);
    config
}

/// A link's rate over the run, with the scenario's events.
fn rates_of(scenario: &Scenario, link: usize) -> Trace {
    let usual = scenario.network.links[link].rate;
    let own = scenario.changes.iter().filter_map(|(time, change)| match change {
        Change::Rate(changed, rate) if *changed == link && *time < scenario.deadline() => Some((*time, *rate)),
        _ => None,
    });
    // A trace must carry something, even if the link is cut for good.
    let end = scenario.deadline();
    let corners: Vec<_> =
        [(Duration::ZERO, usual)].into_iter().chain(own).chain([(end, usual), (2 * end, usual)]).collect();
    let steps = corners.windows(2).map(|pair| ((pair[1].0 - pair[0].0).as_secs_f64(), pair[0].1.0 as f64, 0.0));
    Trace::from_steps(steps).unwrap_or_else(|_| Trace::constant(usual))
}
