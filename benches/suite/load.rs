//! Loading a server with wrk, from the other core.

use std::fs;
use std::net::SocketAddr;

use crate::support::Process;
use crate::system::{LOAD_CORE, cpu_seconds, pinned};

pub(crate) const CONNECTIONS: u32 = 32;
pub(crate) const ROUNDS: usize = 5;
pub(crate) const SECONDS: u32 = 4;

pub(crate) struct Round {
    pub(crate) per_second: f64,
    /// For each second of the server's CPU.
    pub(crate) per_cpu_second: f64,
    pub(crate) p99_ms: f64,
}

/// Asks for `targets` in turn. Any error ends the benchmark.
pub(crate) fn round(server: &Process, address: SocketAddr, targets: impl Iterator<Item = String>) -> Round {
    let dir = tempfile::tempdir().unwrap();
    let [script, list] = ["load.lua", "targets"].map(|name| dir.path().join(name));
    fs::write(&script, include_str!("load.lua")).unwrap();
    fs::write(&list, targets.map(|target| target + "\n").collect::<String>()).unwrap();
    let arguments =
        format!("-t1 -c{CONNECTIONS} -d{SECONDS}s -s {} http://{address} -- {}", script.display(), list.display());
    let before = cpu_seconds(server.id());
    let printed = Process::spawn(&mut pinned(LOAD_CORE, "wrk", &arguments)).finish().with_status(0).stdout;
    let cpu = cpu_seconds(server.id()) - before;
    let figures: Vec<f64> = printed.lines().last().unwrap().split(' ').map(|figure| figure.parse().unwrap()).collect();
    let [requests, errors, p99_us] = figures[..] else { panic!("{printed}") };
    assert_eq!(errors, 0.0, "{address}: {printed}");
    Round { per_second: requests / f64::from(SECONDS), per_cpu_second: requests / cpu, p99_ms: p99_us / 1e3 }
}

/// One figure of each round, rising.
pub(crate) fn sorted(rounds: &[Round], figure: fn(&Round) -> f64) -> Vec<f64> {
    let mut values: Vec<_> = rounds.iter().map(figure).collect();
    values.sort_by(f64::total_cmp);
    values
}
