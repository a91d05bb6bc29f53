//! What more objects, connections and threads cost.

use std::net::TcpStream;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::ByteSize;

use crate::contenders::{CACHES, Contender, Setup};
use crate::load::{self, Load, MANIFEST, Round, per_cpu_second, segment};
use crate::support::{Connection, Process, Server, in_parallel};
use crate::system::{LOAD_CORE, MEASURED_CORE, family, memory_bytes, pinned, status_bytes};

/// So small that the proxy's own work outweighs the kernel's.
const TINY: ByteSize = ByteSize::kib(1);
const ROUNDS: u64 = 8;
const LIST: u64 = 150_000;
const MAX_GROWTH: f64 = 1.2;
const IDLE: u64 = 5000;

/// A proxy that is full, with the segments before `next` behind it.
struct Full {
    proxy: Server,
    next: u64,
    held: u64,
}

pub(crate) fn objects() -> bool {
    let origin = load::origin(TINY, "");
    let probe = Server::proxy(origin.address, "");
    probe.get(MANIFEST);
    probe.get(&segment(TINY, 999_999));
    let charge = probe.metric("stored_bytes{class=\"0-250k");
    let mut proxies = [100_000, 1_000_000].map(|count| Full::new(&origin, count * charge * 20 / 19));
    let memory = proxies.each_ref().map(|full| memory_bytes(full.proxy.process.id()));
    let (mut hits, mut misses) = ([vec![], vec![]], [vec![], vec![]]);
    for (round, turn) in (0..ROUNDS).flat_map(|round| [(round, 0), (round, 1)]) {
        hits[turn].push(proxies[turn].hit(round));
    }
    for turn in (0..ROUNDS).flat_map(|_| [0, 1]) {
        misses[turn].push(proxies[turn].miss());
    }
    let cost = |rounds: &[Round]| 1e6 / per_cpu_second(rounds);
    println!("| Objects | Memory | A hit (µs of CPU) | A miss that evicts |\n|---|---|---|---|");
    for turn in [0, 1] {
        println!(
            "| {} | {} | {:.1} | {:.1} |",
            proxies[turn].held,
            ByteSize(memory[turn]),
            cost(&hits[turn]),
            cost(&misses[turn])
        );
    }
    let each = (memory[1] - memory[0]) / (proxies[1].held - proxies[0].held);
    println!("\nBeside its body an object takes {} bytes, and is charged {}.", each - TINY.0, charge - TINY.0);
    [hits, misses].iter().all(|[small, large]| cost(large) <= MAX_GROWTH * cost(small))
}

impl Full {
    fn new(origin: &Server, capacity: u64) -> Self {
        let proxy = proxy_on(MEASURED_CORE, origin, &format!("--threads 1 --capacity {capacity}"));
        let mut full = Self { proxy, next: 0, held: 0 };
        while full.proxy.metric("evictions") == 0 {
            full.miss();
        }
        full.held = full.proxy.metric("stored_objects");
        full
    }

    fn miss(&mut self) -> Round {
        let before = self.proxy.metric("upstream_requests");
        let round = Load::SECOND.round(
            &self.proxy.process,
            &self.proxy.url(""),
            (self.next..self.next + LIST / 3).map(|index| segment(TINY, index)),
        );
        // wrk makes its first request only to look at it.
        self.next += self.proxy.metric("upstream_requests") - before + 1;
        round
    }

    /// At random among all but the oldest twentieth.
    fn hit(&self, round: u64) -> Round {
        let (mut rng, held) = (ChaCha8Rng::seed_from_u64(round), self.next - self.held * 19 / 20..self.next);
        Load::SECOND.round(
            &self.proxy.process,
            &self.proxy.url(""),
            (0..LIST).map(|_| segment(TINY, rng.random_range(held.clone()))),
        )
    }
}

pub(crate) fn idle() -> bool {
    let origin = load::origin(TINY, "");
    println!("| Server | Bytes for an idle connection |\n|---|---|");
    for contender in CACHES.into_iter().map(|kind| Contender::start(kind, Setup::new(origin.address))) {
        let used =
            || family(contender.process.id()).iter().filter_map(|pid| status_bytes(*pid, "RssAnon")).sum::<u64>();
        let after_one_request = |_| {
            let mut connection = Connection::open(contender.address, &format!("GET {}", segment(TINY, 0)));
            assert_eq!(connection.read(usize::MAX).status, 200);
            connection.socket.into_inner()
        };
        let _first: Vec<TcpStream> = (0..500).map(after_one_request).collect();
        let (before, _open) = (used(), (0..IDLE).map(after_one_request).collect::<Vec<_>>());
        println!("| {} | {} |", contender.kind.name(), used().saturating_sub(before) / IDLE);
    }
    true
}

/// Two threads of one proxy against two proxies, which share nothing. Both cores are full either way.
pub(crate) fn threads() -> bool {
    let origin = load::origin(TINY, "");
    let cores = [MEASURED_CORE, LOAD_CORE];
    let together = proxy_on(&cores.join(","), &origin, "--threads 2");
    let apart = cores.map(|core| proxy_on(core, &origin, "--threads 1"));
    let round = |proxy: &Server, core| {
        Load { pipelined: 16, core, ..Load::SECOND }.round(
            &proxy.process,
            &proxy.url(""),
            (0..32).map(|index| segment(TINY, index)),
        )
    };
    let (mut shared, mut separate) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        // Each of the two has counted the CPU of the whole process.
        let halves = in_parallel(cores, |core| round(&together, core));
        shared.extend(halves.into_iter().map(|half| Round { cpu_seconds: half.cpu_seconds / 2.0, ..half }));
        separate.extend(in_parallel(apart.iter().zip(cores), |(proxy, core)| round(proxy, core)));
    }
    let [shared, separate] = [shared, separate].map(|rounds| per_cpu_second(&rounds));
    println!(
        "| | Hits per CPU second |\n|---|---|\n| Two processes | {separate:.0} |\n| Two threads of one | {shared:.0} |"
    );
    shared * MAX_GROWTH >= separate
}

fn proxy_on(cores: &str, origin: &Server, more: &str) -> Server {
    let arguments = Server::proxy_arguments(origin.address, more);
    let proxy = Server::of(Process::spawn(&mut pinned(cores, env!("CARGO_BIN_EXE_riffle"), &arguments)), "proxy");
    proxy.get(MANIFEST);
    proxy
}
