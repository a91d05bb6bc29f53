//! `steady` between real processes.

use std::time::{Duration, Instant};

use crate::support::{Mock, Reply, Server, content, eventually, riffle};
use crate::{Chain, LIVE, ON_DEMAND, manifest};

/// Half a second at 200 kbit/s.
const SIZE: usize = 12_500;

/// Titles of three rungs in half-second segments, at `/<title>/<bandwidth>/<number>.m4s`. Each takes `delay` to come.
fn origin(delay: Duration) -> Mock {
    origin_with(delay, "")
}

/// The same with `more` adaptation sets.
fn origin_with(delay: Duration, more: &str) -> Mock {
    let rungs = [200_000, 400_000, 800_000].map(|rate| format!(r#"<Representation id="{rate}" bandwidth="{rate}"/>"#));
    let mpd = format!(
        r#"<MPD {ON_DEMAND}><Period><AdaptationSet contentType="video">
        <SegmentTemplate media="$Bandwidth$/$Number$.m4s" duration="1" timescale="2"/>{}</AdaptationSet>{more}</Period></MPD>"#,
        rungs.concat()
    );
    Mock::start(move |request| {
        if request.path().ends_with(".mpd") {
            return Reply::fresh(mpd.clone());
        }
        std::thread::sleep(delay);
        Reply::fresh(content(request.path(), 0, SIZE))
    })
}

#[test]
fn a_viewer_is_held_to_what_the_link_behind_the_parent_sustains() {
    // That link gives under 334 kbit/s, so the lowest rung is the ceiling and the pace is 380 kbit/s.
    let origin = origin(Duration::from_millis(300));
    let core = Server::proxy(origin.address, "--name core --policy steady --trusted-proxies 127.0.0.1");
    let edge = Server::proxy(core.address, "--name edge --policy steady --without growth");
    edge.get("/a/manifest.mpd");
    let first = edge.get("/a/200000/1.m4s");
    assert_eq!(first.header("riffle-outlook"), "", "that is for proxies alone");
    edge.get("/a/200000/2.m4s");

    let (start, hit) = (Instant::now(), edge.ask("GET /a/200000/1.m4s\nUser-Agent: a player"));
    assert!(hit.is_hit() && hit.complete && hit.body == first.body);
    assert!(start.elapsed() >= Duration::from_millis(8 * SIZE as u64 / 380), "it was not paced");
    assert_eq!(hit.header("cmsd-dynamic"), "\"edge\";mb=200");

    let paced = edge.metric("paced_responses");
    for other in
        ["User-Agent: curl/8.0", "Via: 1.1 varnish", "Range: bytes=0-99", "Riffle-Hops: v=1, caches=1, bytes=1"]
    {
        let response = edge.ask(&format!("GET /a/200000/1.m4s\n{other}"));
        assert!(response.is_hit() && response.header("cmsd-dynamic").is_empty(), "{other}");
    }
    assert_eq!((edge.metric("paced_responses"), core.metric("paced_responses")), (paced, 0));

    let outlook = core.ask("GET /a/200000/1.m4s\nRiffle-Hops: v=1, caches=1, bytes=1").header("riffle-outlook");
    assert!(outlook.starts_with("v=1 1.000e0, "), "the edge's viewing was not counted: {outlook}");
    assert!(origin.seen("/a/2").iter().all(|request| request.header("riffle-viewings").is_empty()));
}

#[test]
fn the_next_segment_is_fetched_ahead_if_that_is_on_and_anyone_may_have_it() {
    for (flags, header, ahead) in [("", "", 1), ("--without prefetch,cmsd", "", 0), ("", "\nCookie: a=b", 0)] {
        let origin = origin(Duration::ZERO);
        let proxy = Server::proxy(origin.address, &format!("--policy steady {flags}"));
        proxy.get("/a/manifest.mpd");
        (1..=4).for_each(|number| assert!(!proxy.ask(&format!("GET /a/200000/{number}.m4s{header}")).is_hit()));
        assert_eq!(proxy.metric("fetched_ahead"), ahead);
        eventually("it has come", || proxy.metric("received_bytes") > (4 + ahead) * SIZE as u64);
        assert_eq!(origin.seen("/a/200000/5.m4s").len() as u64, ahead);
    }
}

#[test]
fn live_segments_are_kept_in_a_full_cache_and_never_paced() {
    let origin = Mock::start(|request| match request.path() {
        "/live/manifest.mpd" => Reply::ok(manifest(LIVE, "")),
        path => Reply::fresh(content(path, 0, 100_000)),
    });
    let proxy = Server::proxy(origin.address, "--policy steady --capacity 1MiB");
    (0..3).flat_map(|_| 0..12).for_each(|file| _ = proxy.get(&format!("/popular/{file}")));
    assert!(proxy.metric("stored_bytes") > 850_000, "the cache is not full");
    proxy.get("/live/manifest.mpd");
    let newest = format!("/live/{}.m4s", std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() / 2 - 2);
    assert!(!proxy.get(&newest).is_hit() && proxy.get(&newest).is_hit());
    assert_eq!(proxy.metric("paced_responses"), 0);
}

#[test]
fn a_lever_is_checked() {
    let refusal = |flags: &str| {
        riffle(&format!("proxy --listen 0 --upstream http://127.0.0.1:9 --check {flags}")).with_status(2).stderr
    };
    assert!(refusal("--policy steady --without speed").contains("unknown lever \"speed\"; choose from runs, growth"));
    assert!(refusal("--policy lfu --without pacing").contains("only the policy steady"));
}

#[test]
fn mb_admits_the_ceiling_beside_the_audio_and_is_lifted_with_it() {
    let audio = r#"<AdaptationSet contentType="audio"><SegmentTemplate media="a$Number$" duration="2"/>
        <Representation id="a" bandwidth="64100"/></AdaptationSet>"#;
    for depth in [1, 2] {
        let origin = origin_with(Duration::from_millis(300), audio);
        let chain = Chain::new(origin.address, depth, "--policy steady --without growth,pacing");
        let mb = |path: &str| chain.edge.get(path).header("cmsd-dynamic");
        mb("/a/manifest.mpd");
        mb("/a/200000/1.m4s");
        assert_eq!(mb("/a/200000/2.m4s"), "\"edge\";mb=265");
        assert_eq!(mb("/a/a1"), "", "Shaka would take it for the video too");
        assert_eq!(mb("/a/800000/3.m4s"), "\"edge\";mb=865");
    }
}
