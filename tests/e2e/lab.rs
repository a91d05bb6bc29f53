//! `riffle lab` as a command: its files, shards, signals, and events on the engines with real proxies.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{FIXTURES, Process, eventually, riffle};
use crate::{read_csv, read_lines};

const SWEEP: &str = "ripple-16 --engine sim --policy lru,lcd --runs 3 --set run.warm_up=0 --set run.duration=5m --set cache.omega=0.1,0.4";

/// One viewer, who watches one title every 40 s from behind two caches. The timing is so slack that it decides nothing.
const ROUNDS: &str = "
    topology = { paths = ['origin a edge', 'origin b c edge'], edges = 'edge' }
    cache.capacity = '10MB'
    catalogue = { titles = 1, segments = 3, segment_duration = '1s', bitrates = ['100k', '200k'] }
    demand = { viewers = 1, arrivals = 'regular', interval = 40 }
    players.abr = 'fixed'
    run = { policies = 'lru', duration = 160, speed = 20, runs = 1 }\n";

fn write(dir: &Path, name: &str, text: &str) -> String {
    fs::write(dir.join(name), text).unwrap();
    dir.join(name).display().to_string()
}

fn rows(arguments: &str) -> Vec<Value> {
    riffle(&format!("{arguments} --json")).with_status(0).json()["results"].as_array().unwrap().clone()
}

#[test]
fn a_printed_scenario_runs_as_the_built_in_one_however_it_is_saved() {
    let (dir, text) = (tempfile::tempdir().unwrap(), riffle("lab demo --print").with_status(0).stdout);
    let file = dir.path().join("mine.toml");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n").replace("[cache]", "[Cache]"));
    fs::write(&file, windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert_eq!(rows(&format!("lab {} --engine sim --runs 2", file.display())), rows("lab demo --engine sim --runs 2"));
    assert!(riffle("lab --list").with_status(0).stdout.contains("\ntranscode-16\n"));
}

#[test]
fn what_cannot_be_run_is_refused_at_once() {
    let cases = [
        ("riple-16", "did you mean ripple-16?"),
        ("ripple-16 --policy lru,lfuu", "--policy: run.policies: unknown policy \"lfuu\""),
        ("ripple-16 --set cache.omega=0.1,much", "--set cache.omega: cache.omega: \"much\" is not a number"),
        ("ripple-16 --runs 2 --set run.runs=3", "sets the same key"),
        ("ripple-16 --speed 100 --set catalogue.bitrates=10G", "cannot move"),
        ("ripple-16 --set demand.viewers=9000", "use --engine sim"),
        ("transcode-16 --engine netns", "does not transcode"),
    ];
    for (arguments, expected) in cases {
        let error = riffle(&format!("lab {arguments}")).with_status(2).stderr;
        assert!(error.contains(expected), "{error}");
    }
    assert!(riffle("lab-host").with_status(1).stderr.contains("--engine netns"));
}

#[test]
fn shards_merge_into_the_whole_sweep() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name);
    let whole = rows(&format!("lab {SWEEP} --out {}", at("whole").display()));
    for shard in 1..=3 {
        rows(&format!("lab {SWEEP} --shard {shard}/3 --out {}", at(&format!("shards/{shard}")).display()));
    }
    assert_eq!(rows(&format!("report {} --out {}", at("shards").display(), at("merged").display())), whole);
    let sorted = |file: &str| {
        let mut lines: Vec<_> = fs::read_to_string(at(file)).unwrap().lines().map(str::to_owned).collect();
        lines.sort();
        lines
    };
    for file in ["runs.csv", "viewings.csv", "segments.csv", "events.jsonl", "plots/sweep-cache.omega-qoe.svg"] {
        assert!(sorted(&format!("whole/{file}")) == sorted(&format!("merged/{file}")), "{file}");
    }
    assert_eq!(
        (whole.len(), &whole[3]["set"], &whole[3]["versus"]["pairs"]),
        (4, &json!({"cache.omega": 0.4}), &json!(3))
    );
    assert_eq!(read_csv(&at("whole/runs.csv")).len(), 12);
    assert_eq!(
        read_csv(&at("whole/viewings.csv")).len() as u64,
        whole.iter().map(|row| row["viewings"].as_u64().unwrap()).sum::<u64>()
    );

    let [one, two, merged] = ["shards/1", "shards/2", "merged"].map(|name| at(name).display().to_string());
    assert!(riffle(&format!("report {one} {two}")).with_status(1).stderr.contains("shard 0/3 is missing"));
    assert!(riffle(&format!("report {one} {one}")).with_status(2).stderr.contains("is also in"));
    assert!(
        riffle(&format!("report {merged} --fail-if qoe<100"))
            .with_status(1)
            .stderr
            .contains("qoe<100 holds for lcd, cache.omega=0.4")
    );
    assert_eq!(rows(&format!("report {merged} {}", at("whole").display())).len(), 8);
}

#[test]
fn a_study_that_is_stopped_or_killed_keeps_its_finished_runs() {
    for signal in [Signal::INT, Signal::KILL] {
        let dir = tempfile::tempdir().unwrap();
        let lab =
            Process::riffle(&format!("lab demo --engine sim --runs 10000 --threads 1 --out {}", dir.path().display()));
        eventually("a run has finished", || read_lines(&dir.path().join("runs.jsonl")).len() > 1);
        lab.signal(signal);
        assert_ne!(lab.finish().status, Some(0));
        let report = riffle(&format!("report {0} --out {0} --json", dir.path().display())).with_status(1);
        assert!(
            report.figure("runs") >= 1.0
                && report.stderr.contains("of its study's 20000 runs")
                && dir.path().join("report.html").exists()
        );
    }
}

#[test]
fn every_engine_sees_a_failure_and_a_cut_alike() {
    let dir = tempfile::tempdir().unwrap();
    let events = "event = [{ at = 40, fail = 'edge', for = 40 }, { at = 80, cut = 'a edge' }]";
    let file = write(dir.path(), "events.toml", &format!("{ROUNDS}{events}"));
    // The four viewings come from the origin through a, from a, from the origin through b and c, and from the edge.
    for row in rows(&format!("lab {file} --engine sim,sockets,netns")) {
        let of = |node: &Value| json!([node["name"], node["requests"], node["hit_percent"]]);
        let nodes: Vec<_> = row["nodes"].as_array().unwrap().iter().map(of).collect();
        assert_eq!(
            json!(nodes),
            json!([["a", 6, 50.0], ["edge", 12, 25.0], ["b", 3, 0.0], ["c", 3, 0.0]]),
            "{}",
            row["engine"]
        );
        let (held, origin_kbps) =
            (row["nodes"][1]["bitrates"][0]["held_bytes"].as_f64().unwrap(), row["origin_kbps"].as_f64().unwrap());
        assert!((37_500.0..55_000.0).contains(&held) && (3.7..4.6).contains(&origin_kbps), "{row}");
        assert!((45.0..55.0).contains(&row["origin_traffic_percent"].as_f64().unwrap()), "{row}");
    }
}

#[test]
fn on_every_engine_viewers_leave_what_they_are_watching_for_a_premiere() {
    let dir = tempfile::tempdir().unwrap();
    let scenario = "catalogue = { titles = 2, segments = 20, segment_duration = '2s', bitrates = '100k' }\n\
                    demand = { viewers = 3, arrivals = 'regular', interval = 20, premiere_at = 20, premiere_share = 1 }\n\
                    run = { policies = 'lru', duration = 21, speed = 20, runs = 1 }";
    let (file, out) = (write(dir.path(), "premiere.toml", scenario), dir.path().join("out"));
    rows(&format!("lab {file} --engine sim,sockets,netns --set demand.premiere_spread=0 --out {}", out.display()));
    let viewings = read_csv(&out.join("viewings.csv"));
    let is_new = |url: &str| url.contains("/title-1/");
    assert_eq!(viewings.iter().filter(|row| is_new(&row["url"]) && row["viewing"] == "1").count(), 9);
    for row in viewings.iter().filter(|row| row["viewing"] == "0") {
        assert!(!is_new(&row["url"]) && row["outcome"] == "left", "{row:?}");
    }
}

#[test]
fn every_engine_plays_size_tables_and_real_folders_from_several_origins() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "sizes.csv", "duration_s,100k,200k\n1,9000,30000\n1,16000,21000\n");
    let common = "topology = { routers = 2, origins = 2 }\nplayers.abr = 'fixed'\naccess.pattern = 'C'\ncache.omega = 2\n\
                  demand = { viewers = 1, zipf = 0, arrivals = 'regular', interval = 20 }\n\
                  run = { policies = 'lru', duration = 120, speed = 20, runs = 1 }\n";
    for catalogue in
        ["catalogue = { sizes = 'sizes.csv', titles = 2 }".to_owned(), format!("catalogue.dir = '{FIXTURES}'")]
    {
        let (file, out) = (write(dir.path(), "real.toml", &format!("{common}{catalogue}")), dir.path().join("out"));
        rows(&format!("lab {file} --engine sim,sockets,netns --out {}", out.display()));
        let segments = read_csv(&out.join("segments.csv"));
        let fetched = |run: &str| {
            let path = |url: &str| url.split_once("/origin").unwrap().1.to_owned();
            let own = segments.iter().filter(|row| row["run"] == run);
            let mut fetched: Vec<_> =
                own.map(|row| (path(&row["url"]), row["number"].clone(), row["bytes"].clone())).collect();
            fetched.sort();
            fetched
        };
        assert!(fetched("0").len() >= 12 && fetched("0").iter().any(|(path, ..)| path.starts_with("2/")));
        assert_eq!((fetched("1"), fetched("2")), (fetched("0"), fetched("0")));
    }
}

/// A busy machine can only slow downloads, so this bounds them from one side. `scripts/bench engines` compares closely.
#[test]
fn no_engine_delivers_faster_than_its_slowest_link() {
    let dir = tempfile::tempdir().unwrap();
    let scenario = "topology.paths = 'origin edge'\nplayers.abr = 'fixed'\ncache.capacity = '10MB'\n\
                    catalogue = { titles = 1, segments = 4, segment_duration = '2s', bitrates = '1M' }\n\
                    demand = { viewers = 1, arrivals = 'regular', interval = 20 }\n\
                    run = { policies = 'none', duration = 20, speed = 5, runs = 1 }";
    let file = write(dir.path(), "narrow.toml", scenario);
    for narrow in ["links.rate", "access.rate"] {
        for row in rows(&format!("lab {file} --engine sim,sockets,netns --set {narrow}=2M")) {
            let kbps = row["throughput_kbps"].as_f64().unwrap();
            assert!(row["failed_viewings"] == 0 && kbps < 2400.0, "{narrow}: {row}");
            assert!(row["engine"] != "sim" || kbps > 1900.0, "{narrow}: {row}");
        }
    }
}

#[test]
fn a_transcoder_works_on_sockets_as_in_the_simulator() {
    let dir = tempfile::tempdir().unwrap();
    for row in rows(&format!("lab {} --policy transcode --engine sim,sockets", write(dir.path(), "t.toml", ROUNDS))) {
        let held = [0, 1].map(|class| &row["nodes"][1]["bitrates"][class]["held_bytes"]);
        assert_eq!(json!([row["hit_percent"], held]), json!([75.0, [0, 75_000]]), "{}", row["engine"]);
        // Four viewings at the low bitrate cost the origin one at each, and the top one is twice as large.
        // On sockets each viewing also gets a manifest and headers.
        assert!((68.0..76.0).contains(&row["origin_byte_percent"].as_f64().unwrap()), "{row}");
    }
}

#[test]
fn nothing_of_the_namespaces_outlives_a_killed_lab() {
    fn descendants(id: u32) -> Vec<u32> {
        let tasks = fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
        let children: String = tasks.filter_map(|task| fs::read_to_string(task.path().join("children")).ok()).collect();
        children
            .split_whitespace()
            .map(|child| child.parse().unwrap())
            .flat_map(|child| [vec![child], descendants(child)].concat())
            .collect()
    }
    let command_of = |id: &u32| fs::read_to_string(format!("/proc/{id}/cmdline")).unwrap_or_default();
    let network =
        || (fs::read_to_string("/proc/net/dev").unwrap().lines().count(), fs::read_to_string("/proc/mounts").unwrap());
    let (before, lab) = (network(), Process::riffle("lab demo --engine netns --speed 1"));
    eventually("both proxies run", || {
        descendants(lab.id()).iter().filter(|id| command_of(id).contains("\0proxy\0")).count() == 2
    });
    let started = descendants(lab.id());
    lab.signal(Signal::KILL);
    eventually("every process has ended", || started.iter().all(|id| command_of(id).is_empty()));
    assert_eq!(network(), before);
}
