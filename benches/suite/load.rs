//! Loading a server with wrk, from the other core.

use std::fs;

use riffle_dash::ByteSize;

use crate::support::{Process, Server};
use crate::system::{LOAD_CORE, cpu_seconds, pinned};

pub(crate) const CONNECTIONS: u32 = 32;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) seconds: u32,
    /// Requests that a connection sends together.
    pub(crate) pipelined: u32,
    /// Whether it ends with the list, or starts on it again.
    pub(crate) once: bool,
    pub(crate) core: &'static str,
}

pub(crate) struct Round {
    pub(crate) requests: f64,
    pub(crate) cpu_seconds: f64,
    pub(crate) p99_ms: f64,
}

impl Load {
    pub(crate) const SECOND: Self = Self { seconds: 1, pipelined: 1, once: false, core: LOAD_CORE };

    /// Asks for `targets` in turn. Any error ends the benchmark.
    pub(crate) fn round(self, server: &Process, url: &str, targets: impl Iterator<Item = String>) -> Round {
        let dir = tempfile::tempdir().unwrap();
        let [script, list] = ["load.lua", "targets"].map(|name| dir.path().join(name));
        fs::write(&script, include_str!("load.lua")).unwrap();
        fs::write(&list, targets.map(|target| target + "\n").collect::<String>()).unwrap();
        let (Self { seconds, pipelined, .. }, ending) = (self, if self.once { "once" } else { "again" });
        let arguments = format!(
            "-t1 -c{CONNECTIONS} -d{seconds}s --timeout 10s -s {} {url} -- {} {pipelined} {ending}",
            script.display(),
            list.display()
        );
        let before = cpu_seconds(server.id());
        let printed = Process::spawn(&mut pinned(self.core, "wrk", &arguments)).finish().with_status(0).stdout;
        let cpu_seconds = cpu_seconds(server.id()) - before;
        let figures: Vec<f64> =
            printed.lines().last().unwrap().split(' ').map(|figure| figure.parse().unwrap()).collect();
        let [requests, errors, p99_us] = figures[..] else { panic!("{printed}") };
        assert_eq!(errors, 0.0, "{url}: {printed}");
        Round { requests, cpu_seconds, p99_ms: p99_us / 1e3 }
    }
}

/// Requests for each second of the server's CPU, over all the rounds.
pub(crate) fn per_cpu_second(rounds: &[Round]) -> f64 {
    rounds.iter().map(|round| round.requests).sum::<f64>() / rounds.iter().map(|round| round.cpu_seconds).sum::<f64>()
}

/// One figure of each round, rising.
pub(crate) fn sorted(rounds: &[Round], figure: impl Fn(&Round) -> f64) -> Vec<f64> {
    let mut values: Vec<_> = rounds.iter().map(figure).collect();
    values.sort_by(f64::total_cmp);
    values
}

pub(crate) const MANIFEST: &str = "/title-1/manifest.mpd";

/// An origin on the load's core, whose one title has as many segments of this size as anyone could ask for.
pub(crate) fn origin(size: ByteSize, more: &str) -> Server {
    let arguments = format!(
        "origin --listen 127.0.0.1:0 --synthetic --segments 10000000 --segment-duration 1s --bitrates {} {more}",
        size.0 * 8
    );
    Server::of(Process::spawn(&mut pinned(LOAD_CORE, env!("CARGO_BIN_EXE_riffle"), &arguments)), "origin")
}

/// From 0.
pub(crate) fn segment(size: ByteSize, index: u64) -> String {
    format!("/title-1/video-{}/{}.m4s", size.0 * 8, index + 1)
}
