//! Folders of results: written as a run goes, merged exactly, and drawn.

use std::fs;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::Signal;

use crate::support::{Mock, Process, Reply, Server, eventually, in_parallel, riffle};
use crate::{ON_DEMAND, manifest, read_csv, read_lines};

fn start_long_run(origin: &Server, out: &Path) -> Process {
    let process = Process::riffle(&format!(
        "play {} --players 3 --rate 9M --json --out {}",
        origin.url("/title-1/manifest.mpd"),
        out.display()
    ));
    eventually("everyone plays", || {
        read_lines(&out.join("events.jsonl")).iter().filter(|event| event["event"] == "play").count() == 3
    });
    process
}

#[test]
fn ctrl_c_writes_the_results_so_far() {
    let (origin, out) = (Server::origin("--synthetic"), tempfile::tempdir().unwrap());
    let process = start_long_run(&origin, out.path());
    process.signal(Signal::INT);
    let played = process.finish().with_status(0);
    assert_eq!((played.figure("viewings"), played.figure("failed_viewings")), (3.0, 0.0));
    assert_eq!(fs::read_to_string(out.path().join("summary.json")).unwrap(), played.stdout);
    assert!(read_csv(&out.path().join("viewings.csv")).iter().all(|viewing| viewing["outcome"] == "stopped"));
    assert!(read_csv(&out.path().join("segments.csv")).len() >= 3);
    assert!(fs::read_to_string(out.path().join("report.html")).unwrap().contains("interrupted"));
}

#[test]
fn a_killed_run_keeps_its_data() {
    let (origin, out) = (Server::origin("--synthetic"), tempfile::tempdir().unwrap());
    drop(start_long_run(&origin, out.path()));
    let events = out.path().join("events.jsonl");
    let torn = fs::read_to_string(&events).unwrap() + r#"{"time_s":1.5,"ru"#;
    fs::write(&events, &torn).unwrap();
    let report = riffle(&format!("report {0} --out {0} --json", out.path().display())).with_status(0);
    assert!(
        report.figure("viewings") == 3.0
            && report.figure("bitrate_kbps") >= 1000.0
            && report.stderr.contains("did not finish")
    );
    riffle(&format!("report {} --fail-if viewings<1", out.path().display())).with_status(1);
    assert!(out.path().join("report.html").exists() && fs::read_to_string(&events).unwrap() == torn);

    fs::write(&events, format!("\n{{}}\n{torn}")).unwrap();
    assert!(
        riffle(&format!("report {}", out.path().display()))
            .with_status(2)
            .stderr
            .contains("events.jsonl: line 2: missing field")
    );
}

#[test]
fn shards_are_parts_of_one_workload_and_merge_exactly() {
    let (origin, dir) =
        (Server::origin("--synthetic --segments 4 --segment-duration 250ms"), tempfile::tempdir().unwrap());
    let urls = (1..=5).map(|title| origin.url(&format!("/title-{title}/manifest.mpd"))).collect::<Vec<_>>().join(" ");
    let start = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 2;
    let at = |name: &str| dir.path().join(name).display().to_string();
    let variables: [&[(&str, &str)]; 4] = [
        &[],
        &[],
        &[("SLURM_ARRAY_TASK_ID", "2"), ("SLURM_ARRAY_TASK_COUNT", "3")],
        &[("JOB_COMPLETION_INDEX", "0"), ("RIFFLE_SHARDS", "3")],
    ];
    in_parallel(
        [("whole", ""), ("s/1", "--shard 1/3"), ("s/2", ""), ("s/0", "")].into_iter().zip(variables),
        |((name, flag), variables)| {
            let workload = "--players 12 --zipf 1 --arrival-rate 20 --abr festive@2,bba --seed 7 --rate 20M";
            let mut command =
                Process::command(&format!("play {urls} {workload} --start-at {start} {flag} --out {}", at(name)));
            Process::spawn(command.envs(variables.iter().copied())).finish().with_status(0);
            assert!(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() > start);
        },
    );
    let merged = riffle(&format!("report {} --out {} --json", at("s"), at("merged"))).with_status(0).json();
    let viewings = |name: &str| read_csv(&dir.path().join(name).join("viewings.csv"));
    let cast = |name| {
        viewings(name)
            .iter()
            .map(|one| ["player", "url", "abr"].map(|column| one[column].clone()))
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!((cast("merged"), cast("merged").len()), (cast("whole"), 12));

    let festive: Vec<f64> = ["s/0", "s/1", "s/2"]
        .into_iter()
        .flat_map(viewings)
        .filter(|one| one["abr"] == "festive")
        .map(|one| one["qoe"].parse().unwrap())
        .collect();
    assert!((merged["results"][1]["qoe"].as_f64().unwrap() - festive.iter().sum::<f64>() / 8.0).abs() < 1e-6);
    let results =
        |folders: String| riffle(&format!("report {folders} --json")).with_status(0).json()["results"].clone();
    assert_eq!(results(["s/2", "s/0", "s/1"].map(at).join(" ")), merged["results"]);
    assert_eq!(results(at("merged")), merged["results"]);
    assert_eq!(results(["whole", "merged"].map(at).join(" "))[0]["label"], at("whole"));

    assert!(riffle(&format!("report {} {}", at("s/0"), at("s/1"))).with_status(1).stderr.contains("missing shard 2/3"));
    assert!(
        riffle(&format!("report {} {}", at("s"), at("s/1"))).with_status(2).stderr.contains("shard 1/3 is also in")
    );
    assert!(
        riffle(&format!("report {} --out {}", at("s"), at("s/1"))).with_status(2).stderr.contains("would overwrite")
    );
}

#[test]
fn replay_gives_figures_that_gates_can_check() {
    let dir = tempfile::tempdir().unwrap();
    let [sizes, trace] =
        [("sizes.csv", format!("duration_s,4M\n{}", "2,1000000\n".repeat(5))), ("trace", "0 2".to_owned())].map(
            |(name, text)| {
                fs::write(dir.path().join(name), text).unwrap();
                dir.path().join(name).display().to_string()
            },
        );
    let replay = |gates: &str| riffle(&format!("replay --sizes {sizes} --trace {trace} --json {gates}"));
    let passed = replay("--fail-if rebuffer_s>8.1 --fail-if failed_viewings>0").with_status(0);
    assert_eq!(["bitrate_kbps", "startup_s", "rebuffer_s"].map(|name| passed.figure(name)), [4000.0, 4.0, 8.0]);
    assert!(passed.json()["results"][0].get("hit_percent").is_none());
    for (gate, status, expected) in [
        ("rebuffer_percent>1", 1, "holds for bola: it is 44.4"),
        ("p95:startup_s>=4", 1, "it is 4"),
        ("latency_s>3", 1, "was not measured"),
        ("stalls>1", 2, "unknown figure"),
    ] {
        assert!(replay(&format!("--fail-if {gate}")).with_status(status).stderr.contains(expected), "{gate}");
    }
}

#[test]
fn a_servers_text_stays_text() {
    let mock = Mock::start(|request| match request.path() {
        "/m.mpd" => Reply::ok(manifest(ON_DEMAND, "")),
        _ => Reply::ok("media").with("cache-status: \"=cmd()</span><script>alert(1)</script>\"; hit"),
    });
    let out = tempfile::tempdir().unwrap();
    riffle(&format!("play {} --duration 2s --out {}", mock.url("/m.mpd"), out.path().display())).with_status(0);
    assert!(read_csv(&out.path().join("segments.csv"))[0]["served_by"].starts_with("'=cmd()"));
    let page = fs::read_to_string(out.path().join("report.html")).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
}

#[test]
fn a_swarm_says_when_the_machine_held_it_back() {
    let (origin, out) = (Server::origin("--synthetic"), tempfile::tempdir().unwrap());
    let process = start_long_run(&origin, out.path());
    let segments =
        || read_lines(&out.path().join("events.jsonl")).iter().filter(|event| event["event"] == "segment").count();
    process.signal(Signal::STOP);
    // The pause is the fault under test, not a wait for anything.
    std::thread::sleep(std::time::Duration::from_millis(500));
    let before = segments();
    process.signal(Signal::CONT);
    eventually("it has gone on", || segments() > before);
    process.signal(Signal::INT);
    assert!(process.finish().stderr.contains("the machine, not the network"));

    let refused =
        Process::spawn(&mut Process::limited("-n 100", &format!("play {} --players 500", origin.url("/")))).finish();
    assert!(refused.with_status(1).stderr.contains("ulimit -n 1064"));
}
