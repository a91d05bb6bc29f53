//! Queries that a controller answers on one core, with a million segments in its map.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use riffle_dash::{Bitrate, ByteSize, TitleId};
use riffle_placement::sabr::{Change, REPORT_PATH, Report};
use serde_json::Value;

use crate::load::{Load, per_cpu_second, sorted};
use crate::support::{Process, Server};
use crate::system::{MEASURED_CORE, memory_bytes, pinned};

const ROUNDS: usize = 5;
const LOAD: Load = Load { seconds: 4, ..Load::SECOND };
const TARGET_PER_SECOND: f64 = 20_000.0;
const SECRET: &str = "known-to-the-benchmark";
const TITLES: u64 = 1000;
const SEGMENTS: u64 = 200;
const BITRATES: u64 = 5;
const CACHES: u64 = 4;

pub(crate) fn run() -> bool {
    let arguments = concat!(
        "controller --listen 127.0.0.1:0 --threads 1 --config ",
        env!("CARGO_MANIFEST_DIR"),
        "/deploy/controller.toml"
    );
    let mut command = pinned(MEASURED_CORE, env!("CARGO_BIN_EXE_riffle"), arguments);
    let server = Server::of(Process::spawn(command.env("RIFFLE_SECRET", SECRET)), "controller");
    let (started, mut sequence) = (Instant::now(), 0);
    for titles in Vec::from_iter(0..TITLES).chunks(40) {
        (0..CACHES).for_each(|cache| report(&server, cache, sequence, titles));
        sequence += 1;
    }
    let (loading, status) =
        (started.elapsed(), serde_json::from_slice::<Value>(&server.get("/v1/status").body).unwrap());
    assert_eq!(status["segments"], TITLES * SEGMENTS * BITRATES);

    let (mut rng, is_over) = (rand::rngs::ChaCha8Rng::seed_from_u64(1), AtomicBool::new(false));
    let mut query = move || {
        format!(
            "/v1/advice?title={}&from={}&group=a",
            path(rng.random_range(0..TITLES)),
            rng.random_range(1..SEGMENTS - 4)
        )
    };
    let rounds: Vec<_> = std::thread::scope(|scope| {
        // A cache that stopped reporting would be left out of the answers.
        scope.spawn(|| {
            for sequence in (sequence..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                (0..CACHES).for_each(|cache| report(&server, cache, sequence, &[]));
                std::thread::sleep(Duration::from_secs(1));
            }
        });
        let round = |_| LOAD.round(&server.process, &server.url(""), std::iter::repeat_with(&mut query).take(100_000));
        let rounds = (0..ROUNDS).map(round).collect();
        let advice: Value = serde_json::from_slice(&server.get(&query()).body).unwrap();
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(advice["caches"].as_array().unwrap().len() as u64, CACHES);
        rounds
    });
    let (rates, p99) = (
        sorted(&rounds, |round| round.requests / f64::from(LOAD.seconds)),
        sorted(&rounds, |round| round.p99_ms)[ROUNDS / 2],
    );
    println!(
        "| Segments | Reported in (s) | Memory | Queries a second | For each CPU second | p99 latency (ms) |\n|---|---|---|---|---|---|"
    );
    println!(
        "| {} | {:.1} | {} | {:.0} ({:.0} to {:.0}) | {:.0} | {p99:.2} |",
        status["segments"],
        loading.as_secs_f64(),
        ByteSize(memory_bytes(server.process.id())),
        rates[ROUNDS / 2],
        rates[0],
        rates[ROUNDS - 1],
        per_cpu_second(&rounds),
    );
    rates[ROUNDS / 2] >= TARGET_PER_SECOND
}

fn path(title: u64) -> String {
    format!("/title-{title}/manifest.mpd")
}

/// Each segment is at two caches.
fn report(server: &Server, cache: u64, sequence: u64, titles: &[u64]) {
    let mut report = Report::new(&format!("c{}", cache + 1), None, sequence);
    for (title, cell) in
        titles.iter().flat_map(|title| (0..SEGMENTS * BITRATES).map(|cell| (TitleId::of(&path(*title)), cell)))
    {
        let segment = (title, 0, 0, Bitrate(1_000_000 << (cell % BITRATES)), 1 + cell / BITRATES).into();
        report.changes.extend((cell + cache).is_multiple_of(2).then_some((Change::Gained, segment)));
    }
    let body = serde_json::to_string(&report).unwrap();
    let response = server.ask(&format!("POST {REPORT_PATH}\nAuthorization: Bearer {SECRET}\n\n{body}"));
    assert!(response.text().contains("\"resync\":false"), "{response:?}");
}
