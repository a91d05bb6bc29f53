//! Requests for each second of server CPU, beside nginx, Varnish and Traffic Server.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::ByteSize;
use rustix::fs::{Advice, fadvise};

use crate::contenders::{CACHES, Contender, Kind, Setup};
use crate::load::{self, Load, MANIFEST, Round, per_cpu_second, segment, sorted};
use crate::system::{bytes_written, cpu_seconds};

const ROUNDS: u64 = 10;
const SIZES: [ByteSize; 3] = [ByteSize::kib(16), ByteSize::kib(256), ByteSize::mib(2)];
const MIDDLE: ByteSize = SIZES[1];
/// Of 256 KiB: twice what the caches that evict can hold, and half of what those on disk can.
const MANY: u64 = 2048;
const SMALL_CACHE: ByteSize = ByteSize::mib(256);
/// More requests than any server answers in a round that involves the origin or the disk.
const LIST: u64 = 50_000;

#[derive(Clone, Copy, PartialEq)]
enum Demand {
    /// A few segments in turn.
    Hot,
    /// Never the same twice.
    New,
    /// Shape 1, over eight times the capacity.
    Zipf,
    /// At random from a store on disk, whose files are in the page cache.
    Stored,
    /// Each once, after the page cache has been emptied.
    Cold,
}

struct Case {
    name: &'static str,
    size: ByteSize,
    demand: Demand,
    tls: bool,
    /// Against the best peer.
    target: f64,
}

/// One server's rounds.
#[derive(Default)]
struct Record {
    rounds: Vec<Round>,
    fetched_bytes: u64,
}

pub(crate) fn hits() -> bool {
    compare(SIZES.map(|size| Case { name: "Hits", size, demand: Demand::Hot, tls: false, target: 1.5 }))
}

pub(crate) fn tls() -> bool {
    compare(SIZES.map(|size| Case { name: "Hits over TLS", size, demand: Demand::Hot, tls: true, target: 1.0 }))
}

pub(crate) fn misses() -> bool {
    compare(
        [("Misses", Demand::New), ("Zipf with eviction", Demand::Zipf)]
            .map(|case| Case { target: 1.2, ..Case::level(case) }),
    )
}

pub(crate) fn disk() -> bool {
    compare([("Disk, page cache warm", Demand::Stored), ("Disk, cold", Demand::Cold)].map(Case::level))
}

fn compare(cases: impl IntoIterator<Item = Case>) -> bool {
    println!(
        "| Case | Server | Requests per CPU second | Rounds | Against the best peer | p99 (ms) | Fetched |\n|---|---|---|---|---|---|---|"
    );
    cases.into_iter().filter(|case| !case.report(&case.run())).count() == 0
}

impl Case {
    fn level((name, demand): (&'static str, Demand)) -> Self {
        Self { name, size: MIDDLE, demand, tls: false, target: 1.0 }
    }

    fn kinds(&self) -> Vec<Kind> {
        // Varnish speaks no TLS, and the pages of its file, being mapped, cannot be taken from it.
        let takes_part = |kind: &Kind| *kind != Kind::Varnish || !self.tls && self.demand != Demand::Cold;
        let limit = (self.demand == Demand::Hot && !self.tls).then_some(Kind::Bare(self.size));
        CACHES.into_iter().filter(takes_part).chain(limit).collect()
    }

    fn run(&self) -> Vec<(Kind, Record)> {
        let origin = load::origin(self.size, "");
        let mut setup = Setup { tls: self.tls, ..Setup::new(origin.address) };
        match self.demand {
            Demand::Hot => {}
            Demand::New | Demand::Zipf => (setup.capacity, setup.evicts) = (SMALL_CACHE, true),
            Demand::Stored | Demand::Cold => setup.on_disk = Some(ByteSize::mib(16)),
        }
        let contenders: Vec<_> = self.kinds().into_iter().map(|kind| Contender::start(kind, setup)).collect();
        contenders.iter().for_each(|contender| self.warm(contender));
        let mut records: Vec<Record> = contenders.iter().map(|_| Record::default()).collect();
        let cpu_at_start: Vec<_> = contenders.iter().map(|contender| cpu_seconds(contender.process.id())).collect();
        for round in 1..=ROUNDS {
            for turn in (0..contenders.len()).map(|turn| (turn + round as usize) % contenders.len()) {
                let before = bytes_written(origin.process.id());
                records[turn].rounds.push(self.round(&contenders[turn], round));
                records[turn].fetched_bytes += bytes_written(origin.process.id()) - before;
            }
        }
        // nginx evicts in bursts, between its turns too, and otherwise uses no CPU when it is idle.
        if let Some(turn) = contenders.iter().position(|contender| contender.kind == Kind::Nginx && setup.evicts) {
            let in_turns: f64 = records[turn].rounds.iter().map(|round| round.cpu_seconds).sum();
            let between = cpu_seconds(contenders[turn].process.id()) - cpu_at_start[turn] - in_turns;
            records[turn].rounds.iter_mut().for_each(|round| round.cpu_seconds += between / ROUNDS as f64);
        }
        self.kinds().into_iter().zip(records).collect()
    }

    fn url(&self, contender: &Contender) -> String {
        format!("{}://{}", if self.tls { "https" } else { "http" }, contender.address)
    }

    fn warm(&self, contender: &Contender) {
        let (url, count) = (self.url(contender), if self.demand == Demand::Hot { 32 } else { MANY });
        let segments = segment(self.size, 0).replace("/1.", &format!("/[1-{count}]."));
        let mut curl = Command::new("curl");
        curl.args([
            "-ksf",
            "--http1.1",
            "--noproxy",
            "*",
            "--fail-early",
            &format!("{url}{MANIFEST}"),
            &format!("{url}{segments}"),
        ]);
        assert!(curl.stdout(std::process::Stdio::null()).status().unwrap().success(), "{}", contender.kind.name());
        self.round(contender, 0);
    }

    /// Every server gets the same requests in the same round.
    fn round(&self, contender: &Contender, round: u64) -> Round {
        let mut rng = ChaCha8Rng::seed_from_u64(round);
        let indexes: Vec<u64> = match self.demand {
            Demand::Hot => (0..32).collect(),
            Demand::New => (0..LIST).map(|index| MANY + round * LIST + index).collect(),
            Demand::Zipf => {
                let ranks = WeightedIndex::new((1..=4 * MANY).map(|rank| 1.0 / rank as f64)).unwrap();
                (0..LIST).map(|_| ranks.sample(&mut rng) as u64).collect()
            }
            Demand::Stored => (0..LIST).map(|_| rng.random_range(0..MANY)).collect(),
            // A stride, so that no server gains from reading ahead.
            Demand::Cold => (0..MANY).map(|index| index * 997 % MANY).collect(),
        };
        if self.demand == Demand::Cold {
            rustix::fs::sync();
            drop_from_page_cache(&contender.store());
        }
        let (load, targets) = (Load { once: self.demand == Demand::Cold, ..Load::SECOND }, indexes.into_iter());
        load.round(&contender.process, &self.url(contender), targets.map(|index| segment(self.size, index)))
    }

    fn report(&self, records: &[(Kind, Record)]) -> bool {
        let rate = |record: &Record| per_cpu_second(&record.rounds);
        let p99 = |record: &Record| sorted(&record.rounds, |round| round.p99_ms)[record.rounds.len() / 2];
        let peers = records.iter().filter(|(kind, _)| !matches!(kind, Kind::Riffle | Kind::Bare(_)));
        let best = peers.map(|(_, record)| record).max_by(|a, b| rate(a).total_cmp(&rate(b))).unwrap();
        for (kind, record) in records {
            let rates = sorted(&record.rounds, |round| round.requests / round.cpu_seconds);
            let served = record.rounds.iter().map(|round| round.requests).sum::<f64>() * self.size.0 as f64;
            println!(
                "| {}, {} | {} | {:.0} | {:.0} to {:.0} | {:.2} | {:.1} | {:.0}% |",
                self.name,
                self.size,
                kind.name(),
                rate(record),
                rates[0],
                rates[rates.len() - 1],
                rate(record) / rate(best),
                p99(record),
                100.0 * record.fetched_bytes as f64 / served
            );
        }
        let ours = &records[0].1;
        rate(ours) >= self.target * rate(best) && (self.demand != Demand::Hot || self.tls || p99(ours) <= p99(best))
    }
}

fn drop_from_page_cache(path: &Path) {
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| drop_from_page_cache(&entry.unwrap().path())),
        Err(_) => fadvise(File::open(path).unwrap(), 0, None, Advice::DontNeed).unwrap(),
    }
}
