//! Exit statuses and messages, `inspect`, and the demo.

use std::fs;

use serde_json::json;

use crate::support::{FIXTURES, Mock, Process, Reply, Server, riffle};

#[test]
fn each_mistake_gives_one_message_and_its_status() {
    const MALFORMED: &str = "<MPD>\n<Period></MPD>";
    let (mock, dir) = (Mock::start(|_| Reply::ok(MALFORMED)), tempfile::tempdir().unwrap());
    let file = dir.path().join("bad.mpd").display().to_string();
    fs::write(&file, MALFORMED).unwrap();
    let (url, busy) = (mock.url("/bad.mpd"), mock.address);
    let cases = [
        (format!("inspect {file}"), 2, "bad.mpd: line 2, column 9: ill-formed document"),
        (format!("inspect {url}"), 2, "bad.mpd: line 2, column 9"),
        (format!("play {url} --players 9"), 2, "bad.mpd: line 2, column 9"),
        (format!("inspect {file}.missing"), 2, "No such file"),
        (format!("play {url} --abr best"), 2, "choose from festive"),
        (format!("play {url} --trace {file}"), 2, "bad.mpd: there is no row of numbers"),
        (format!("play {url} --out {file}"), 2, "bad.mpd: File exists"),
        (format!("play {file}"), 2, "http:// or https://"),
        (
            format!("proxy --listen 127.0.0.1:0 --upstream {url} --policy best"),
            2,
            "choose from none, lru, lfu, tinylfu, partition",
        ),
        (format!("proxy --listen 127.0.0.1:0 --upstream {url} --shares 1M..=5%"), 2, "need the policy"),
        (format!("proxy --listen 0 --upstream {url} --check --dir {file}/a"), 2, "is a file"),
        (format!("proxy --listen 0 --upstream {url} --check --access-log {file}/a"), 2, "a folder that exists"),
        (format!("proxy --listen {busy} --upstream {url}"), 1, "Address already in use"),
        (format!("origin --listen {busy} --synthetic"), 1, "Address already in use"),
        (format!("origin --listen 127.0.0.1:0 --dir {file}"), 2, "Not a directory"),
        ("origin --listen 127.0.0.1:0 --synthetic --titles 0".to_owned(), 2, "at least one title"),
        (format!("report {}", dir.path().display()), 2, "not a folder of results"),
    ];
    for (arguments, status, expected) in cases {
        let stderr = riffle(&arguments).with_status(status).stderr;
        assert!(stderr.contains(expected) && stderr.matches("error:").count() == 1, "{arguments}: {stderr}");
    }
}

#[test]
fn inspect_goes_both_ways() {
    let first = |arguments: String| {
        riffle(&format!("inspect {arguments} --json")).with_status(0).json()["periods"][0]["representations"][0].clone()
    };
    let at = |file: &str| format!("http://origin.test/a/{file}");
    assert_eq!(
        first(format!("{FIXTURES}/timeline/manifest.mpd --url {}", at("m.mpd"))),
        json!({"id": "0", "bandwidth": 50_000, "init": at("init-0.mp4"), "segments": 12, "first": at("segment-0-0.m4s"), "last": at("segment-0-135168.m4s")})
    );
    let unfetched = first(format!("{FIXTURES}/single-file/manifest.mpd --url {}", at("m.mpd")));
    assert!(["segments", "first", "last"].iter().all(|field| unfetched.get(field).unwrap().is_null()));

    // The list is ffmpeg's own account of the ranges that we read from the sidx box.
    let origin = Server::origin(&format!("--dir {FIXTURES}"));
    let [indexed, listed] = ["manifest", "list"].map(|name| first(origin.url(&format!("/single-file/{name}.mpd"))));
    assert_eq!(
        ["segments", "first_range", "last_range"].map(|field| &indexed[field]),
        ["segments", "first_range", "last_range"].map(|field| &listed[field])
    );
    let range = listed["last_range"].as_str().unwrap();
    let located = riffle(&format!("inspect {FIXTURES}/single-file/manifest.mpd --locate stream-0.mp4 --range {range}"))
        .with_status(0);
    assert_eq!(located.stdout, format!("period 1, video at 50kbit/s, segment 12, bytes {range}\n"));
}

#[test]
fn the_demo_compares_two_policies_from_any_folder() {
    let dir = tempfile::tempdir().unwrap();
    let demo = Process::spawn(Process::command("demo").current_dir(&dir));
    demo.await_log("1 of 2 runs done");
    let printed = demo.finish().with_status(0).stdout;
    assert!(
        printed.contains("Against lru")
            && dir.path().join("riffle-demo/plots/topology-steady.svg").exists()
            && ["riffle origin", "riffle proxy", "riffle play"].iter().all(|command| printed.contains(command))
    );
    let summary = riffle(&format!("report {} --json", dir.path().join("riffle-demo").display())).with_status(0).json();
    for (row, policy) in summary["results"].as_array().unwrap().iter().zip(["lru", "steady"]) {
        assert!(row["policy"] == policy && row["hit_percent"].as_f64() > Some(0.0), "{row}");
    }
}

#[test]
fn every_command_has_an_example_a_man_page_and_completions() {
    let dir = tempfile::tempdir().unwrap();
    riffle(&format!("man --out {}", dir.path().display())).with_status(0);
    let (help, completions) = (riffle("--help").stdout, riffle("completions bash").with_status(0).stdout);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next());
    let commands: Vec<_> = names.filter(|name| *name != "help").collect();
    assert!(commands.len() >= 11, "{help}");
    for command in commands {
        let (example, help) = (format!("riffle {command} "), riffle(&format!("{command} --help")).stdout);
        assert!(help.split_once("Example").is_some_and(|(_, examples)| examples.contains(&example)), "{help}");
        assert!(fs::read_to_string(dir.path().join(format!("riffle-{command}.1"))).unwrap().contains("Example"));
        assert!(completions.contains(&format!("riffle,{command})")), "{command}");
    }
}

#[test]
fn the_sample_configuration_is_valid() {
    riffle(&format!("proxy --check --config {}/deploy/proxy.toml", env!("CARGO_MANIFEST_DIR"))).with_status(0);
}
