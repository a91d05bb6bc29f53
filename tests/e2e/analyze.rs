//! `riffle analyze`, on logs that the proxy and the lab have written.

use std::fs::{self, File};
use std::process::Stdio;

use crate::support::{FIXTURES, Process, Server, riffle};

#[test]
fn a_replay_of_the_proxys_log_has_the_hits_that_the_proxy_had() {
    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("access.log");
    let origin = Server::origin(&format!("--dir {FIXTURES}"));
    let proxy = Server::proxy(origin.address, &format!("--policy lru --access-log {}", log.display()));
    let segments = ["0-00001", "0-00002", "1-00002", "0-00001", "0-00002", "0-99999"];
    proxy.get("/template/manifest.mpd");
    for segment in segments {
        proxy.get(&format!("/template/segment-{segment}.m4s"));
    }
    proxy.stop();

    for (manifest, from_manifests) in [(String::new(), 0), (format!("--manifest {FIXTURES}/template/manifest.mpd"), 1)]
    {
        let summary =
            riffle(&format!("analyze {} --capacity 1GiB --json {manifest}", log.display())).with_status(0).json();
        let (row, traffic, recognised) = (&summary["results"][0], &summary["traffic"], &summary["recognised"]);
        assert_eq!(summary["results"].as_array().unwrap().len(), 3);
        assert!(row["policy"] == "lru" && row["capacity_bytes"] == 1 << 30 && row["hits"] == 2, "{row}");
        assert_eq!(row["hit_percent"], traffic["logged_hit_percent"]);
        let [replayed, logged] =
            [&row["origin_byte_percent"], &traffic["logged_origin_byte_percent"]].map(|value| value.as_f64().unwrap());
        assert!((replayed - logged).abs() < 1e-9, "{summary}");
        assert_eq!(summary["logs"][0]["format"], "riffle");
        assert!(recognised["titles"] == 1 && recognised["rungs"] == 2 && recognised["viewers"] == 1, "{recognised}");
        assert_eq!(recognised["titles_from_manifests"], from_manifests);
    }
}

#[test]
fn the_report_draws_a_curve_for_each_policy_and_keeps_a_logs_text_as_text() {
    let dir = tempfile::tempdir().unwrap();
    let (log, out) = (dir.path().join("log.csv"), dir.path().join("out"));
    fs::write(&log, "time,url,bytes\n1,/a,600\n<script>\u{1b},/b,1\n2,/b,600\n3,/a,600\n").unwrap();
    let arguments = format!("analyze - --capacity 2kB,1kB --policy lru,belady --out {}", out.display());
    let finished = Process::command(&arguments).stdin(Stdio::from(File::open(&log).unwrap())).output().unwrap();
    let [stdout, stderr] = [finished.stdout, finished.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(finished.status.success() && stderr.contains("-: line 3: ") && !stderr.contains('\u{1b}'), "{stderr}");
    let lines: Vec<Vec<_>> = stdout.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(lines[2..5], [["Capacity", "lru", "belady"], ["1000B", "100.0", "66.7"], ["2KiB", "66.7", "66.7"]]);

    let page = fs::read_to_string(out.join("report.html")).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
    // Two charts, each with two points for both policies and for the unlimited cache.
    assert_eq!(page.matches("<circle").count(), 12);
    let summary: serde_json::Value = serde_json::from_slice(&fs::read(out.join("summary.json")).unwrap()).unwrap();
    assert!(summary["schema"] == 1 && summary["results"][1]["origin_byte_percent"] == 100.0, "{summary}");
}

#[test]
fn the_labs_segments_are_a_log_and_its_results_are_not_overwritten() {
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().display();
    riffle(&format!("lab ripple-16 --engine sim --policy lru --runs 1 --out {folder}")).with_status(0);
    let arguments = format!("analyze {folder}/segments.csv --capacity 10% --json");
    let summary = riffle(&arguments).with_status(0).json();
    assert_eq!(summary["traffic"]["requests"], crate::read_csv(&dir.path().join("segments.csv")).len());
    assert_eq!(summary["recognised"]["byte_percent"], 100.0);
    assert!(riffle(&format!("{arguments} --out {folder}")).with_status(2).stderr.contains("a folder of its own"));
}

#[test]
fn bad_input_exits_with_2_and_names_the_cause() {
    let not_a_log = format!("{FIXTURES}/template/manifest.mpd");
    let cases = [
        (format!("{not_a_log} --capacity 1G"), "manifest.mpd: no line describes a request; line 1"),
        (format!("{not_a_log}.missing --capacity 1G"), "No such file"),
        (format!("{FIXTURES} --capacity 1G"), "a folder"),
        ("/dev/zero --capacity 1G".to_owned(), "64KiB"),
        (format!("{not_a_log} --capacity lots"), "512MiB"),
        (format!("{not_a_log} --capacity 1G --policy ripple-finder"), "needs a planner"),
        (format!("{not_a_log} --capacity 1G --field colour=x"), "unknown field"),
        (format!("{not_a_log} --capacity 1G --manifest {FIXTURES}/make"), "make: line "),
    ];
    for (arguments, cause) in cases {
        let finished = riffle(&format!("analyze {arguments}")).with_status(2);
        assert!(finished.stderr.contains(cause) && finished.stdout.is_empty(), "{arguments}: {}", finished.stderr);
    }
}
