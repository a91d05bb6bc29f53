//! Layered video from manifest to QoE, and operators' proxies that share its layers.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use riffle_net::signature::RECEIPT;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::planning::{SECRET, await_rounds, status};
use crate::support::{
    Connection, FIXTURES, Gate, Mock, Process, Reply, Server, content, eventually, in_parallel, riffle,
};
use crate::{Chain, manifest, read_lines};

const IVF_HEADER: usize = 32;
const LAYERS: [u64; 3] = [1_000_000, 2_000_000, 4_000_000];

/// Each frame of an IVF file with its time: 4 bytes of size, 8 of time, and the data.
fn frames_of(file: &[u8]) -> Vec<(u64, Vec<u8>)> {
    let (mut frames, mut rest) = (Vec::new(), &file[IVF_HEADER..]);
    while let Some(size) = rest.first_chunk().map(|size| u32::from_le_bytes(*size) as usize) {
        let frame = rest.split_off(..12 + size).unwrap();
        frames.push((u64::from_le_bytes(frame[4..12].try_into().unwrap()), frame.to_vec()));
    }
    frames
}

#[test]
fn layers_fetched_through_proxies_decode_at_each_frame_rate() {
    let (origin, dir) = (Server::origin(&format!("--dir {FIXTURES}")), tempfile::tempdir().unwrap());
    let edge = &Chain::new(origin.address, 2, "").edge;
    let pictures = |layers: &[u32]| {
        let paths =
            layers.iter().flat_map(|layer| (1..=8).map(move |number| format!("/layered/layer-{layer}-{number}.ivf")));
        let files: Vec<_> = paths.map(|path| edge.get(&path).body).collect();
        let mut frames: Vec<_> = files.iter().flat_map(|file| frames_of(file)).collect();
        frames.sort();
        let (joined, file) = (frames.into_iter().flat_map(|(_, frame)| frame), dir.path().join("joined.ivf"));
        fs::write(&file, files[0][..IVF_HEADER].iter().copied().chain(joined).collect::<Vec<_>>()).unwrap();
        let decoded = Process::spawn(
            Command::new("ffmpeg").arg("-i").arg(&file).args("-v error -vsync passthrough -f framemd5 -".split(' ')),
        )
        .finish();
        let picture = |line: &str| {
            (
                line.split(',').nth(2).unwrap().trim().parse::<u64>().unwrap(),
                line.rsplit(' ').next().unwrap().to_owned(),
            )
        };
        decoded.stdout.lines().filter(|line| !line.starts_with('#')).map(picture).collect::<Vec<_>>()
    };
    let whole = pictures(&[1, 2, 3]);
    assert!(whole.iter().map(|(time, _)| *time).eq(0..8 * 24));
    // The lower qualities are the very same pictures, at 6 and at 12 a second.
    for (layers, step) in [(&[1][..], 4), (&[1, 2], 2)] {
        assert_eq!(pictures(layers), whole.iter().step_by(step).cloned().collect::<Vec<_>>());
    }
    assert!(pictures(&[2, 3]).is_empty(), "nothing decodes without the base");
}

#[test]
fn players_fetch_each_layer_once_and_check_its_bytes() {
    let synthetic =
        Server::origin("--synthetic --layered --segments 6 --segment-duration 500ms --bitrates 100k,300k,600k");
    assert!(synthetic.get("/title-1/manifest.mpd").text().contains(r#"dependencyId="video-100000 video-300000""#));
    assert_eq!(synthetic.get("/title-1/video-600000/1.m4s").body.len(), 300_000 / 16);
    let real = Server::origin(&format!("--dir {FIXTURES}"));
    for (origin, path, segments) in [(&synthetic, "/title-1/manifest.mpd", 6), (&real, "/layered/manifest.mpd", 8)] {
        let (proxy, dir) = (Server::proxy(origin.address, ""), tempfile::tempdir().unwrap());
        let played = riffle(&format!(
            "play {} --abr fixed:level=2 --prebuffer 3s --json --out {}",
            proxy.url(path),
            dir.path().display()
        ))
        .with_status(0);
        let row = &played.json()["results"][0];
        assert_eq!(
            json!([row["level_percent"], row["smooth_percent"], row["wasted_byte_percent"]]),
            json!([[0.0, 0.0, 100.0], 100.0, 0.0])
        );
        let events = read_lines(&dir.path().join("events.jsonl"));
        let count = |kind: &str| events.iter().filter(|event| event["event"] == kind).count();
        assert_eq!([count("segment"), count("layer")], [segments, 3 * segments]);
        assert!(fs::read_to_string(dir.path().join("report.html")).unwrap().contains("Time at level 2"));
    }
}

#[test]
fn a_layer_that_hangs_or_is_refused_costs_quality_and_no_stall() {
    let layers = r#"<Representation id="b" dependencyId="v" bandwidth="800000"/><Representation id="c" dependencyId="b" bandwidth="1200000"/></Ada"#;
    let text = manifest(r#"mediaPresentationDuration="PT8S""#, "")
        .replace("$Number$", "$RepresentationID$$Number$")
        .replace("</Ada", layers);
    let (gate, never) = Gate::pair();
    let origin = Mock::start(move |request| match request.path() {
        "/m.mpd" => Reply::ok(text.clone()),
        "/c2.m4s" => Reply::ok(content("", 0, 100_000)).paused_at(40_000, &never),
        "/b3.m4s" => Reply::status(403),
        _ => Reply::ok(content("", 0, 100_000)),
    });
    let dir = tempfile::tempdir().unwrap();
    let played = riffle(&format!(
        "play {} --abr fixed:level=2 --prebuffer 1s --json --out {}",
        origin.url("/m.mpd"),
        dir.path().display()
    ))
    .with_status(0);
    gate.open();
    let events = read_lines(&dir.path().join("events.jsonl"));
    let of = |kind: &str, field: &str| {
        events.iter().filter(|event| event["event"] == kind).map(|event| event[field].clone()).collect::<Value>()
    };
    assert_eq!((of("segment", "level"), &of("abandon", "bytes")[0]), (json!([2, 1, 0, 2]), &json!(40_000)));
    assert_eq!([played.figure("rebuffer_count"), played.figure("smooth_percent")], [0.0; 2]);
}

/// Operators a, b and c, each with room for one title, and each other's peers.
fn region(origin: SocketAddr, policy: &str, dir: &std::path::Path) -> [Server; 3] {
    let write = |name: &str, peers: &str| {
        let plan = format!(
            "[plan]\nsecret = '{SECRET}'\nround = '400ms'\nstrict = true\norigin_rate = '1M'\npeer_rate = '100M'\npeer_timeout = '2s'"
        );
        fs::write(
            dir.join(name),
            format!("name = '{name}'\n[cache]\npolicy = '{policy}'\ncapacity = '475kB'\n{plan}\n{peers}"),
        )
        .unwrap();
    };
    let proxies = ["a", "b", "c"].map(|name| {
        write(name, "");
        Server::proxy(origin, &format!("--threads 1 --config {}", dir.join(name).display()))
    });
    for (own, proxy) in ["a", "b", "c"].iter().zip(&proxies) {
        let others = ["a", "b", "c"].into_iter().zip(&proxies).filter(|(name, _)| name != own);
        write(
            own,
            &others
                .map(|(name, peer)| format!("[[peer]]\nname = '{name}'\nurl = '{}'\n", peer.url("")))
                .collect::<String>(),
        );
        proxy.process.signal(Signal::HUP);
    }
    proxies
}

/// Asks for every layer of three titles, and tells who served each of the 36 pieces.
fn servers(proxy: &Server) -> Vec<String> {
    let of_title = |title: u32| {
        proxy.get(&format!("/title-{title}/manifest.mpd"));
        let paths =
            (1..=4).flat_map(move |number| LAYERS.map(|layer| format!("/title-{title}/video-{layer}/{number}.m4s")));
        paths.map(|path| {
            let response = proxy.get(&path);
            assert!(response.status == 200 && response.complete);
            response.header("cache-status").split_once("; hit").map_or("origin", |(name, _)| name).to_owned()
        })
    };
    (1..=3).flat_map(of_title).collect()
}

/// Passes planners' messages on to a proxy, and answers no request for a segment until the gate opens.
fn hanging_on_gets(proxy: SocketAddr, gate: Gate) -> Mock {
    Mock::start(move |request| {
        if request.method == "GET" {
            return Reply::status(504).held(&gate);
        }
        let head = format!("POST {}\nAuthorization: {}", request.target, request.header("authorization"));
        let answer = Connection::open(proxy, &format!("{head}\n\n{}", request.body)).finish();
        let receipt = format!("{RECEIPT}: {}", answer.header(RECEIPT));
        if answer.status == 200 { Reply::ok(answer.body) } else { Reply::status(answer.status) }.with(&receipt)
    })
}

fn count(servers: &[String], name: &str) -> usize {
    servers.iter().filter(|server| *server == name).count()
}

#[test]
fn operators_share_out_the_layers_and_pass_over_a_peer_that_hangs() {
    // A title is 400 kB, and its layers grow.
    let origin =
        Server::origin("--synthetic --layered --titles 3 --segments 4 --segment-duration 200ms --bitrates 1M,2M,4M");
    let dir = tempfile::tempdir().unwrap();
    let proxies = region(origin.address, "lcc", dir.path());
    let needs_no_origin = || {
        proxies
            .each_ref()
            .map(servers)
            .iter()
            .all(|servers| ["a", "b", "c"].map(|name| count(servers, name)) == [12; 3])
    };
    let [a, b, c] = &proxies;
    eventually("the region needs no origin", needs_no_origin);
    assert!(status(a)["plan"]["solver"].as_str().unwrap().starts_with("exact knapsacks, F = "));

    // A stopped peer would soon be dropped from the plan. This one goes on planning, so requests must wait for it.
    let gate = Gate::default();
    let hanging = hanging_on_gets(c.address, gate.clone());
    let file = dir.path().join("a");
    let config = fs::read_to_string(&file).unwrap();
    fs::write(&file, config.replace(&format!("'{}'", c.url("")), &format!("'{}'", hanging.url("")))).unwrap();
    a.process.signal(Signal::HUP);
    eventually("a has taken up the peer's new address", || {
        count(&servers(a), "c") == 0 && !hanging.seen("/title").is_empty()
    });
    a.process.await_log("is failing: no response");
    gate.open();

    c.process.signal(Signal::STOP);
    // The two that are left go on planning, and still do not hold the same.
    await_rounds(a, 4);
    eventually("two share the work", || {
        [a, b]
            .map(servers)
            .iter()
            .all(|servers| count(servers, "a") > 0 && count(servers, "b") > 0 && count(servers, "origin") <= 18)
    });
    c.process.signal(Signal::CONT);
}

#[test]
fn independent_operators_never_ask_each_other_and_greedy_ones_do() {
    let origin =
        Server::origin("--synthetic --layered --titles 3 --segments 4 --segment-duration 200ms --bitrates 1M,2M,4M");
    for (policy, shares) in [("ic", false), ("femtocaching", true)] {
        let dir = tempfile::tempdir().unwrap();
        let proxies = region(origin.address, policy, dir.path());
        eventually(policy, || {
            let [at_a, ..] = proxies.each_ref().map(servers);
            let from_peers = count(&at_a, "b") + count(&at_a, "c");
            assert!(shares || from_peers == 0);
            count(&at_a, "a") >= 8 && (from_peers >= 8) == shares
        });
    }
}

#[test]
fn riffle_plan_solves_the_papers_example_from_tables() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| {
        fs::write(dir.path().join(name), text).map(|()| dir.path().join(name).display().to_string()).unwrap()
    };
    let sizes = write("sizes.csv", "video,layer,bytes\none,1,1000\none,2,1000\ntwo,1,1000\ntwo,2,1000\n");
    let demand = write(
        "demand.csv",
        "Operator;Video;Quality;Requests\r\na;one;2;10\r\na;two;1;1\r\n\r\nB;One;1;9\r\nb;one;2;9\r\nb;two;1;10\r\n",
    );
    let scenario = write(
        "two.toml",
        "topology = { paths = ['origin a', 'origin b'], edges = ['a', 'b'] }\nlinks.rate = '4k'\nlink = [{ between = 'a b', rate = '8k' }]\ncache.capacity = 1000",
    );
    let plan = |more: &str| riffle(&format!("plan {scenario} --sizes {sizes} --demand {demand} {more}"));
    let totals = |more: &str| {
        let results = plan(&format!("--policy ic,lcc --json {more}")).with_status(0).json()["results"].clone();
        [0, 1].map(|row| (39.0 * results[row]["objective"].as_f64().unwrap()).round())
    };
    assert_eq!(
        (totals(""), totals("--failed a,b"), totals("--set plan.f=0 --set plan.epsilon=0.1")),
        ([56.0, 41.0], [78.0; 2], [56.0; 2])
    );
    // With the first video gone, the second has its 28 requests and a new one the other 11.
    assert_eq!(totals("--aged 50"), [22.0, 78.0]);
    let shown = plan("--policy lcc").with_status(0).stdout;
    assert!(shown.contains("-40.0%") && shown.contains("-19.4%"), "each operator's gain: {shown}");
    assert!(plan("--policy dacplace").with_status(2).stderr.contains("choose from ic, femtocaching, lcc"));
}

#[test]
fn the_lab_streams_layers_from_peers_in_every_engine() {
    let small = "--set catalogue.titles=3 --set catalogue.segments=3 --set cache.capacity=2MB --set demand.viewers=6 --set demand.interval=15s \
                 --set run.warm_up=100s --set run.duration=30s --set plan.round=10s --set plan.preload=false --set catalogue.scales=1 \
                 --set catalogue.segment_duration=2s --set players.prebuffer=2s --set players.abr=fixed:level=4 --set plan.peer_rate=100M --set links.rate=10M";
    let run = |engine| {
        riffle(&format!("lab layered-3 {small} --policy ic,lcc --engine {engine} --speed 10 --runs 1 --json"))
            .with_status(0)
            .json()
    };
    for lab in in_parallel(["sim", "sockets", "netns"], run) {
        let pair = &lab["results"];
        let hits = [0, 1].map(|row| pair[row]["hit_percent"].as_f64().unwrap());
        assert!(hits[0] < 85.0 && hits[1] > 90.0, "{}: {hits:?}", pair[0]["engine"]);
        assert!(pair[1]["nodes"][0]["viewers"]["versus"]["difference"]["hit_percent"].is_number());
    }
}
