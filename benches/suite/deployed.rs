//! Hits as operators serve them: with a JSON access log, to browsers, on a hundred segments.

use std::fs;
use std::process::{Command, Stdio};

use riffle_dash::ByteSize;

use crate::contenders::{Contender, Kind, Setup};
use crate::load::{self, CONNECTIONS, MANIFEST, Round, per_cpu_second, segment, sorted};
use crate::support::Process;
use crate::system::{LOAD_CORE, cpu_seconds, pinned};

const ROUNDS: usize = 6;
const SEGMENTS: u64 = 100;
const SIZES: [ByteSize; 3] = [ByteSize::kib(16), ByteSize::kib(256), ByteSize::mib(2)];
/// Riffle's capacity is this many times the segments. A store of under 128 MiB would not pack them into huge pages.
const HEADROOM: u64 = 8;
const RANGE: &str = "range: bytes=30000-229999";
/// What Chrome sends for a segment on another site.
const BROWSER: [&str; 11] = [
    "user-agent: Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36",
    "accept: */*",
    "accept-encoding: gzip, deflate, br, zstd",
    "accept-language: en-GB,en;q=0.9",
    "origin: https://player.example",
    "referer: https://player.example/watch",
    r#"sec-ch-ua: "Chromium";v="131", "Not_A Brand";v="24""#,
    r#"sec-ch-ua-platform: "Windows""#,
    "sec-fetch-dest: empty",
    "sec-fetch-mode: cors",
    "sec-fetch-site: cross-site",
];

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Http1,
    Range,
    Http2,
    NoLog,
}

/// One server's rounds.
#[derive(Default)]
struct Record {
    rounds: Vec<Round>,
    /// For each round, the longest time from connecting to the first byte, which includes any TLS handshake.
    first_bytes_ms: Vec<f64>,
}

pub(crate) fn run() -> bool {
    println!(
        "| Case | Server | Hits per CPU second | Rounds | Against nginx | p99 (ms) | First byte, with the handshake (ms) |"
    );
    println!("|---|---|---|---|---|---|---|");
    let mut all_met = true;
    for case in [Case::Http1, Case::Range, Case::Http2, Case::NoLog] {
        // The range does not fit into the smallest segments.
        for &size in &SIZES[usize::from(case == Case::Range)..] {
            all_met &= case.report(size, &case.run(size));
        }
    }
    all_met
}

impl Case {
    fn name(self) -> &'static str {
        match self {
            Self::Http1 => "HTTP/1.1",
            Self::Range => "A range of 200 kB",
            Self::Http2 => "HTTP/2 over TLS",
            Self::NoLog => "HTTP/1.1 with no log",
        }
    }

    /// nginx comes first. Varnish speaks no TLS.
    fn kinds(self) -> &'static [Kind] {
        match self {
            Self::Http1 => &[Kind::Nginx, Kind::Riffle, Kind::RiffleSteady, Kind::Varnish, Kind::TrafficServer],
            Self::Range | Self::NoLog => &[Kind::Nginx, Kind::Riffle, Kind::Varnish, Kind::TrafficServer],
            Self::Http2 => &[Kind::Nginx, Kind::Riffle, Kind::TrafficServer],
        }
    }

    /// The ratio to nginx that a server has to reach.
    fn target(self, kind: Kind) -> Option<f64> {
        match (kind, self) {
            (Kind::Riffle, Self::NoLog) => Some(1.5),
            (Kind::Riffle, _) => Some(1.3),
            (Kind::RiffleSteady, _) => Some(1.2),
            _ => None,
        }
    }

    fn run(self, size: ByteSize) -> Vec<Record> {
        let origin = load::origin(size, "");
        let start = |kind: &Kind| {
            let mut setup = Setup { tls: self == Self::Http2, logs: self != Self::NoLog, ..Setup::new(origin.address) };
            if matches!(kind, Kind::Riffle | Kind::RiffleSteady) {
                setup.capacity = ByteSize(HEADROOM * SEGMENTS * size.0);
            }
            Contender::start(*kind, setup)
        };
        let contenders: Vec<_> = self.kinds().iter().map(start).collect();
        contenders.iter().for_each(|contender| self.warm(contender, size));
        let mut records: Vec<_> = contenders.iter().map(|_| Record::default()).collect();
        for round in 0..ROUNDS {
            for turn in (0..contenders.len()).map(|turn| (turn + round) % contenders.len()) {
                self.round(&contenders[turn], size, &mut records[turn]);
            }
        }
        for contender in &contenders {
            assert_eq!(contender.logged_bytes() > 0, self != Self::NoLog, "the log of {}", contender.kind.name());
        }
        records
    }

    fn url(self, contender: &Contender) -> String {
        format!("{}://{}", if self == Self::Http2 { "https" } else { "http" }, contender.address)
    }

    fn warm(self, contender: &Contender, size: ByteSize) {
        let url = self.url(contender);
        let segments = segment(size, 0).replace("/1.", &format!("/[1-{SEGMENTS}]."));
        let mut curl = Command::new("curl");
        curl.args(["-ksf", "--noproxy", "*", "--fail-early"]).args(BROWSER.iter().flat_map(|field| ["-H", field]));
        curl.args([format!("{url}{MANIFEST}"), format!("{url}{segments}")]).stdout(Stdio::null());
        assert!(curl.status().unwrap().success(), "{}", contender.kind.name());
        self.round(contender, size, &mut Record::default());
    }

    /// One second of h2load. Any response with another status than is due ends the benchmark.
    fn round(self, contender: &Contender, size: ByteSize, record: &mut Record) {
        let dir = tempfile::tempdir_in("/dev/shm").unwrap();
        let [urls, timings] = ["urls", "timings"].map(|name| dir.path().join(name));
        let url = self.url(contender);
        fs::write(&urls, String::from_iter((0..SEGMENTS).map(|index| format!("{url}{}\n", segment(size, index)))))
            .unwrap();
        let arguments = format!("-t1 -c{CONNECTIONS} -D1 -i {} --log-file {}", urls.display(), timings.display());
        let mut h2load = pinned(LOAD_CORE, "h2load", &arguments);
        h2load.args((self != Self::Http2).then_some("--h1"));
        h2load.args(BROWSER.into_iter().chain((self == Self::Range).then_some(RANGE)).flat_map(|field| ["-H", field]));
        let before = cpu_seconds(contender.process.id());
        let printed = Process::spawn(&mut h2load).finish().with_status(0).stdout;
        let cpu_seconds = cpu_seconds(contender.process.id()) - before;
        assert!(self != Self::Http2 || printed.contains("Application protocol: h2"), "{printed}");

        let due = if self == Self::Range { "206" } else { "200" };
        let milliseconds = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
            [_, status, microseconds] if status == due => microseconds.parse::<f64>().unwrap() / 1e3,
            _ => panic!("{}: {line}", contender.kind.name()),
        };
        let mut times: Vec<_> = fs::read_to_string(timings).unwrap().lines().map(milliseconds).collect();
        times.sort_by(f64::total_cmp);
        record.rounds.push(Round { requests: times.len() as f64, cpu_seconds, p99_ms: times[times.len() * 99 / 100] });
        record.first_bytes_ms.push(longest_first_byte_ms(&printed).unwrap_or_else(|| panic!("{printed}")));
    }

    fn report(self, size: ByteSize, records: &[Record]) -> bool {
        let rate = |record: &Record| per_cpu_second(&record.rounds);
        let p99 = |record: &Record| median(record.rounds.iter().map(|round| round.p99_ms).collect());
        let first_byte = |record: &Record| median(record.first_bytes_ms.clone());
        let (nginx, mut all_met) = (&records[0], true);
        for (kind, record) in self.kinds().iter().zip(records) {
            let rates = sorted(&record.rounds, |round| round.requests / round.cpu_seconds);
            let ratio = rate(record) / rate(nginx);
            println!(
                "| {}, {size} | {} | {:.0} | {:.0} to {:.0} | {ratio:.2} | {:.1} | {:.1} |",
                self.name(),
                kind.name(),
                rate(record),
                rates[0],
                rates[rates.len() - 1],
                p99(record),
                first_byte(record),
            );
            let is_as_prompt =
                p99(record) <= p99(nginx) && (self != Self::Http2 || first_byte(record) <= first_byte(nginx));
            all_met &= self.target(*kind).is_none_or(|target| ratio >= target && is_as_prompt);
        }
        all_met
    }
}

/// From h2load's summary, whose columns start with the least and the most.
fn longest_first_byte_ms(summary: &str) -> Option<f64> {
    let longest = summary.lines().find_map(|line| line.strip_prefix("time to 1st byte:"))?.split_whitespace().nth(1)?;
    let units = [("us", 1e-3), ("ms", 1.0), ("s", 1e3)];
    units.iter().find_map(|(unit, factor)| Some(longest.strip_suffix(unit)?.parse::<f64>().ok()? * factor))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
