//! Runs a trial on a [`Testbed`]: starts its routers and viewers, applies its events, and takes its readings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_net::BoxError;
use riffle_net::client::parse_url;
use riffle_net::clock::Clock;
use riffle_player::swarm::{Audience, PlayerSession, measure_machine};
use riffle_player::{Assist, HttpSettings, Viewer};
use tokio::sync::mpsc::unbounded_channel;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::budget;
use super::controller::Controller;
use super::router::{self, Router};
use crate::scenario::{self, Assignment, Change, Hop, Routing};
use crate::trial::{Finished, Milestone, Observer, Readings, Trial};

/// A viewer waits out a slow link or an outage, as in the simulator.
pub(super) const PATIENCE: Duration = Duration::from_secs(3600);
const RETRIES: u32 = 1000;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// Origins that are running, and shaped links that wait for routers.
pub(super) trait Testbed {
    /// Where the receiving end of a hop reaches the sending one.
    fn upstream(&self, hop: Hop) -> SocketAddr;

    /// Where a viewer reaches its router.
    fn entrance(&self, viewer: usize) -> SocketAddr;

    /// Where a node, or a viewer counted on from the nodes, reaches one of a controller's caches past all others.
    fn bypass(&self, _cache: usize, _from: usize) -> Option<SocketAddr> {
        None
    }

    /// Starts a router, in place of the one that is there. Tells where its admin listener is, if it is a Riffle.
    async fn start_router(&mut self, router: Router<'_>) -> Result<Option<SocketAddr>, BoxError>;

    /// Gives a running router other routes.
    async fn reroute(&mut self, router: Router<'_>) -> Result<(), BoxError>;

    /// Opens the links.
    fn begin(&mut self, clock: Clock);

    async fn set_rate(&mut self, link: usize, rate: Bitrate) -> Result<(), BoxError>;

    /// The bits that each hop and then each last mile has carried.
    async fn carried(&mut self) -> Result<Vec<f64>, BoxError>;

    /// What is held outside the proxies, by node and bitrate.
    fn held_elsewhere(&self) -> Vec<(usize, Bitrate, u64)> {
        Vec::new()
    }
}

/// The routers of a trial as they are at some moment.
struct Conductor<'a, T> {
    trial: &'a Trial,
    testbed: T,
    speed: u32,
    routing: Routing<'a>,
    assignments: Vec<Assignment>,
    admins: Vec<(usize, SocketAddr)>,
    controller: Option<Controller>,
    readings: Readings,
}

/// Runs `work` on threads of its own, which end with it, so that nothing of one trial is left for the next.
pub(super) fn in_fresh_runtime<T>(work: impl Future<Output = Result<T, BoxError>>) -> Result<T, BoxError> {
    tokio::runtime::Builder::new_multi_thread().enable_all().build()?.block_on(work)
}

/// Runs a trial; `None` if it was stopped. `on_progress` is told the time in the run.
pub(super) async fn conduct(
    trial: &Arc<Trial>,
    testbed: impl Testbed,
    speed: u32,
    stop: &CancellationToken,
    mut on_progress: impl FnMut(Duration),
) -> Result<Option<Finished>, BoxError> {
    let (routing, assignments) = (Routing::new(&trial.scenario.network), trial.assignments.clone());
    let controller = trial.assist().map(|assist| Controller::start(assist, speed)).transpose()?;
    let mut conductor = Conductor {
        trial,
        testbed,
        speed,
        routing,
        assignments,
        admins: Vec::new(),
        controller,
        readings: Readings::default(),
    };
    for node in trial.scenario.network.routers() {
        conductor.start_router(node).await?;
    }
    let (clock, over, viewers) = (Clock::start(speed), CancellationToken::new(), TaskTracker::new());
    conductor.testbed.begin(clock);
    let machine = tokio::spawn(measure_machine(over.clone()));
    let ((sink, mut records), mut http) = (unbounded_channel(), HttpSettings::default());
    (http.timeout, http.retries) = (PATIENCE, RETRIES);
    let audience = Audience::new(http, trial.viewers.len() as u32, clock, move |record| drop(sink.send(record)));
    for viewer in 0..trial.viewers.len() {
        let (session, entrance) = (audience.seat(viewer as u32, None), conductor.testbed.entrance(viewer));
        viewers.spawn(watch(Arc::clone(trial), session, entrance, conductor.assist(viewer), clock, over.child_token()));
    }

    let (mut observer, mut ticks) = (Observer::new(trial), tokio::time::interval(PROGRESS_INTERVAL));
    let (interval, mut next_sample) =
        trial.assist().map_or((Duration::MAX, Duration::MAX), |assist| (assist.config.interval, Duration::ZERO));
    let mut milestones = trial.milestones().into_iter().peekable();
    while let Some(&(time, milestone)) =
        milestones.peek().filter(|_| !conductor.readings.is_complete() || !observer.is_satisfied())
    {
        tokio::select! {
            () = stop.cancelled() => return Ok(None),
            Some(record) = records.recv() => observer.observe(record),
            _ = ticks.tick() => on_progress(clock.now()),
            () = clock.sleep_until(next_sample) => {
                next_sample = clock.now() + interval;
                conductor.sample_links().await?;
            }
            () = clock.sleep_until(time) => match milestones.next() {
                Some((_, Milestone::Deadline)) => break,
                _ => conductor.pass(milestone).await?,
            }
        }
    }

    let cut_short = !observer.is_satisfied();
    audience.close();
    over.cancel();
    while let Some(record) = records.recv().await {
        observer.observe(record);
    }
    let (mut finished, machine) = (observer.finish(conductor.readings, cut_short), machine.await?);
    finished.outcome.warnings.extend(budget::doubt(machine, speed));
    finished.outcome.machine = Some(machine);
    Ok(Some(finished))
}

async fn watch(
    trial: Arc<Trial>,
    mut session: PlayerSession,
    entrance: SocketAddr,
    assist: Option<Assist>,
    clock: Clock,
    over: CancellationToken,
) {
    let viewer = session.id().player as usize;
    for (viewing, visit) in trial.viewers[viewer].visits.iter().enumerate() {
        if over.run_until_cancelled(clock.sleep_until(visit.at)).await.is_none() || over.is_cancelled() {
            return;
        }
        let url =
            parse_url(&format!("http://{entrance}{}", trial.manifest_of(visit.title))).expect("the path is a URL's");
        let (behaviour, rng) = (trial.scenario.demand.behaviour(visit), trial.rng_of(viewer, viewing));
        let mut watcher = Viewer::new(&url, trial.rule_of(viewer), behaviour, rng);
        watcher.assist = assist.as_ref();
        watcher.until = visit.until;
        session.watch(watcher, &over).await;
    }
}

impl<'a, T: Testbed> Conductor<'a, T> {
    async fn pass(&mut self, milestone: Milestone) -> Result<(), BoxError> {
        match milestone {
            Milestone::Start => self.readings.carried[0] = self.testbed.carried().await?,
            Milestone::End | Milestone::Deadline => {
                self.readings.carried[1] = self.testbed.carried().await?;
                self.readings.held = self.testbed.held_elsewhere();
                for &(node, admin) in &self.admins {
                    let status = router::status(admin).await?;
                    self.readings.held.extend(status.bitrates.into_iter().map(|held| (node, held.bps, held.bytes)));
                    self.readings.solver = status.plan.and_then(|plan| plan.solver).or(self.readings.solver.take());
                }
            }
            Milestone::Change(Change::Fail(node)) => {
                self.assignments[node] = Assignment::forwarding();
                self.start_router(node).await?;
            }
            Milestone::Change(Change::Recover(node)) => {
                self.assignments[node] = self.trial.assignments[node].clone();
                self.start_router(node).await?;
            }
            Milestone::Change(change @ Change::Rate(link, rate)) => {
                if self.routing.apply(change) {
                    for node in self.trial.scenario.network.routers() {
                        self.testbed.reroute(self.router(node)).await?;
                    }
                }
                self.testbed.set_rate(link, rate).await?;
                if let Some(controller) = &self.controller {
                    controller.set_rate(&self.trial.scenario.network, link, rate).await?;
                }
            }
        }
        Ok(())
    }

    async fn sample_links(&mut self) -> Result<(), BoxError> {
        let Some(controller) = &self.controller else { return Ok(()) };
        controller.count(&self.trial.scenario.network, &self.testbed.carried().await?).await
    }

    /// How a viewer reaches the controller and its caches; `None` unless the viewer is assisted.
    fn assist(&self, viewer: usize) -> Option<Assist> {
        let (network, home) = (&self.trial.scenario.network, self.trial.scenario.network.homes[viewer]);
        let own = self.trial.assist().filter(|assist| assist.groups.contains(&home))?;
        let url = |(place, &cache): (usize, &usize)| {
            let is_first = scenario::Assist::is_first(network, &self.routing.routes, home, cache);
            let address = if is_first {
                self.testbed.entrance(viewer)
            } else {
                self.testbed.bypass(place, network.nodes.len() + viewer)?
            };
            Some((Arc::clone(&network.nodes[cache].name), format!("http://{address}").into()))
        };
        let mut assist = Assist::new(parse_url(&format!("http://{}", self.controller.as_ref()?.address)).ok()?);
        (assist.group, assist.lasts) = (Some(network.nodes[home].name.to_string()), own.lasts);
        assist.urls = own.caches.iter().enumerate().filter_map(url).collect();
        Some(assist)
    }

    async fn start_router(&mut self, node: usize) -> Result<(), BoxError> {
        let admin = self.testbed.start_router(self.router(node)).await?;
        self.admins.retain(|(other, _)| *other != node);
        self.admins.extend(admin.map(|admin| (node, admin)));
        Ok(())
    }

    fn router(&self, node: usize) -> Router<'a> {
        let hops =
            (0..self.trial.scenario.network.origins).filter_map(|origin| self.routing.routes.arrival(origin, node));
        let upstreams = hops.map(|hop| (hop, self.testbed.upstream(hop))).collect();
        let network = &self.trial.scenario.network;
        let peers = network.peers_of(node).map(|hop| (hop, self.testbed.upstream(hop)));
        let team = self.trial.assist().map(|assist| &assist.caches[..]).filter(|caches| caches.contains(&node));
        let bypass = |(place, cache): (usize, &usize)| {
            Some((*cache, self.testbed.bypass(place, node).filter(|_| *cache != node)?))
        };
        Router {
            scenario: &self.trial.scenario,
            controller: team.and(self.controller.as_ref()).map(|controller| controller.address),
            caches: team.into_iter().flatten().enumerate().filter_map(bypass).collect(),
            node,
            assignment: self.assignments[node].clone(),
            upstreams,
            peers: peers.collect(),
            speed: self.speed,
        }
    }
}
