//! Whether this machine can carry a scenario's real bytes, and how fast.

use std::time::Duration;

use riffle_dash::ByteSize;
use riffle_player::results::Machine;

use crate::scenario::{Engine, Scenario};

/// Bytes over one hop, for each second and core: what the default speed aims at if nothing hits, and what no machine
/// that we know could do.
const COMFORTABLE: f64 = 250e6;
const HOPELESS: f64 = 4e9;
/// Beyond these, a timer's millisecond or a packet's round trip is too large a part of a download.
const FASTEST_BY_DEFAULT: [(Engine, u32); 2] = [(Engine::Sockets, 20), (Engine::Netns, 5)];
/// The most routers and viewers.
const LIMITS: [(Engine, usize, usize); 2] = [(Engine::Sockets, 500, 5000), (Engine::Netns, 200, 1000)];
/// The most relays past caches, each of which takes a port.
const MAX_BYPASSES: usize = 10_000;
/// The timer lag, in the run's own time, beyond which a result gets a warning.
const MAX_LAG: Duration = Duration::from_millis(250);
const MAX_CPU_SHARE: f64 = 0.9;

pub(crate) struct Budget {
    pub(crate) speed: u32,
    /// The real time that one trial takes.
    pub(crate) wall_time: Duration,
}

impl Budget {
    /// `None` for the simulator.
    pub(crate) fn of(scenario: &Scenario) -> Result<Option<Self>, String> {
        let Scenario { network, catalogue, run, demand, .. } = scenario;
        let Some(place) = LIMITS.iter().position(|(engine, ..)| *engine == run.engine) else { return Ok(None) };
        let ((_, routers, viewers), name) = (LIMITS[place], run.engine.name());
        if network.routers().len() > routers || network.homes.len() > viewers {
            return Err(format!(
                "the {name} engine takes up to {routers} routers and {viewers} viewers; use --engine sim"
            ));
        }
        let caches = scenario.assist.as_ref().map_or(0, |assist| assist.caches.len());
        if caches * (network.nodes.len() + network.homes.len()) > MAX_BYPASSES {
            return Err(format!(
                "with a controller, caches times nodes and viewers may be {MAX_BYPASSES}; use --engine sim"
            ));
        }
        let routes = network.routes(|_| false);
        let watching = catalogue.longest().div_duration_f64(demand.interval).min(1.0);
        let hops: usize = network.homes.iter().map(|home| 1 + routes.climb(0, *home).count()).sum();
        let mean_rate =
            catalogue.classes.iter().map(|rate| rate.0 as f64 / 8.0).sum::<f64>() / catalogue.classes.len() as f64;
        let (traffic, least) = (
            watching * hops as f64 * mean_rate,
            watching * network.homes.len() as f64 * catalogue.classes[0].0 as f64 / 8.0,
        );

        let cores = std::thread::available_parallelism().map_or(1, usize::from) as f64;
        let speed = run.speed.unwrap_or(((COMFORTABLE * cores / traffic) as u32).clamp(1, FASTEST_BY_DEFAULT[place].1));
        if least * f64::from(speed) > HOPELESS * cores {
            let rate = ByteSize((least * f64::from(speed)) as u64);
            return Err(format!("{cores} cores cannot move {rate} a second; lower run.speed, or use --engine sim"));
        }
        let length = run.window.end + catalogue.longest();
        let room: f64 = network.nodes.iter().map(|node| (node.capacity.0 as f64).min(catalogue.bytes())).sum();
        let (needed, memory) = (ByteSize(room.min(traffic * length.as_secs_f64()) as u64), memory());
        if needed.0 > memory.0 / 5 * 4 {
            return Err(format!(
                "the caches would fill {needed} of this machine's {memory} of memory; shrink them, or use --engine sim"
            ));
        }
        Ok(Some(Self { speed, wall_time: length / speed }))
    }
}

/// A warning, if the machine may have shaped a trial's result.
pub(super) fn doubt(Machine { lag_p99_ms, cores_used, threads, .. }: Machine, speed: u32) -> Option<String> {
    let lag = Duration::from_millis(lag_p99_ms) * speed;
    (lag > MAX_LAG || cores_used > MAX_CPU_SHARE * threads as f64).then(|| {
        format!(
            "the machine did not keep up at speed {speed}: timers were {} ms of the run's time late (99th percentile) and \
             {cores_used:.2} of {threads} cores were busy; lower run.speed",
            lag.as_millis()
        )
    })
}

#[cfg(target_os = "linux")]
fn memory() -> ByteSize {
    let info = rustix::system::sysinfo();
    ByteSize(info.totalram as u64 * u64::from(info.mem_unit))
}

#[cfg(not(target_os = "linux"))]
fn memory() -> ByteSize {
    ByteSize(u64::MAX)
}
