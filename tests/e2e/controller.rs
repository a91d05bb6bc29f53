//! A controller, the proxies that report to it, and the players that ask it.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::time::SystemTime;

use riffle_net::signature::Signer;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::planning::SECRET;
use crate::support::{FIXTURES, Process, Server, eventually, riffle};
use crate::{read_csv, read_lines};

const TITLE: &str = "/title-1/manifest.mpd";
const CATALOGUE: &str = "--synthetic --titles 1 --segments 16 --segment-duration 500ms --bitrates 400k,2M";

/// Two caches on one switch. Group `a` is nearer to `c1`, and `b` to `c2`.
struct Site {
    dir: TempDir,
    origin: Server,
    address: SocketAddr,
    controller: Option<Server>,
    caches: Vec<Server>,
}

impl Site {
    /// Each test has a loopback `host` of its own, so that a port stays free while its server is down.
    fn start(host: &str, content: &str, flags: &str) -> Self {
        let address = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
        let mut site = Self {
            dir: TempDir::new().unwrap(),
            origin: Server::origin(content),
            address,
            controller: None,
            caches: Vec::new(),
        };
        let cache_host = host.replace(".1", ".2");
        site.caches = ["c1", "c2"].map(|name| site.cache(name, &format!("{cache_host}:0"), flags)).into();
        let mut config = "interval = '200ms'\n[[origin]]\nname = 'origin'\n".to_owned();
        for (number, (cache, group)) in (1..).zip(site.caches.iter().zip(["a", "b"])) {
            config +=
                &format!("[[cache]]\nname = 'c{number}'\nurl = '{}'\n[[group]]\nname = '{group}'\n", cache.url(""));
        }
        for (ends, rate) in
            [("origin s1", "5G"), ("s1 s2", "8G"), ("c1 s1", "9G"), ("c2 s2", "9G"), ("s1 a", "9G"), ("s2 b", "9G")]
        {
            config += &format!("[[link]]\nbetween = '{ends}'\nrate = '{rate}'\n");
        }
        fs::write(site.dir.path().join("controller.toml"), config).unwrap();
        site.start_controller();
        site
    }

    fn cache(&self, name: &str, listen: &str, flags: &str) -> Server {
        let flags = format!("--name {name} --threads 1 --controller http://{} {flags}", self.address);
        let arguments = Server::proxy_arguments(self.origin.address, &flags).replacen("127.0.0.1:0", listen, 1);
        Server::of(Process::spawn(Process::command(&arguments).env("RIFFLE_SECRET", SECRET)), "proxy")
    }

    fn start_controller(&mut self) {
        let arguments =
            format!("controller --listen {} --config {}/controller.toml", self.address, self.dir.path().display());
        self.controller =
            Some(Server::of(Process::spawn(Process::command(&arguments).env("RIFFLE_SECRET", SECRET)), "controller"));
        for cache in &self.caches {
            eventually("it reports", || crate::planning::status(cache)["controller"]["up"] == true);
        }
    }

    fn read(&self, target: &str) -> Value {
        serde_json::from_slice(&self.controller.as_ref().unwrap().get(target).body).unwrap()
    }

    fn write(&self, path: &str, secret: &str, body: Value) -> u16 {
        self.controller.as_ref().unwrap().ask(&format!("POST {path}\nAuthorization: Bearer {secret}\n\n{body}")).status
    }

    /// Waits until `c1` and `c2` are said to hold these bitrates of the first segment.
    fn await_map(&self, title: &str, expected: Value) {
        eventually(&format!("the map shows {expected}"), || {
            let advice = self.read(&format!("/v1/advice?title={title}&from=1&count=1&group=a"));
            json!([advice["caches"][0]["segments"][0], advice["caches"][1]["segments"][0]]) == expected
        });
    }

    fn fetch(&self, cache: usize, bitrate: u64) {
        self.caches[cache].get(TITLE);
        assert_eq!(self.caches[cache].get(&format!("/title-1/video-{bitrate}/1.m4s")).status, 200);
    }

    fn play(&self, flags: &str) -> Process {
        let (url, out) = (self.caches[0].url(TITLE), self.dir.path().display());
        Process::riffle(&format!(
            "play {url} --controller http://{} --threads 1 --out {out}/out --json {flags}",
            self.address
        ))
    }
}

#[test]
fn the_map_follows_the_caches_through_a_restart_of_either_side() {
    let mut site = Site::start("127.0.8.1", CATALOGUE, "");
    [(0, 400_000), (0, 2_000_000), (1, 2_000_000)].into_iter().for_each(|(cache, bitrate)| site.fetch(cache, bitrate));
    site.await_map(TITLE, json!([[400_000, 2_000_000], [2_000_000]]));
    site.caches[0].ask_admin("POST /purge?url=/title-1/video-2000000/1.m4s");
    site.await_map(TITLE, json!([[400_000], [2_000_000]]));

    site.controller = None;
    site.fetch(1, 400_000);
    site.start_controller();
    site.await_map(TITLE, json!([[400_000], [400_000, 2_000_000]]));

    let address = site.caches.pop().unwrap().address;
    site.await_map(TITLE, json!([[400_000], null]));
    site.caches.push(site.cache("c2", &address.to_string(), ""));
    site.await_map(TITLE, json!([[400_000], []]));
}

#[test]
fn anyone_reads_and_only_the_secret_writes() {
    let site = Site::start("127.0.9.1", CATALOGUE, "");
    let (controller, drained) = (site.controller.as_ref().unwrap(), json!({"drained": true}));
    let order = |query: &str| site.read(&format!("/v1/steering?{query}"))["PATHWAY-PRIORITY"].clone();
    assert_eq!(
        [order("group=b"), order("via=c1"), order("via=c1&_DASH_pathway=%22c1,c2%22")],
        [json!(["c2", "c1"]), json!(["c1", "c2"]), json!(["c2", "c1"])]
    );
    for path in ["/v1/caches/c1", "/v1/counters", "/v1/reports"] {
        assert_eq!(site.write(path, "a guess at the secret", drained.clone()), 403);
    }
    assert_eq!((site.write("/v1/caches/c1", SECRET, drained.clone()), order("via=c1")), (204, json!(["c2", "c1"])));
    assert_eq!(site.write("/v1/caches/c1", SECRET, json!({"drained": false})), 204);
    assert_eq!(
        [site.write("/v1/caches/c9", SECRET, drained.clone()), site.write("/v1/counters", SECRET, drained)],
        [404, 400]
    );

    let mut bytes = 0u64;
    eventually("a full link sends players elsewhere", || {
        bytes += 1 << 30;
        assert_eq!(
            site.write("/v1/counters", SECRET, json!({"links": [{"from": "c1", "to": "s1", "bytes": bytes}]})),
            204
        );
        order("via=c1") == json!(["c2", "c1"])
    });
    for (target, status) in [
        ("/v1/advice", 400),
        ("/v1/advice?title=/a&count=65", 400),
        ("/v1/advice?title=/a&group=%0a", 404),
        ("/v1/counters", 405),
    ] {
        assert_eq!(controller.get(target).status, status, "{target}");
    }
    assert_eq!(controller.get("/v1/steering").header("access-control-allow-origin"), "*");
    let preflight = controller.ask("OPTIONS /v1/advice");
    assert_eq!((preflight.status, preflight.header("access-control-allow-headers")), (204, "*".to_owned()));
    assert_eq!([controller.ask("OPTIONS /v1/counters").status, controller.ask("POST /v1/status").status], [405; 2]);
    let too_long = |secret| format!("POST /v1/counters\nAuthorization: Bearer {secret}\nContent-Length: 9000000");
    assert_eq!([SECRET, "wrong"].map(|secret| controller.ask(&too_long(secret)).status), [413, 403]);
    let signature = Signer::new(SECRET).authorization(br#"{"links":[]}"#, SystemTime::now());
    let signed = |body| controller.ask(&format!("POST /v1/counters\nAuthorization: {signature}\n\n{body}")).status;
    assert_eq!([r#"{"links":[]}"#, r#"{"links": []}"#].map(signed), [204, 403], "a signature is of one body");

    let arguments =
        Server::proxy_arguments(site.origin.address, &format!("--name c2 --controller http://{}", site.address));
    Process::spawn(Process::command(&arguments).env("RIFFLE_SECRET", "another long secret")).await_log("403 Forbidden");
}

#[test]
fn unmodified_players_get_steering_and_cmsd() {
    let site = Site::start("127.0.20.1", CATALOGUE, "--steer");
    let manifest = site.caches[1].get(TITLE).text();
    let bases = [1, 0].map(|cache| {
        format!(r#"<BaseURL serviceLocation="c{}">{}</BaseURL>"#, cache + 1, site.caches[cache].url("/title-1/"))
    });
    assert!(
        manifest.contains(&bases.concat()) && manifest.contains(&format!("http://{}/v1/steering?title=", site.address)),
        "{manifest}"
    );
    let [miss, hit] = [(); 2].map(|()| {
        let header = site.caches[1].get("/title-1/video-2000000/1.m4s").header("cmsd-dynamic");
        let hints = riffle_dash::cmcd::ServerHints::parse(&header);
        assert!(header.starts_with("\"c2\";") && hints.round_trip.is_some(), "{header}");
        assert_eq!(hints.max_bitrate.unwrap().0 - hints.throughput.unwrap().0, 2_000_000);
        hints.throughput.unwrap().kbps() / 1e6
    });
    assert_eq!([miss.round(), hit.round()], [5.0, 9.0]);
}

#[test]
fn full_replication_copies_real_content_from_the_other_cache() {
    let site = Site::start("127.0.21.1", &format!("--dir {FIXTURES}"), "--policy sabr-global-fr --steer");
    for form in ["template", "single-file"] {
        riffle(&format!("play {} --abr fixed --duration 1s", site.caches[0].url(&format!("/{form}/manifest.mpd"))))
            .with_status(0);
    }
    let held = || {
        site.read("/v1/status")["caches"]
            .as_array()
            .unwrap()
            .iter()
            .map(|cache| cache["segments"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    let media = |cache: &Server| crate::planning::status(cache)["bitrates"].clone();
    eventually("both hold the same", || {
        held()[0] >= 20
            && held()[0] == held()[1]
            && media(&site.caches[0]).as_array().unwrap().len() == media(&site.caches[1]).as_array().unwrap().len()
    });
    assert_eq!(site.caches[0].metric("requests_total{class=\"0-250k\",cache=\"hit\""), held()[1]);
}

#[test]
fn caches_drop_what_is_not_theirs_and_what_has_had_its_time() {
    let site = Site::start("127.0.22.1", CATALOGUE, "--policy sabr-quality");
    site.fetch(0, 2_000_000);
    site.fetch(1, 400_000);
    site.await_map(TITLE, json!([[400_000], [2_000_000]]));

    let site = Site::start("127.0.22.1", CATALOGUE, "--policy sabr-global-nr --eviction ttl --ttl 3s");
    site.fetch(0, 400_000);
    site.await_map(TITLE, json!([[400_000], []]));
    site.fetch(1, 400_000);
    site.fetch(1, 2_000_000);
    site.await_map(TITLE, json!([[400_000], [2_000_000]]));
    site.await_map(TITLE, json!([[], []]));
}

#[test]
fn viewings_outlive_the_controller_and_then_their_cache() {
    let mut site = Site::start("127.0.23.1", CATALOGUE, "--policy sabr-local");
    site.caches[1].get(TITLE);
    (1..=16).for_each(|number| drop(site.caches[1].get(&format!("/title-1/video-2000000/{number}.m4s"))));
    site.await_map(TITLE, json!([[], [2_000_000]]));
    let sent = |cache: &Server| cache.metric("sent_bytes_total");
    let (before, players) =
        (sent(&site.caches[1]), site.play("--players 4 --viewings 2 --abr fixed:level=1:buffer=1500ms"));

    eventually("they fetch from the other cache", || sent(&site.caches[1]) > before + 1_000_000);
    site.controller = None;
    let before = sent(&site.caches[0]);
    eventually("they are back at their own", || sent(&site.caches[0]) > before + 1_000_000);
    site.caches.remove(0);

    let finished = players.finish().with_status(0);
    assert!(finished.stderr.contains("players go on without it"), "{finished:?}");
    let viewings = read_csv(&site.dir.path().join("out/viewings.csv"));
    assert_eq!(viewings.iter().filter(|viewing| viewing["outcome"] == "finished").count(), 8);
    assert!(read_lines(&site.dir.path().join("out/events.jsonl")).iter().any(|event| event["event"] == "retry"));
}

#[test]
fn a_controller_that_never_answers_costs_no_stall() {
    let (origin, silent) = (
        Server::origin(&CATALOGUE.replace("16", "3").replace("500ms", "1s")),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let arguments =
        format!("play {} --controller http://{} --abr fixed --json", origin.url(TITLE), silent.local_addr().unwrap());
    let finished = riffle(&arguments).with_status(0);
    assert!(finished.stderr.contains("does not answer in time"), "{finished:?}");
    assert!(finished.figure("rebuffer_count") == 0.0 && finished.figure("startup_s") < 2.0);
}

#[test]
fn the_lab_assists_on_sockets_as_in_the_simulator() {
    let small = "links.rate=5M access.rate=5M catalogue.bitrates=[40k,160k] catalogue.titles=6 catalogue.segments=15 demand.viewers=8 \
                 assist.high_from=100k cache.omega=2 run.warm_up=0 run.duration=90s run.speed=15";
    let sets: String = small.split(' ').map(|one| format!(" --set {one}")).collect();
    let arguments = format!(
        "lab sabr-4 --policy sabr-global-nr,sabr-global-fr --abr fixed:level=1 --engine sim,sockets --runs 1 --json{sets}"
    );
    let document = riffle(&arguments).with_status(0).json();
    let figures = |row: &Value| {
        let between_halves =
            row["links"].as_array().unwrap().iter().filter(|link| link["to"] == "core" && link["from"] != "origin");
        [row["origin_kbps"].as_f64().unwrap(), between_halves.map(|link| link["kbps"].as_f64().unwrap()).sum()]
    };
    let rows = document["results"].as_array().unwrap();
    for (sim, sockets) in rows[..2].iter().zip(&rows[2..]) {
        let is_close = |(a, b): (f64, f64)| a > 0.0 && (a - b).abs() < 0.35 * a;
        assert!(
            figures(sim).into_iter().zip(figures(sockets)).all(is_close),
            "{:?} {:?}",
            figures(sim),
            figures(sockets)
        );
    }
}
