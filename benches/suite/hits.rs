//! Cache hits for each second of server CPU, beside nginx and Varnish.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use riffle_dash::ByteSize;
use rustix::process::Signal;

use crate::load::{self, CONNECTIONS, ROUNDS, Round, SECONDS, sorted};
use crate::support::{Connection, Process, Server, eventually};
use crate::system::{MEASURED_CORE, pinned};

const SIZES: [ByteSize; 3] = [ByteSize::kib(16), ByteSize::kib(256), ByteSize::mib(2)];
const SEGMENTS: u32 = 32;

struct Contender {
    name: &'static str,
    process: Process,
    address: SocketAddr,
}

pub(crate) fn run() -> bool {
    // In memory, so that nginx's cache files cost it no disk.
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o755)).unwrap();

    let bitrates = SIZES.map(|size| (size.0 * 8).to_string()).join(",");
    let origin =
        Server::origin(&format!("--synthetic --segments {SEGMENTS} --segment-duration 1s --bitrates {bitrates}"));
    let contenders = [riffle(origin.address), nginx(origin.address, dir.path()), varnish(origin.address, dir.path())];
    contenders.iter().for_each(Contender::warm);
    // From here on a miss would be an error, which ends the benchmark.
    drop(origin);

    println!(
        "Median of {ROUNDS} interleaved rounds of {SECONDS} s, with the range; wrk with {CONNECTIONS} connections.\n"
    );
    println!("| Size | Server | Hits per CPU second | Against nginx | p99 latency (ms) |\n|---|---|---|---|---|");
    let mut level = true;
    for size in SIZES {
        let mut samples: [Vec<Round>; 3] = Default::default();
        for turn in (0..ROUNDS).flat_map(|round| (round..round + 3).map(|turn| turn % 3)) {
            samples[turn].push(contenders[turn].load(size));
        }
        let rates = |turn: usize| sorted(&samples[turn], |round| round.per_cpu_second);
        for (turn, Contender { name, .. }) in contenders.iter().enumerate() {
            let (nginx, rates, p99) =
                (rates(1)[ROUNDS / 2], rates(turn), sorted(&samples[turn], |round| round.p99_ms)[ROUNDS / 2]);
            let (median, ratio) = (rates[ROUNDS / 2], rates[ROUNDS / 2] / nginx);
            println!(
                "| {size} | {name} | {median:.0} ({:.0} to {:.0}) | {ratio:.2} | {p99:.2} |",
                rates[0],
                rates[ROUNDS - 1]
            );
            level &= turn != 0 || ratio >= 1.0;
        }
    }
    level
}

fn riffle(origin: SocketAddr) -> Contender {
    let arguments = Server::proxy_arguments(origin, "--threads 1");
    let server =
        Server::of(Process::spawn(&mut pinned(MEASURED_CORE, env!("CARGO_BIN_EXE_riffle"), &arguments)), "proxy");
    Contender { name: "Riffle", address: server.address, process: server.process }
}

fn nginx(origin: SocketAddr, dir: &Path) -> Contender {
    let (address, dir) = (free_address(), dir.display().to_string());
    let config =
        include_str!("nginx.conf").replace("LISTEN", &address.to_string()).replace("ORIGIN", &origin.to_string());
    fs::write(format!("{dir}/nginx.conf"), config).unwrap();
    Contender::start(
        "nginx",
        address,
        pinned(MEASURED_CORE, "/usr/sbin/nginx", &format!("-p {dir}/ -c nginx.conf -e stderr")),
    )
}

fn varnish(origin: SocketAddr, dir: &Path) -> Contender {
    let (address, dir) = (free_address(), dir.display());
    let tuning = "-s malloc,1g -p thread_pools=1 -p thread_pool_min=100 -p vsl_mask=-ReqHeader,-RespHeader,-Timestamp";
    let arguments = format!("-F -j none -T none -n {dir}/varnish -a {address} -b {origin} {tuning}");
    Contender::start("Varnish", address, pinned(MEASURED_CORE, "/usr/sbin/varnishd", &arguments))
}

fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

fn folder(size: ByteSize) -> String {
    format!("/title-1/video-{}/", size.0 * 8)
}

impl Contender {
    fn start(name: &'static str, address: SocketAddr, mut command: Command) -> Self {
        let mut process = Process::spawn(&mut command);
        eventually("it listens", || process.has_ended() || TcpStream::connect(address).is_ok());
        assert!(!process.has_ended(), "{name}: {:?}", process.finish());
        Self { name, process, address }
    }

    fn warm(&self) {
        let get = |path: &str| Connection::open(self.address, &format!("GET {path}")).finish();
        get("/title-1/manifest.mpd");
        for (size, number) in SIZES.into_iter().flat_map(|size| (1..=SEGMENTS).map(move |number| (size, number))) {
            assert_eq!(get(&format!("{}{number}.m4s", folder(size))).body.len() as u64, size.0, "{}", self.name);
        }
    }

    fn load(&self, size: ByteSize) -> Round {
        load::round(&self.process, self.address, (1..=SEGMENTS).map(|number| format!("{}{number}.m4s", folder(size))))
    }
}

impl Drop for Contender {
    /// Killed outright, nginx and Varnish would leave their workers behind.
    fn drop(&mut self) {
        self.process.signal(Signal::TERM);
        eventually("it ends", || self.process.has_ended());
    }
}
