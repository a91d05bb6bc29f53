//! The policies that plan, between separately started proxies.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{FIXTURES, Mock, Process, Reply, Server, eventually, in_parallel, riffle};
use crate::{ON_DEMAND, manifest, read_csv};

pub(crate) const SECRET: &str = "what the neighbours share";
const LADDER: [u64; 3] = [1_000_000, 4_000_000, 16_000_000];
/// One title, whose bitrates come to 250 kB, 1 MB and 4 MB.
const CATALOGUE: &str = "--synthetic --titles 1 --segments 10 --segment-duration 200ms --bitrates 1M,4M,16M";

pub(crate) fn planner(name: &str, upstream: SocketAddr, arguments: &str) -> Server {
    planner_at("127.0.0.1:0", SECRET, name, upstream, arguments)
}

pub(crate) fn planner_at(listen: &str, secret: &str, name: &str, upstream: SocketAddr, arguments: &str) -> Server {
    let round = if arguments.contains("--round") { "" } else { "--round 300ms" };
    let arguments = Server::proxy_arguments(upstream, &format!("--name {name} {round} --threads 1 {arguments}"));
    let mut command = Process::command(&arguments.replacen("127.0.0.1:0", listen, 1));
    Server::of(Process::spawn(command.env("RIFFLE_SECRET", secret)), "proxy")
}

pub(crate) fn status(proxy: &Server) -> Value {
    serde_json::from_slice(&proxy.ask_admin("GET /status.json").body).unwrap()
}

pub(crate) fn await_planners_above(proxy: &Server, count: u64) {
    eventually("it knows its route", || status(proxy)["plan"]["planners_above"][0] == count);
}

pub(crate) fn await_rounds(proxy: &Server, more: u64) {
    let rounds = || status(proxy)["plan"]["rounds"].as_u64().unwrap();
    let end = rounds() + more;
    eventually("the rounds have passed", || rounds() >= end);
}

/// Asks for the whole title at a bitrate, and tells which proxies served how many of its segments.
fn watch(proxy: &Server, bitrate: u64) -> BTreeMap<String, usize> {
    let mut servers = BTreeMap::new();
    proxy.get("/title-1/manifest.mpd");
    for number in 1..=10 {
        let response = proxy.get(&format!("/title-1/video-{bitrate}/{number}.m4s"));
        assert!(response.status == 200 && response.body.len() as u64 == bitrate / 40);
        let status = response.header("cache-status");
        *servers.entry(status.split_once("; hit").map_or("origin", |(name, _)| name).to_owned()).or_default() += 1;
    }
    servers
}

fn all_from(name: &str) -> BTreeMap<String, usize> {
    [(name.to_owned(), 10)].into()
}

#[test]
fn high_bitrates_settle_at_the_edge_and_viewers_outlive_the_middle_proxy() {
    let origin = Server::origin(CATALOGUE);
    // Each has room for one bitrate and for no segment more, the manifests' reserve aside.
    let core = planner("core", origin.address, "--policy ripple-finder --capacity 300kB");
    // At an address that no other test uses, so that its port stays free while it is down.
    let start_middle =
        |at: &str| planner_at(at, SECRET, "middle", core.address, "--policy ripple-finder --capacity 1120kB");
    let middle = start_middle("127.0.6.1:0");
    let edge = planner(
        "edge",
        middle.address,
        &format!("--upstream {} --policy ripple-finder --capacity 4270kB", core.url("")),
    );
    // The lowest bitrate is asked for most, so by popularity it would take the edge.
    let is_settled = || {
        watch(&edge, LADDER[0]);
        LADDER.map(|bitrate| watch(&edge, bitrate)) == ["core", "middle", "edge"].map(all_from)
    };
    eventually("the bitrates have settled", is_settled);
    let top =
        status(&edge)["classes"].as_array().unwrap().iter().find(|class| class["objects"] == 10).cloned().unwrap();
    assert_eq!(top["planned_bytes"], top["bytes"]);

    let play = format!(
        "play {} --players 3 --viewings 1000 --rate 3M --abr festive --json",
        edge.url("/title-1/manifest.mpd")
    );
    let (before, viewers) = (middle.metric("requests"), Process::riffle(&play));
    eventually("viewers reach the middle", || middle.metric("requests") > before + 5);
    let address = middle.address.to_string();
    drop(middle);
    await_planners_above(&edge, 1);
    let before = core.metric("requests");
    eventually("viewers go round it", || core.metric("requests") > before + 20);
    let middle = start_middle(&address);
    await_planners_above(&edge, 2);
    eventually("the middle has its part again", || watch(&edge, LADDER[1]) == all_from("middle"));
    viewers.signal(Signal::INT);
    let played = viewers.finish();
    assert!(played.figure("viewings") >= 3.0 && played.figure("failed_viewings") == 0.0, "{played:?}");
    assert_eq!(status(&middle)["plan"]["planners_above"], json!([1]));
}

#[test]
fn every_planner_works_in_front_of_real_content() {
    // RippleClassic has no use for a cache unless the origin is too slow. By the planners' clock, this takes 1.2 s for 1 s.
    let origin = Mock::start(|request| {
        std::thread::sleep(Duration::from_millis(60));
        fs::read(format!("{FIXTURES}{}", request.path())).map_or(Reply::status(404), Reply::fresh)
    });
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "plan.speed = 20").unwrap();
    in_parallel(
        ["ripple-finder", "ripple-classic", "streamcache", "dascache", "dacplace", "predictive-ripple"],
        |policy| {
            let arguments =
                format!("--policy {policy} --capacity 250kB --strict --round 6s --config {}", config.path().display());
            let core = planner("core", origin.address, &arguments);
            let edge = planner("edge", core.address, &arguments);
            let planned = |proxy: &Server| {
                let status = status(proxy);
                status["classes"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|class| class["planned_bytes"].as_u64().unwrap())
                    .sum::<u64>()
            };
            let view = |length: u32| {
                edge.get("/template/manifest.mpd");
                let names = (0..4).flat_map(|stream| {
                    (1..=length).map(move |number| format!("/template/segment-{stream}-{number:05}.m4s"))
                });
                let served = names.map(|name| {
                    let response = edge.get(&name);
                    assert!(response.body == fs::read(format!("{FIXTURES}{name}")).unwrap(), "{policy}: {name}");
                    response.header("cache-status")
                });
                let served: Vec<_> = served.collect();
                ["core; hit", "edge; hit"].map(|hit| served.iter().filter(|status| status.starts_with(hit)).count())
            };
            eventually(&format!("{policy} fills both"), || {
                // Every other viewer leaves early. Were all segments asked for equally, a plan would name the latest,
                // and could drop each again before its next request.
                view(5);
                await_rounds(&edge, 1);
                view(10).iter().all(|hits| *hits >= 3)
                    && [&core, &edge].iter().all(|proxy| (100_000..=250_000).contains(&planned(proxy)))
            });
            let solver = status(&edge)["plan"]["solver"].as_str().map(|solver| solver.starts_with("embedded"));
            assert_eq!(
                solver,
                ["ripple-classic", "dascache", "dacplace"].contains(&policy).then_some(true),
                "{policy}"
            );
        },
    );
}

#[test]
fn strangers_are_refused_and_foreign_caches_passed_through() {
    let origin = Server::origin(CATALOGUE);
    let core = planner("core", origin.address, "--policy ripple-finder");
    let plain = Server::proxy(core.address, "--policy none");
    await_planners_above(&planner("through", plain.address, "--policy ripple-finder"), 1);

    let wrong_secret =
        planner_at("127.0.0.1:0", "some other proxy's secret", "a", core.address, "--policy ripple-finder --strict");
    let wrong_policy = planner("b", core.address, "--policy streamcache --strict");
    for (alone, refusal) in [(wrong_secret, "403"), (wrong_policy, "409")] {
        alone.process.await_log(&format!("refused to plan together ({refusal}"));
        eventually("it plans alone", || {
            watch(&alone, LADDER[0]).contains_key(status(&alone)["name"].as_str().unwrap())
        });
        assert_eq!(status(&alone)["plan"]["planners_above"], json!([0]));
    }
    assert_eq!(core.ask("POST /.riffle-plan\nAuthorization: Riffle 1 2 3\n\n{}").status, 403);
}

#[test]
fn an_upstream_cannot_learn_the_secret_or_forge_an_answer() {
    let mirror = Mock::start(|request| {
        let forged = request.body.replace("\"hops\":[", "\"hops\":[{\"id\":1,\"capacity\":1},");
        Reply::ok(forged)
            .with(&format!("authentication-info: {}", request.header("authorization").rsplit(' ').next().unwrap()))
    });
    let edge = planner("edge", mirror.address, "--policy ripple-finder");
    await_rounds(&edge, 3);
    assert_eq!(status(&edge)["plan"]["planners_above"], json!([0]));
    assert!(!mirror.seen("/.riffle-plan").is_empty() && !format!("{:?}", mirror.seen("/")).contains(SECRET));
}

#[test]
fn a_sibling_serves_what_it_keeps_until_it_dies() {
    for policy in ["streamcache", "dacplace"] {
        let (origin, dir) = (Server::origin(CATALOGUE), tempfile::tempdir().unwrap());
        let (config, arguments) = (dir.path().join("root.toml"), format!("--policy {policy} --strict"));
        let write_config = |peers: &str| {
            let origin = format!("[[origin]]\nupstream = '{}'\nlink_rate = '1M'", origin.url(""));
            fs::write(
                &config,
                format!("{origin}\n[plan]\nsecret = '{SECRET}'\nround = '300ms'\noff_path = true\n{peers}"),
            )
            .unwrap()
        };
        write_config("");
        let root =
            format!("proxy --listen 127.0.0.1:0 --name root --capacity 10kB {arguments} --config {}", config.display());
        let root = Server::of(Process::riffle(&root), "proxy");
        let rich = planner("rich", root.address, &arguments);
        write_config(&format!("[[peer]]\nname = 'rich'\nurl = '{}'", rich.url("")));
        root.process.signal(Signal::HUP);
        let poor = planner("poor", root.address, &format!("{arguments} --capacity 10kB"));
        eventually("the one without room is served by the other", || {
            watch(&rich, LADDER[0]);
            watch(&poor, LADDER[0]) == all_from("rich")
        });
        let unheld = rich.ask("GET /title-1/video-4000000/1.m4s\nCache-Control: only-if-cached\nRiffle-Peer: 7 1");
        assert_eq!(unheld.status, 504, "a peer never goes upstream");
        drop(rich);
        assert_eq!(watch(&poor, LADDER[0]), all_from("origin"));
    }
}

#[test]
fn a_plan_is_prefetched_only_if_asked() {
    let origin = Server::origin(CATALOGUE);
    let [eager, lazy] = ["--prefetch 50M", ""]
        .map(|flag| planner("edge", origin.address, &format!("--policy ripple-finder --strict {flag}")));
    for proxy in [&eager, &lazy] {
        // Nothing is planned when a segment is first asked for, so none of these is kept.
        assert_eq!(watch(proxy, LADDER[1]), all_from("origin"));
    }
    eventually("it has fetched its plan", || eager.metric("stored_objects{class=\"4M-8M\"}") == 10);
    await_rounds(&lazy, 3);
    assert_eq!(
        (watch(&eager, LADDER[1]), watch(&lazy, LADDER[1]), watch(&lazy, LADDER[1])),
        ["edge", "origin", "edge"].map(all_from).into()
    );
}

/// A proxy that has fetched the middle bitrate of the title ahead, after passing it on once.
fn with_prefetched_title(upstream: SocketAddr, flags: &str) -> Server {
    let edge = planner("edge", upstream, &format!("--policy ripple-finder --strict --prefetch 50M {flags}"));
    watch(&edge, LADDER[1]);
    eventually("it has fetched its plan", || edge.metric("stored_objects{class=\"4M-8M\"}") == 10);
    edge
}

#[test]
fn the_first_use_of_a_prefetch_is_the_origins_for_players_metrics_and_log() {
    let (origin, dir) = (Server::origin(CATALOGUE), tempfile::tempdir().unwrap());
    let (log, out) = (dir.path().join("access.log"), dir.path().join("out"));
    let edge = with_prefetched_title(origin.address, &format!("--access-log {}", log.display()));
    assert!(edge.ask("HEAD /title-1/video-4000000/1.m4s").is_hit(), "this gets no body, and so is no use");
    let play = || {
        let url = edge.url("/title-1/manifest.mpd");
        let played = riffle(&format!("play {url} --abr fixed:level=1 --json --out {}", out.display())).with_status(0);
        let first = read_csv(&out.join("segments.csv")).remove(0);
        json!([played.figure("origin_byte_percent"), played.figure("hit_percent"), first["cache"], first["served_by"]])
    };
    assert_eq!([play(), play()], [json!([100.0, 0.0, "prefetched", "edge"]), json!([0.0, 100.0, "hit", "edge"])]);

    let sent = |cache: &str| edge.metric(&format!(r#"sent_bytes_total{{class="4M-8M",cache="{cache}"}}"#));
    eventually("each use is counted", || [sent("prefetched"), sent("hit")] == [1_000_000; 2]);
    let figures = status(&edge);
    assert_eq!(
        json!([figures["sent_bytes"], figures["received_bytes"]]),
        json!([edge.metric("sent_bytes"), edge.metric("received_bytes")])
    );
    edge.stop();
    assert_eq!(fs::read_to_string(log).unwrap().matches(r#""cache":"prefetched""#).count(), 10);
}

#[test]
fn a_prefetch_that_the_parent_answered_is_the_parents_hit() {
    let origin = Server::origin(CATALOGUE);
    let core = Server::proxy(origin.address, "--name core --policy lru");
    let edge = with_prefetched_title(core.address, "");
    let entries = || {
        let status = edge.get("/title-1/video-4000000/1.m4s").header("cache-status");
        status.split([';', ',']).filter(|part| !part.contains("ttl=")).collect::<String>()
    };
    assert_eq!([entries(), entries()], ["core hit edge hit detail=prefetched", "edge hit"]);
}

#[test]
fn a_model_from_the_lab_is_loaded_and_learnt_further() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name).display().to_string();
    let training = "--engine sim --runs 1 --policy predictive-ripple --set plan.episodes=12 --set plan.round=20s";
    riffle(&format!("lab demo {training} --out {}", at("lab"))).with_status(0);
    assert!(fs::read_to_string(at("lab/report.html")).unwrap().contains("episode"));
    let agents = |name: &str| {
        let model: Value = serde_json::from_str(&fs::read_to_string(at(name)).unwrap()).unwrap();
        model["agents"].as_array().unwrap().clone()
    };

    fs::write(at("proxy.toml"), "[plan]\nmodel = 'lab/model.json'\nlearn = 'own.json'\nsteps = 2").unwrap();
    let origin = Mock::start(|_| Reply::status(404));
    let edge = planner("core", origin.address, &format!("--policy predictive-ripple --config {}", at("proxy.toml")));
    await_rounds(&edge, 4);
    let quotas = status(&edge)["classes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|class| class["planned_bytes"].as_u64().unwrap())
        .sum::<u64>();
    assert!(quotas > 900 << 20, "it has a partition before any request");
    edge.stop();
    let own = agents("own.json").remove(0);
    let trained = agents("lab/model.json").into_iter().find(|agent| agent["node"] == own["node"]).unwrap();
    assert!(
        own["initial"] == trained["initial"]
            && own["table"].as_array().unwrap().len() > trained["table"].as_array().unwrap().len()
    );

    fs::write(at("own.json"), r#"{"version": 2}"#).unwrap();
    let refusal = riffle(&Server::proxy_arguments(
        origin.address,
        &format!("--policy predictive-ripple --config {}", at("proxy.toml")),
    ));
    assert!(refusal.with_status(2).stderr.contains("own.json: this release reads version 1"));
}

#[test]
fn riffle_plan_shows_a_bounded_placement_and_exports_its_model() {
    let dir = tempfile::tempdir().unwrap();
    let plan = |more: &str| {
        riffle(&format!(
            "plan demo --set cache.capacity=2MB --set catalogue.titles=3 --set catalogue.segments=6 --set link.1.rate=600k {more}"
        ))
    };
    let results = plan(&format!("--json --export {}", dir.path().display())).with_status(0).json()["results"].clone();
    for (row, policy) in results.as_array().unwrap().iter().zip(["ripple-classic", "dascache", "dacplace"]) {
        let [objective, bound] = ["objective", "bound"].map(|name| row[name].as_f64().unwrap());
        assert!(
            row["policy"] == policy
                && (bound / objective - 1.0).abs() < 0.1
                && (bound >= objective) == (policy == "ripple-classic"),
            "{row}"
        );
        assert!(row["nodes"][1]["segments"][0].as_str().unwrap().ends_with(".m4s"));
        assert!(fs::read_to_string(dir.path().join(format!("{policy}-core.lp"))).unwrap().ends_with("End\n"));
    }
    assert!(plan("--policy lru").with_status(2).stderr.contains("lru has no model to solve"));
    let exact = plan("--policy ripple-classic --set plan.solver=highs --json");
    if cfg!(feature = "highs") {
        let (objective, embedded) =
            (exact.with_status(0).figure("objective"), results[0]["objective"].as_f64().unwrap());
        assert!((embedded / objective - 1.0).abs() < 0.02, "{embedded} against {objective}");
    } else {
        assert!(exact.with_status(2).stderr.contains("--features highs"));
    }
}

#[test]
fn every_engine_follows_a_plan() {
    let dir = tempfile::tempdir().unwrap();
    let (file, policies) = (dir.path().join("s.toml"), "ripple-finder,streamcache,dascache,dacplace");
    let scenario = "
        topology.paths = ['origin core edge']
        cache.capacity = '400kB'
        catalogue = { titles = 1, segments = 6, segment_duration = '1s', bitrates = '1M' }
        demand = { viewers = 1, arrivals = 'regular', interval = 10 }
        players.abr = 'fixed'
        plan = { round = 10, strict = true }
        run = { warm_up = 60, duration = 20, speed = 20, runs = 1 }";
    fs::write(&file, scenario).unwrap();
    let run = |engine| {
        riffle(&format!("lab {} --policy {policies} --engine {engine} --json", file.display())).with_status(0).json()
    };
    // Each router has room for three of the six segments, so only together can they serve them all.
    for row in in_parallel(["sim", "sockets", "netns"], run).iter().flat_map(|lab| lab["results"].as_array().unwrap()) {
        let hits = [0, 1].map(|node| row["nodes"][node]["hit_percent"].as_f64().unwrap());
        assert_eq!(hits, [100.0, 50.0], "{} in {}", row["policy"], row["engine"]);
    }
}

#[test]
fn a_chunked_origin_gives_planners_their_requests_and_timings() {
    let origin = Mock::start(|request| match request.path() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "")),
        _ => Reply::fresh(vec![0; 100_000]).chunked(),
    });
    let proxy = planner("edge", origin.address, "--policy ripple-finder --strict");
    proxy.get("/m.mpd");
    (1..=4).for_each(|number| assert_eq!(proxy.get(&format!("/{number}.m4s")).status, 200));
    assert_eq!(status(&proxy)["plan"]["timed_fetches"], 4);
    eventually("they are planned", || status(&proxy)["plan"]["segments"] == 4);
}
