//! Input past a stated limit is refused, with little memory and little CPU.

use std::fs::{self, File};

use crate::support::{Mock, Process, Reply};
use crate::{ON_DEMAND, manifest};

/// 256 MiB of data, and 10 s of CPU.
const CAPS: &str = "-d 262144 -t 10";

#[track_caller]
fn assert_refused(arguments: &str, expected: &str) {
    let finished = Process::spawn(&mut Process::limited(CAPS, arguments)).finish();
    assert!(finished.status == Some(2) && finished.stderr.contains(expected), "{arguments}: {finished:?}");
}

#[test]
fn files_that_are_too_large_or_endless() {
    let dir = tempfile::tempdir().unwrap();
    let [huge, sizes] = ["huge", "sizes.csv"].map(|name| dir.path().join(name).display().to_string());
    File::create(&huge).unwrap().set_len(1 << 34).unwrap();
    fs::write(&sizes, "duration_s,300k\n2,1000\n").unwrap();
    let proxy = "proxy --check --listen 0 --upstream http://127.0.0.1:1";
    let commands = [
        ("inspect".to_owned(), "8MiB"),
        (format!("replay --sizes {sizes} --trace"), "32MiB"),
        (format!("replay --trace {sizes} --sizes"), "32MiB"),
        ("lab".to_owned(), "1MiB"),
        ("plan layered-3 --sizes".to_owned(), "64MiB"),
        ("plan layered-3 --demand".to_owned(), "64MiB"),
        ("controller --listen 0 --config".to_owned(), "MiB"),
        ("proxy --config".to_owned(), "1MiB"),
        (format!("{proxy} --ca-file"), "4MiB"),
        (format!("{proxy} --secret-file"), "iB"),
    ];
    for ((command, limit), file) in
        commands.iter().flat_map(|command| [(command, huge.as_str()), (command, "/dev/zero")])
    {
        assert_refused(&format!("{command} {file}"), limit);
    }
    assert_refused(&format!("{proxy} --policy predictive-ripple --model {huge}"), "512MiB");
}

#[test]
fn manifests_that_would_take_too_much() {
    let (plain, file) = (manifest(ON_DEMAND, ""), tempfile::NamedTempFile::new().unwrap());
    let inherited = plain.replace("$Number$", &"a".repeat(8000)).replace(
        "<Representation",
        &format!("{}<Representation", r#"<Representation id="r" bandwidth="1"/>"#.repeat(100_000)),
    );
    let cases = [
        (manifest(ON_DEMAND, &"<a/>".repeat(250_001)), "elements"),
        (manifest(ON_DEMAND, &"<a>".repeat(1_000_000)), "64"),
        (manifest(&(0..500_000).map(|number| format!("a{number}=\"\" ")).collect::<String>(), ""), "128"),
        (plain.replace("<MPD", "<!DOCTYPE MPD [<!ENTITY a \"b\">]><MPD"), "entit"),
        (inherited, "64MiB"),
        (plain.replace("PT200S", "P3000D"), "segments"),
        (plain.replace("$Number$", &"a".repeat(9000)), "8192"),
        (plain.replace("$Number$", &"$Number$".repeat(5)), "4"),
    ];
    for (text, expected) in cases {
        fs::write(&file, text).unwrap();
        assert_refused(&format!("inspect {}", file.path().display()), expected);
    }
}

#[test]
fn a_compressed_manifest_counts_as_it_unpacks() {
    let gibibyte = riffle_net::coding::gzip(&[b' '; 1 << 20]).repeat(1024);
    let mock = Mock::start(move |_| Reply::ok(gibibyte.clone()).with("Content-Encoding: gzip"));
    assert_refused(&format!("inspect {}", mock.url("/a.mpd")), "8MiB");
}

#[test]
fn numbers_that_ask_for_too_much() {
    let keys = [
        "topology.routers",
        "topology.attach",
        "topology.origins",
        "catalogue.titles",
        "catalogue.segments",
        "demand.viewers",
        "demand.zipf",
        "run.runs",
        "run.speed",
        "run.duration",
    ];
    for key in keys {
        assert_refused(&format!("lab ripple-42 --engine sim --set {key}=4000000000"), key);
    }
    let values = (1..=200).map(|value| value.to_string()).collect::<Vec<_>>().join(",");
    let sweeps = ["demand.viewers", "catalogue.titles", "run.seed", "catalogue.segments"]
        .map(|key| format!("--set {key}={values}"));
    assert_refused(&format!("lab ripple-16 {}", sweeps.join(" ")), "1000");
    assert_refused("play http://127.0.0.1:1/a.mpd --players 4000000000", "players");
    assert_refused("origin --listen 0 --synthetic --segments 4000000000", "segments");
    assert_refused("proxy --listen 0 --upstream http://127.0.0.1:1 --threads 4000000000", "1024");
}
