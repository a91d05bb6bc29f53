//! What a line of a log costs `riffle analyze`, and that its memory follows the objects and not the lines.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::ByteSize;

use crate::support::Process;
use crate::system::{cpu_seconds, status_bytes};

const TARGET_PER_SECOND: f64 = 500_000.0;
/// Eight times the lines may take so much more memory.
const MAX_GROWTH: f64 = 1.2;
const ROUNDS: usize = 3;
const LINES: u64 = 1_500_000;
const VIEWERS: u64 = 400;
const SEGMENTS: u64 = 450;
const BITRATES: [u64; 4] = [560_000, 1_750_000, 3_000_000, 5_800_000];
const AGENT: &str =
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36";

struct Request {
    day: u64,
    clock: String,
    client: String,
    url: String,
    bytes: u64,
}

type Spelling = fn(&Request) -> String;

/// Each format's name, header and line.
const FORMATS: [(&str, &str, Spelling); 4] = [
    ("nginx", "", |Request { day, clock, client, url, bytes }| {
        format!(r#"{client} - - [{day:02}/Mar/2025:{clock} +0000] "GET {url} HTTP/1.1" 200 {bytes} "-" "{AGENT}""#)
    }),
    ("riffle", "", |Request { day, clock, client, url, bytes }| {
        format!(
            r#"{{"time":"2025-03-{day:02}T{clock}.000Z","client":"{client}","protocol":"HTTP/1.1","method":"GET","url":"{url}","user_agent":"{AGENT}","status":200,"cache":"hit","class":"1M-2M","bytes":{bytes},"seconds":0.012345}}"#
        )
    }),
    ("cloudfront", "#Version: 1.0", |Request { day, clock, client, url, bytes }| {
        let start = format!("2025-03-{day:02} {clock} FRA56-P1 {bytes} {client} GET d1.cloudfront.net {url} 200 -");
        let rest = format!(
            "- - Hit {:x<56} video.example https 90 0.01 - TLSv1.3 TLS_AES_128_GCM_SHA256 Hit HTTP/2.0 - - 50000 0.01 \
             Hit video/mp4 {bytes} - -",
            ""
        );
        format!("{start} {} {rest}", AGENT.replace(' ', "%20")).replace(' ', "\t")
    }),
    ("csv", "time,client,url,bytes", |Request { day, clock, client, url, bytes }| {
        format!("2025-03-{day:02} {clock},{client},{url},{bytes}")
    }),
];

pub(crate) fn run() -> bool {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let mut met = true;
    println!("| Log | Policy | Lines per CPU second | Memory |\n|---|---|---|---|");
    let mut speed = |name: &str, log: &Path, policy: &str| {
        let mut rounds: Vec<_> = (0..ROUNDS).map(|_| measure(log, policy)).collect();
        rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [best, median, worst] = [0, ROUNDS / 2, ROUNDS - 1].map(|round| LINES as f64 / rounds[round].0);
        println!("| {name} | {policy} | {median:.0} ({worst:.0} to {best:.0}) | {} |", rounds[0].1);
        met &= median >= TARGET_PER_SECOND;
    };
    for format @ (name, ..) in FORMATS {
        write(&log, format, 200, LINES);
        speed(name, &log, "lru");
        if name == "nginx" {
            ["lfu", "steady", "belady"].into_iter().for_each(|policy| speed(name, &log, policy));
            assert!(Command::new("gzip").arg("--keep").arg(&log).status().unwrap().success());
            speed("nginx, gzipped", &log.with_extension("gz"), "lru");
        }
    }

    println!("\n| Lines | lru | steady |\n|---|---|---|");
    let [short, long] = [LINES / 2, 4 * LINES].map(|lines| {
        write(&log, FORMATS[3], 20, lines);
        let memory = ["lru", "steady"].map(|policy| measure(&log, policy).1);
        println!("| {lines} | {} | {} |", memory[0], memory[1]);
        memory
    });
    met && short.iter().zip(long).all(|(short, long)| long.0 as f64 <= short.0 as f64 * MAX_GROWTH)
}

/// Each viewer asks for a segment every 4 s, and now and then takes another rung or another title.
fn write(path: &Path, (_, header, spelling): (&str, &str, Spelling), titles: u64, lines: u64) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut file = BufWriter::new(File::create(path).unwrap());
    let mut viewers = vec![(0, 0, SEGMENTS); VIEWERS as usize];
    writeln!(file, "{header}").unwrap();
    for line in 0..lines {
        let viewer = line % VIEWERS;
        let (title, bitrate, number) = &mut viewers[viewer as usize];
        if *number == SEGMENTS || rng.random_ratio(1, 400) {
            *title = (titles as f64 + 1.0).powf(rng.random()) as u64;
            *number = 0;
        }
        if *number == 0 || rng.random_ratio(1, 30) {
            *bitrate = BITRATES[rng.random_range(0..BITRATES.len())];
        }
        *number += 1;
        let second = line * 4 / VIEWERS;
        let request = Request {
            day: 1 + second / 86_400,
            clock: format!("{:02}:{:02}:{:02}", second / 3600 % 24, second / 60 % 60, second % 60),
            client: format!("10.0.{}.{}", viewer / 250, viewer % 250),
            url: format!("/vod/title-{title}/video-{bitrate}/{number}.m4s"),
            bytes: *bitrate / 2,
        };
        writeln!(file, "{}", spelling(&request)).unwrap();
    }
    file.flush().unwrap();
}

/// The CPU seconds and the peak memory of one analysis.
fn measure(log: &Path, policy: &str) -> (f64, ByteSize) {
    let process = Process::riffle(&format!("analyze {} --capacity 5% --policy {policy} --json", log.display()));
    let mut peak = 0;
    // A process that has ended has no memory, but keeps its times until it is waited for.
    while let Some(bytes) = status_bytes(process.id(), "VmHWM") {
        peak = bytes;
        std::thread::sleep(Duration::from_millis(5));
    }
    let seconds = cpu_seconds(process.id());
    let summary = process.finish().with_status(0).json();
    assert!(summary["traffic"]["bad_lines"] == 0 && summary["recognised"]["byte_percent"] == 100.0, "{summary}");
    (seconds, ByteSize(peak))
}
