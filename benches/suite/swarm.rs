//! What a player costs in memory and CPU.

use std::time::Duration;

use riffle_dash::ByteSize;

use crate::support::{Process, Server};
use crate::system::{LOAD_CORE, MEASURED_CORE, pinned, status_bytes};

const RIFFLE: &str = env!("CARGO_BIN_EXE_riffle");
const MAX_PER_PLAYER: ByteSize = ByteSize::kib(100);
const CATALOGUE: &str = "--synthetic --segments 100 --bitrates 16k,32k,64k,96k";
const RAMP_SECONDS: f64 = 20.0;
const SECONDS: f64 = 80.0;
const WORKLOAD: &str = "--abr festive,bola,squad,dynamic --rate 160k --threads 1";

pub(crate) fn run() -> bool {
    let origin = Server::of(
        Process::spawn(&mut pinned(LOAD_CORE, RIFFLE, &format!("origin --listen 127.0.0.1:0 {CATALOGUE}"))),
        "origin",
    );
    println!(
        "riffle origin {CATALOGUE}\nriffle play {WORKLOAD} --ramp-up {RAMP_SECONDS}s --duration {SECONDS}s --out DIR\n"
    );
    println!(
        "| Players | Peak memory | For each player | Cores busy | Players per core | Lag p99 (ms) | Bitrate (kbit/s) | Failed |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    let mut met = true;
    for players in [1000, 10_000] {
        let out = tempfile::tempdir().unwrap();
        let (url, timing) =
            (origin.url("/title-1/manifest.mpd"), format!("--ramp-up {RAMP_SECONDS} --duration {SECONDS}"));
        let arguments =
            format!("play {url} --players {players} {WORKLOAD} {timing} --json --out {}", out.path().display());
        let (mut process, mut peak) = (Process::spawn(&mut pinned(MEASURED_CORE, RIFFLE, &arguments)), 0);
        while !process.has_ended() {
            peak = status_bytes(process.id(), "VmHWM").unwrap_or(peak);
            std::thread::sleep(Duration::from_millis(20));
        }
        let summary = process.finish().json();
        let rows = summary["results"].as_array().unwrap();
        let sum = |name: &str| rows.iter().map(|row| row[name].as_f64().unwrap()).sum::<f64>();
        let (machine, failed) = (&summary["runs"][0]["machine"], sum("failed_viewings"));
        let (cores, each) = (machine["cores_used"].as_f64().unwrap(), peak / players);
        let mean_present = players as f64 * (1.0 - RAMP_SECONDS / SECONDS / 2.0);
        println!(
            "| {players} | {} | {} | {cores:.2} | {:.0} | {} | {:.0} | {failed} |",
            ByteSize(peak),
            ByteSize(each),
            mean_present / cores,
            machine["lag_p99_ms"],
            sum("bitrate_kbps") / rows.len() as f64,
        );
        met &= failed == 0.0 && each <= MAX_PER_PLAYER.0;
    }
    met
}
