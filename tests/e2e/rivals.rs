//! The installed nginx and Varnish at the lab's routers.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::read_csv;
use crate::support::{FIXTURES, Finished, Process, eventually, riffle};

const ALL: &str = "--policy lru,nginx,varnish";

/// A scenario's file, with folders for the results and for temporary files.
struct Lab(TempDir);

impl Lab {
    fn new(scenario: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("s.toml"), scenario).unwrap();
        fs::create_dir(dir.path().join("temp")).unwrap();
        Self(dir)
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Process::command(arguments);
        command.current_dir(self.0.path()).env("TMPDIR", self.0.path().join("temp"));
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }

    fn run(&self, arguments: &str) -> Finished {
        let finished = Process::spawn(&mut self.command(arguments)).finish();
        assert!(self.is_clean(), "{:?}", self.processes());
        finished
    }

    fn rows(&self, arguments: &str) -> Vec<Value> {
        let document = self.run(&format!("lab s.toml --json --out out {arguments}")).with_status(0).json();
        assert!(!document["warnings"].to_string().contains("room"), "{}", document["warnings"]);
        document["results"].as_array().unwrap().clone()
    }

    /// The command lines of the processes that work in the temporary folder.
    fn processes(&self) -> Vec<String> {
        let is_inside = |process: &Path| {
            fs::read_link(process.join("cwd")).is_ok_and(|folder| folder.starts_with(self.0.path().join("temp")))
        };
        let own = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path()).filter(|path| is_inside(path));
        own.filter_map(|process| fs::read_to_string(process.join("cmdline")).ok()).collect()
    }

    fn is_clean(&self) -> bool {
        self.processes().is_empty() && fs::read_dir(self.0.path().join("temp")).unwrap().count() == 0
    }

    /// How many segments of a run had this outcome.
    fn segments(&self, run: usize, outcome: &str) -> usize {
        let rows = read_csv(&self.0.path().join("out/segments.csv"));
        rows.iter().filter(|row| row["run"] == run.to_string() && row["cache"] == outcome).count()
    }
}

fn figure(value: &Value, pointer: &str) -> f64 {
    value.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {pointer} in {value}"))
}

/// The segments are so small that headers and blocks add a fifth to nginx's files, but little at the unwatched bitrate.
#[test]
fn on_the_same_requests_they_hold_as_much_and_miss_as_much_as_lru() {
    let lab = Lab::new(
        "cache.capacity = '1500kB'\naccess = { rate = '1G', delay = 0 }\nlinks = { rate = '1G', delay = 0 }
        catalogue = { titles = 40, segments = 10, segment_duration = '100ms', bitrates = ['800k', '8M'] }
        demand = { viewers = 1, zipf = 0.7, arrivals = 'regular', interval = 2 }
        players.abr = 'fixed'\nrun = { duration = 160, speed = 25 }",
    );
    let rows = lab.rows(ALL);
    let missed = figure(&rows[0], "/origin_byte_percent");
    assert!((30.0..70.0).contains(&missed) && figure(&rows[0], "/nodes/0/held_bytes") == 1.5e6, "{}", rows[0]);
    for row in &rows[1..] {
        assert!((figure(row, "/origin_byte_percent") - missed).abs() < 4.0, "{missed}: {row}");
        assert!((figure(row, "/nodes/0/bitrates/0/held_bytes") / 1.5e6 - 1.0).abs() < 0.08, "{row}");
        assert!(figure(row, "/nodes/0/held/mean_bytes") < figure(row, "/nodes/0/held/peak_bytes"), "{row}");
        assert!(figure(row, "/versus/difference/hit_percent").abs() < 4.0, "{row}");
    }
}

#[test]
fn they_say_who_answered_through_a_failure_and_their_results_merge() {
    let lab = Lab::new(
        "topology.paths = 'origin core bare edge'\ncache = { capacity = '10MB', at = ['core', 'edge'] }
        catalogue = { titles = 1, segments = 3, segment_duration = '1s', bitrates = ['100k', '200k'] }
        demand = { viewers = 1, arrivals = 'regular', interval = 40 }\nplayers.abr = 'fixed'
        run = { duration = 160, speed = 20 }\nevent = [{ at = 40, fail = 'edge', for = 40 }]",
    );
    // The four viewings come from the origin, twice from the core, and from the edge.
    let rows = lab.rows("--policy nginx,varnish");
    for row in &rows {
        let of = |node: &Value| json!([node["name"], node["requests"], node["hit_percent"], node["held_bytes"]]);
        let nodes: Vec<_> = row["nodes"].as_array().unwrap().iter().map(of).collect();
        assert_eq!(
            json!(nodes),
            json!([["core", 9, 66.666667, 37_500], ["bare", 9, 0.0, 0], ["edge", 12, 25.0, 37_500]])
        );
        assert!(
            (23.0..28.0).contains(&figure(row, "/origin_byte_percent"))
                && (1.8..2.3).contains(&figure(row, "/origin_kbps")),
            "{row}"
        );
        assert!(row["program"].as_str().unwrap().starts_with(row["policy"].as_str().unwrap()));
    }
    assert_eq!(lab.run("report out --out merged --json").with_status(0).json()["results"], json!(rows));
    let read = |file: &str| fs::read_to_string(lab.0.path().join(file)).unwrap();
    assert!(read("merged/rivals/run-0-edge.conf").contains("room of 10000000 bytes"));
    assert!(read("out/rivals/run-1-core.vcl").contains("-p nuke_limit="));
    assert!(read("merged/report.html").contains("varnishd (varnish-"));

    fs::write(lab.0.path().join("out/runs.jsonl"), read("out/runs.jsonl").replace("edge.conf", "/../../x.conf"))
        .unwrap();
    assert!(lab.run("report out --out merged").with_status(2).stderr.contains("runs.jsonl"));
}

#[test]
fn viewers_who_ask_at_once_share_one_fetch() {
    let lab = Lab::new(
        "links.rate = '1M'\ncache.capacity = '10MB'\nplayers.abr = 'fixed'
        catalogue = { titles = 1, segments = 2, segment_duration = '1s', bitrates = '1M' }
        demand = { viewers = 4, arrivals = 'regular', interval = '100ms' }\nrun.duration = 1",
    );
    let rows = lab.rows("--policy nginx,varnish --set run.speed=1,4 --set catalogue.segment_duration=500ms");
    assert_eq!(rows.len(), 4);
    for run in 0..rows.len() {
        assert!(lab.segments(run, "miss") == 2 && lab.segments(run, "collapsed") > 0, "run {run}");
    }
}

#[test]
fn they_cache_ranges_of_real_files_from_several_origins() {
    let lab = Lab::new(&format!(
        "topology = {{ routers = 2, origins = 2 }}\nplayers.abr = 'fixed'\ncache.capacity = '50MB'
        demand = {{ viewers = 1, zipf = 0, arrivals = 'regular', interval = 20 }}
        run = {{ duration = 120, speed = 20 }}\ncatalogue.dir = '{FIXTURES}'"
    ));
    let rows = lab.rows(ALL);
    let segments = read_csv(&lab.0.path().join("out/segments.csv"));
    let fetched = |run: &str| {
        let own = segments.iter().filter(|row| row["run"] == run);
        let mut fetched: Vec<_> =
            own.map(|row| [row["url"].split_once("/origin").unwrap().1, &row["bytes"], &row["cache"]]).collect();
        fetched.sort();
        fetched
    };
    assert!(fetched("0").iter().any(|[path, _, cache]| path.contains("single-file") && *cache == "hit"));
    assert!(fetched("0").iter().any(|[path, ..]| path.starts_with("2/")));
    assert_eq!((fetched("1"), fetched("2")), (fetched("0"), fetched("0")));
    assert!(rows.iter().all(|row| figure(row, "/nodes/1/held_bytes") > 0.0));
}

#[test]
fn nothing_of_them_outlives_the_lab() {
    let lab = Lab::new("run.speed = 1");
    for (policy, last_to_start) in [("nginx", "nginx: worker"), ("varnish", "varnishlog\0-n")] {
        for signal in [Signal::INT, Signal::KILL] {
            let process = Process::spawn(&mut lab.command(&format!("lab s.toml --policy {policy}")));
            eventually("it runs", || lab.processes().iter().any(|command| command.contains(last_to_start)));
            process.signal(signal);
            assert_ne!(process.finish().status, Some(0));
            assert!(signal == Signal::KILL || lab.is_clean(), "{:?}", lab.processes());
            eventually("nothing is left", || lab.is_clean());
        }
    }
}

#[test]
fn what_they_cannot_run_is_refused_at_once() {
    let lab = Lab::new("topology = { paths = ['origin a edge', 'origin b edge'], edges = 'edge' }");
    let cases = [
        ("--policy lru,nginx --engine sockets,sim", "nginx is a real program, which runs only with --engine sockets"),
        ("--policy Varnish --engine netns", "only with --engine sockets"),
        ("--policy varnis", "the nearest is varnish"),
        ("--policy varnish --set cache.capacity=1MB", "a room of 1"),
    ];
    for (arguments, expected) in cases {
        let error = lab.run(&format!("lab s.toml {arguments}")).with_status(2).stderr;
        assert!(error.contains(expected), "{error}");
    }
    let mut cut = lab.command("lab s.toml --policy nginx --set event.1.at=1 --set");
    assert!(Process::spawn(cut.arg("event.1.cut=a edge")).finish().with_status(2).stderr.contains("keeps its routes"));
    let mut missing = lab.command("lab s.toml --policy lru,varnish");
    let error = Process::spawn(missing.env("RIFFLE_VARNISHD", "absent")).finish().with_status(2).stderr;
    assert!(error.contains("apt install varnish"), "{error}");
    let proxy = riffle("proxy --listen 127.0.0.1:0 --upstream http://127.0.0.1:1 --policy nginx");
    assert!(proxy.with_status(2).stderr.contains("unknown policy"));
}

#[test]
fn a_program_that_does_not_start_is_quoted() {
    use std::os::unix::fs::PermissionsExt;

    let lab = Lab::new("run.policies = 'nginx'");
    let program = lab.0.path().join("broken");
    fs::write(&program, "#!/bin/sh\necho unknown directive >&2\n[ \"$1\" = -v ]").unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let error = Process::spawn(lab.command("lab s.toml").env("RIFFLE_NGINX", program)).finish().with_status(1).stderr;
    assert!(error.contains("nginx did not start at r1") && error.contains("unknown directive"), "{error}");
    assert!(lab.is_clean());
}
