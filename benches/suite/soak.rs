//! Two proxies in front of a faulty origin that has ten times more content than either can hold. Every byte is checked.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::ByteSize;

use crate::support::{Connection, Mock, Reply, Request, Response, Server, content, in_parallel};
use crate::system::memory_bytes;

const CAPACITY: ByteSize = ByteSize::mib(256);
const DURATION: Duration = Duration::from_secs(120);
const CLIENTS: u64 = 24;
/// Each client keeps this many responses open without reading them.
const STALLED_PER_CLIENT: usize = 3;
const SIZES: [u64; 8] = [900, 20_000, 90_000, 300_000, 700_000, 1_200_000, 2_500_000, 6_000_000];

#[derive(Default)]
struct Counts {
    whole: AtomicU64,
    cut: AtomicU64,
    errors: AtomicU64,
    wrong: AtomicU64,
    bytes: AtomicU64,
}

/// What a client asked for.
struct Wanted {
    object: u64,
    first: u64,
    end: u64,
}

pub(crate) fn run() -> bool {
    let objects = (10 * CAPACITY.0).div_ceil(SIZES.iter().sum()) * SIZES.len() as u64;
    let (faults, dir) = (Mutex::new(ChaCha8Rng::seed_from_u64(0)), tempfile::tempdir().unwrap());
    let origin = Mock::start(move |request| answer(request, faults.lock().unwrap().random_range(0..100)));
    let on_disk = ByteSize::mib(64);
    let core = Server::proxy(
        origin.address,
        &format!("--capacity {CAPACITY} --policy lfu --dir {} --memory {on_disk}", dir.path().display()),
    );
    let edge = Server::proxy(core.address, &format!("--capacity {CAPACITY}"));

    let (counts, start) = (Counts::default(), Instant::now());
    let peaks = std::thread::scope(|scope| {
        scope.spawn(|| in_parallel(0..CLIENTS, |seed| client(&edge, objects, seed, start, &counts)));
        let mut peaks = [0; 2];
        while start.elapsed() < DURATION {
            peaks = [0, 1].map(|which| peaks[which].max(memory_bytes([&edge, &core][which].process.id())));
            std::thread::sleep(Duration::from_millis(20));
        }
        peaks
    });

    let [whole, cut, errors, wrong, bytes] =
        [counts.whole, counts.cut, counts.errors, counts.wrong, counts.bytes].map(AtomicU64::into_inner);
    println!("{DURATION:?}, {CLIENTS} clients, {objects} objects: {} checked.", ByteSize(bytes));
    println!(
        "Responses: {whole} whole, {cut} visibly cut short, {errors} errors, {wrong} with a wrong byte or a hidden cut.\n"
    );
    println!("| Proxy | Evictions | Peak memory | Bound |\n|---|---|---|---|");
    let mut bounded = true;
    for ((name, proxy, resident), peak) in
        [("edge, in memory", &edge, CAPACITY), ("core, on disk", &core, on_disk)].into_iter().zip(peaks)
    {
        let bound = resident.0 + resident.0 / 10 + ByteSize::mib(64).0;
        println!("| {name} | {} | {} | {} |", proxy.metric("evictions"), ByteSize(peak), ByteSize(bound));
        bounded &= peak <= bound;
    }
    bounded && wrong == 0 && whole > 10 * (cut + errors)
}

fn size_of(object: u64) -> u64 {
    SIZES[object as usize % SIZES.len()]
}

/// `roll` is from 0 to 99: 6 in 100 responses are faulty, 1 is not for storing and 20 are chunked.
fn answer(request: &Request, roll: u64) -> Reply {
    let object = &request.path()[1..];
    let size = size_of(object.parse().unwrap());
    let (reply, cut) = (Reply::ranged(request, object, size), (size / 3) as usize);
    match roll {
        0 => Reply::hang_up(),
        1 => Reply::status(503),
        2..4 => reply.cut_at(cut),
        4..6 => reply.chunked().cut_at(cut),
        6 => reply.with("cache-control: no-store"),
        7..27 => reply.chunked(),
        _ => reply,
    }
}

fn client(edge: &Server, objects: u64, seed: u64, start: Instant, counts: &Counts) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed + 1);
    let mut stalled: Vec<(Wanted, Connection)> = Vec::new();
    while start.elapsed() < DURATION {
        let object = (rng.random::<f64>().powi(3) * objects as f64) as u64;
        let (size, behaviour) = (size_of(object), rng.random_range(0..100));
        let first = if behaviour < 20 { rng.random_range(0..size) } else { 0 };
        let end = if behaviour < 20 { rng.random_range(first..size) + 1 } else { size };
        let range = if behaviour < 20 { format!("\nRange: bytes={first}-{}", end - 1) } else { String::new() };
        let (wanted, mut connection) = (Wanted { object, first, end }, edge.open(&format!("GET /{object}{range}")));
        match behaviour {
            20..25 => _ = connection.read(1),
            25..35 => {
                connection.read(1);
                stalled.push((wanted, connection));
            }
            _ => check(&wanted, &connection.finish(), counts),
        }
        if stalled.len() > STALLED_PER_CLIENT {
            let (wanted, connection) = stalled.remove(0);
            check(&wanted, &connection.finish(), counts);
        }
    }
}

fn check(wanted: &Wanted, response: &Response, counts: &Counts) {
    let right = || response.body == content(&wanted.object.to_string(), wanted.first, response.body.len());
    let counter = match response.status {
        0 | 502..=504 => &counts.errors,
        200 | 206 if !response.complete && right() => &counts.cut,
        200 | 206 if response.body.len() as u64 == wanted.end - wanted.first && right() => &counts.whole,
        _ => &counts.wrong,
    };
    counter.fetch_add(1, Relaxed);
    counts.bytes.fetch_add(response.body.len() as u64, Relaxed);
}
