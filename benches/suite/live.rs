//! The delay that a cache adds to each chunk of a low-latency segment that many read at once.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use riffle_dash::ByteSize;

use crate::contenders::{Contender, Kind, Setup};
use crate::load::{self, MANIFEST, segment};
use crate::support::{Connection, PATIENCE};
use crate::system::{bytes_written, cpu_seconds, pin_this_thread_to_the_load_core};

const KINDS: [Kind; 5] = [Kind::Riffle, Kind::Nginx, Kind::NginxUnbuffered, Kind::Varnish, Kind::TrafficServer];
const READERS: usize = 1000;
const ROUNDS: usize = 6;
/// Of one second. The origin makes it in quarters.
const SIZE: ByteSize = ByteSize::kib(128);
const CHUNKS: u64 = 4;

struct Reader {
    socket: TcpStream,
    /// With the header and the chunks' framing, which are far shorter than a chunk.
    received: u64,
    arrivals: Vec<Instant>,
}

pub(crate) fn run() -> bool {
    let origin = load::origin(SIZE, "--live --low-latency");
    let contenders = KINDS.map(|kind| Contender::start(kind, Setup { live: true, ..Setup::new(origin.address) }));
    let mut records = KINDS.map(|_| (Vec::new(), 0, 0.0));
    for turn in (0..ROUNDS * KINDS.len()).map(|turn| turn % KINDS.len()) {
        let (Contender { address, process, .. }, (delays, fetched, cpu)) = (&contenders[turn], &mut records[turn]);
        assert_eq!(Connection::open(*address, &format!("GET {MANIFEST}")).finish().status, 200);
        let before = (bytes_written(origin.process.id()), cpu_seconds(process.id()));
        delays
            .extend(std::thread::scope(|scope| scope.spawn(|| added_delays(origin.address, *address)).join().unwrap()));
        *fetched += (bytes_written(origin.process.id()) - before.0) / SIZE.0 - 1;
        *cpu += cpu_seconds(process.id()) - before.1;
    }
    println!(
        "| Server | Added delay (ms): median | p99 | Fetches of a segment | CPU for a segment (ms) |\n|---|---|---|---|---|"
    );
    for (kind, (mut delays, fetched, cpu)) in KINDS.into_iter().zip(records) {
        delays.sort();
        let [median, p99] = [50, 99].map(|percent| delays[delays.len() * percent / 100].as_secs_f64() * 1e3);
        println!(
            "| {} | {median:.1} | {p99:.1} | {:.0} | {:.0} |",
            kind.name(),
            fetched as f64 / ROUNDS as f64,
            cpu * 1e3 / ROUNDS as f64
        );
    }
    true
}

/// For each reader and chunk, against one more reader that goes straight to the origin.
fn added_delays(origin: SocketAddr, cache: SocketAddr) -> Vec<Duration> {
    pin_this_thread_to_the_load_core();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(64));
    let connect = |(number, address)| {
        let socket = std::net::TcpStream::connect(address).unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut socket = TcpStream::from_std(socket);
        poll.registry().register(&mut socket, Token(number), Interest::READABLE).unwrap();
        Reader { socket, received: 0, arrivals: Vec::new() }
    };
    let mut readers: Vec<_> = [origin].into_iter().chain([cache; READERS]).enumerate().map(connect).collect();

    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    std::thread::sleep(Duration::from_secs(now.as_secs() + 1) - now);
    let request = format!("GET {} HTTP/1.1\r\nHost: cache\r\n\r\n", segment(SIZE, now.as_secs() + 1));
    readers.iter_mut().for_each(|reader| reader.socket.write_all(request.as_bytes()).unwrap());
    let (mut missing, mut buffer) = (readers.len() * CHUNKS as usize, vec![0; 1 << 18]);
    while missing > 0 {
        poll.poll(&mut events, Some(PATIENCE)).unwrap();
        assert!(!events.is_empty(), "{cache} went silent with {missing} chunks to go");
        missing -= events.iter().map(|event| readers[event.token().0].read(&mut buffer)).sum::<usize>();
    }
    let pairs = readers[1..].iter().flat_map(|reader| reader.arrivals.iter().zip(&readers[0].arrivals));
    pairs.map(|(through, straight)| through.duration_since(*straight)).collect()
}

impl Reader {
    /// Tells how many chunks that has completed.
    fn read(&mut self, buffer: &mut [u8]) -> usize {
        loop {
            match self.socket.read(buffer) {
                Ok(length @ 1..) => self.received += length as u64,
                Err(error) if error.kind() != ErrorKind::WouldBlock => panic!("{error}"),
                _ => break,
            }
        }
        let (known, whole) = (self.arrivals.len(), (self.received * CHUNKS / SIZE.0).min(CHUNKS) as usize);
        self.arrivals.resize(whole, Instant::now());
        whole - known
    }
}
