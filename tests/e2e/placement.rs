//! Policies, capacity and the zero-copy path, on sockets.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{Mock, Reply, Server, content, in_parallel};
use crate::{ON_DEMAND, manifest};

#[test]
fn the_edge_keeps_high_bitrates_and_its_parent_low_ones() {
    let origin = Server::origin("--synthetic --segment-duration 100ms");
    let core = Server::proxy(origin.address, "--name core --policy partition --shares ..3M=100%");
    let edge = Server::proxy(core.address, "--name edge --policy partition --shares 3M..=100%");
    edge.get("/title-1/manifest.mpd");
    for (bitrate, holder) in [(1_000_000, "core"), (2_500_000, "core"), (5_000_000, "edge"), (8_000_000, "edge")] {
        let path = format!("/title-1/video-{bitrate}/3.m4s");
        edge.get(&path);
        assert!(edge.get(&path).header("cache-status").starts_with(&format!("{holder}; hit")), "{bitrate}");
    }
    let held = |proxy: &Server| {
        ["1M-2M", "8M-16M", "manifest"].map(|class| proxy.metric(&format!("stored_objects{{class=\"{class}\"}}")))
    };
    assert_eq!((held(&edge), held(&core)), ([0, 1, 1], [1, 0, 1]));
}

#[test]
fn a_parent_that_never_saw_the_manifest_hears_from_its_child_or_from_cmcd() {
    let media = Mock::start(|_| Reply::fresh(content("", 0, 100_000)));
    let manifests = Mock::start(|request| match request.path() {
        "/a/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "")),
        _ => Reply::status(503),
    });
    let core = Server::proxy(
        media.address,
        "--policy partition --shares 300k..500k=100% --trusted-proxies 127.0.0.1 --trust-cmcd",
    );
    let edge = Server::proxy(manifests.address, &format!("--upstream {} --policy none --trust-cmcd", core.url("")));
    edge.get("/a/m.mpd");
    let is_kept = |server: &Server, request: &str| server.ask(request).header("cache-status").contains("stored");
    assert!(is_kept(&edge, "GET /a/7.m4s"));
    assert!(!is_kept(&edge, "GET /unknown"));
    assert!(is_kept(&edge, "GET /by-header\nCMCD-Object: br=400,d=2000,ot=v"));
    assert!(is_kept(&core, "GET /by-query?CMCD=br%3D400%2Cd%3D2000"));
    assert_eq!(core.metric("titles"), 0);
}

/// Asks for one object again and again through A, a proxy that keeps nothing, B and C. Tells who held it each time.
fn holders(arguments: &str, requests: usize) -> (Vec<String>, [u64; 3]) {
    let origin = Mock::start(|_| Reply::fresh("media"));
    let a = Server::proxy(origin.address, &format!("--name A {arguments}"));
    let router = Server::proxy(a.address, "--policy none");
    let b = Server::proxy(router.address, &format!("--name B {arguments}"));
    let c = Server::proxy(b.address, &format!("--name C {arguments}"));
    let holder =
        |_| c.get("/x").header("cache-status").split_once("; hit").map_or("origin", |(name, _)| name).to_owned();
    ((0..requests).map(holder).collect(), [&a, &b, &c].map(|proxy| proxy.metric("stored_objects")))
}

#[test]
fn copies_come_down_a_chain_one_cache_at_a_time() {
    let descent = ["origin", "A", "B", "C", "C"].map(String::from).to_vec();
    assert_eq!(holders("--policy lcd", 5), (descent.clone(), [1, 1, 1]));
    assert_eq!(holders("--policy mcd --trusted-proxies 127.0.0.1", 5), (descent.clone(), [0, 0, 1]));
    assert_eq!(holders("--policy mcd", 5), (descent, [1, 1, 1]), "a stranger cannot make a cache drop its copy");
    assert_eq!(holders("--policy edge-only", 2), (vec!["origin".to_owned(), "C".to_owned()], [0, 0, 1]));
}

#[test]
fn probcache_weighs_the_room_below_and_reopens_whole() {
    let (origin, dir) = (Mock::start(|_| Reply::fresh("media")), tempfile::tempdir().unwrap());
    let arguments = format!("--policy probcache --capacity 4MiB --dir {}", dir.path().display());
    let core = Server::proxy(origin.address, &arguments);
    // The core stores with (4 + 80) / (10 × 4) × 1/2, which is over 1, and the edge with 1/10.
    let edge = Server::proxy(core.address, "--policy probcache --capacity 80MiB");
    (0..400).for_each(|object| drop(edge.get(&format!("/{object}"))));
    assert_eq!(core.metric("stored_objects"), 400);
    assert!((10..=80).contains(&edge.metric("stored_objects")));
    core.stop();
    assert_eq!(Server::proxy(origin.address, &arguments).metric("stored_objects"), 400);
}

#[test]
fn manifests_and_initialization_segments_are_kept_outside_the_policy() {
    let origin = Server::origin("--synthetic");
    let proxy = Server::proxy(origin.address, "--policy none");
    for (path, kept) in [("manifest.mpd", true), ("video-1000000/init.mp4", true), ("video-1000000/1.m4s", false)] {
        proxy.get(&format!("/title-1/{path}"));
        assert_eq!(proxy.get(&format!("/title-1/{path}")).is_hit(), kept, "{path}");
    }
}

#[test]
fn every_policy_stays_within_its_capacity() {
    let origin = Server::origin("--synthetic --segment-duration 200ms");
    for policy in ["lru", "lfu", "tinylfu", "partition"] {
        let (proxy, mut rng) = (
            Server::proxy(origin.address, &format!("--policy {policy} --capacity 2MiB")),
            ChaCha8Rng::seed_from_u64(1),
        );
        proxy.get("/title-1/manifest.mpd");
        let hits = (0..150).filter(|_| {
            let bitrate = [1_000_000, 2_500_000, 5_000_000, 8_000_000][rng.random_range(0..4)];
            let response = proxy.get(&format!(
                "/title-1/video-{bitrate}/{}.m4s",
                rng.random_range(1..=25).min(rng.random_range(1..=25))
            ));
            assert!(proxy.metric("stored_bytes") <= 2 << 20, "{policy}");
            response.is_hit()
        });
        assert!(hits.count() > 5, "{policy}");
    }
}

/// Readers stop partway through a hit, with the rest of it queued in the kernel or not yet sent. Its object is then
/// evicted and its place used again, many times over, before they read on.
#[test]
fn constant_eviction_never_changes_a_slow_readers_bytes() {
    let size = |path: &str| [20_000, 70_000, 300_001, 1_000_000, 6_000_000][usize::from(path.as_bytes()[1] - b'0')];
    let mock = Mock::start(move |request| Reply::fresh(content(request.path(), 0, size(request.path()))));
    let proxy = Server::proxy(mock.address, "--capacity 16MiB");
    let check = |path: &str, body: &[u8]| assert!(body == content(path, 0, size(path)), "wrong bytes for {path}");
    let slow_hits = in_parallel(0..3, |worker| {
        let mut slow_hits = 0;
        for round in 0..4 {
            let paths = |name: &str| (0..5).map(|kind| format!("/{kind}-{worker}-{round}-{name}")).collect::<Vec<_>>();
            let stall = |path: String| {
                proxy.get(&path);
                let mut reader = proxy.open(&format!("GET {path}"));
                slow_hits += usize::from(reader.read(1).is_hit());
                (path, reader)
            };
            let stalled: Vec<_> = paths("slow").into_iter().map(stall).collect();
            for path in ["a", "b", "c"].into_iter().flat_map(paths) {
                // Twice, as only a hit is sent in place.
                (0..2).for_each(|_| check(&path, &proxy.get(&path).body));
            }
            stalled.into_iter().for_each(|(path, reader)| check(&path, &reader.finish().body));
        }
        slow_hits
    });
    assert!(slow_hits.iter().sum::<usize>() >= 20 && proxy.metric("evictions") > 150, "{slow_hits:?}");
    if cfg!(target_os = "linux") {
        assert!(proxy.metric("zero_copy_bytes") > 50_000_000);
    }
}
