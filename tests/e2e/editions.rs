//! Files that change under their names: new broadcasts and encodes, files still being written, and clocks.

use std::sync::{Arc, Mutex};

use crate::support::{Mock, Reply, Request, Server, content, eventually};
use crate::{Chain, LIVE, ON_DEMAND, live_edge, manifest, through_both};

/// A site whose manifest and files a test can replace.
struct Site {
    mock: Mock,
    /// The manifest, its tag, and the body of every other file.
    now: Arc<Mutex<(String, String, String)>>,
}

impl Site {
    fn start(manifest: &str) -> Self {
        let now = Arc::new(Mutex::new((manifest.to_owned(), "1".to_owned(), "old".to_owned())));
        let state = Arc::clone(&now);
        let mock = Mock::start(move |request| {
            let (manifest, tag, body) = state.lock().unwrap().clone();
            match request.path() {
                "/m.mpd" => Reply::file(request, &tag, manifest).with("cache-control: no-cache"),
                _ if body.is_empty() => Reply::hang_up(),
                _ => Reply::file(request, &body, body.clone()).with("cache-control: max-age=3600"),
            }
        });
        Self { mock, now }
    }

    fn publish(&self, manifest: &str, body: &str) {
        let now = &mut *self.now.lock().unwrap();
        *now = (manifest.to_owned(), format!("{}1", now.1), body.to_owned());
    }
}

fn title(attributes: &str) -> String {
    manifest(attributes, "").replace("<SegmentTemplate", r#"<SegmentTemplate initialization="init.mp4""#)
}

fn files(proxy: &Server) -> [String; 2] {
    ["/init.mp4", "/1.m4s"].map(|path| proxy.get(path).text())
}

fn timeline(segments: u32) -> String {
    let entries = format!(r#"><SegmentTimeline><S d="2" r="{}"/></SegmentTimeline></SegmentTemplate>"#, segments - 1);
    title(&LIVE.replace("timeShift", "x")).replace(r#"duration="2"/>"#, &entries)
}

#[test]
fn a_new_broadcast_or_encode_gets_its_own_files() {
    let (live, film) = (title(&LIVE.replace("timeShift", "x")), title(ON_DEMAND));
    let cases = [
        (&live, live.replace("00:00:00Z", "00:00:30Z")),
        (&live, live.replace(r#"start="PT0S""#, r#"start="PT30S""#)),
        (&live, live.replace("<Representation", r#"<Representation width="640""#)),
        (&timeline(10), timeline(2)),
        (&film, film.replace("<Representation", r#"<Representation codecs="hvc1""#)),
        (&film, film.replace("400000", "410000")),
        (&film, film.replace("PT200S", "PT100S")),
        (&film, film.clone()),
        (&film, live.clone()),
    ];
    for (depth, (before, after)) in [1, 2].into_iter().flat_map(|depth| cases.iter().map(move |case| (depth, case))) {
        let site = Site::start(before);
        let chain = Chain::new(site.mock.address, depth, "--threads 1");
        chain.edge.get("/m.mpd");
        assert_eq!(files(&chain.edge), ["old", "old"]);
        site.publish(after, "new");
        assert_eq!(chain.edge.get("/m.mpd").text(), *after);
        assert_eq!(files(&chain.edge), ["new", "new"], "{after}");
        assert!(chain.edge.get("/1.m4s").is_hit() && chain.edge.metric("titles") == 1, "{after}");
    }
}

#[test]
fn a_manifest_that_only_seems_new_costs_revalidations_at_most() {
    for depth in [1, 2] {
        let site = Site::start(&timeline(2));
        let chain = Chain::new(site.mock.address, depth, "");
        let outcome = |manifest: String| {
            site.publish(&manifest, "old");
            chain.edge.get("/m.mpd");
            chain.edge.get("/1.m4s").header("cache-status").rsplit("edge; ").next().unwrap().to_owned()
        };
        outcome(timeline(2));
        assert!(outcome(timeline(3)).starts_with("hit"));
        assert!(outcome(timeline(4).replace("400000", "412345")).starts_with("hit"));
        assert!(outcome(timeline(4).replace("00:00:00Z", "00:00:00.2Z")).starts_with("hit"));
        for second in 1..4 {
            let moved = timeline(4).replace("00:00:00Z", &format!("00:00:0{}Z", 2 * second));
            assert_eq!(outcome(moved), "fwd=stale; fwd-status=304");
        }
        site.publish(&timeline(2), "");
        chain.edge.get("/m.mpd");
        assert_eq!(chain.edge.get("/1.m4s").status, 502, "an old broadcast does not stand in for the new one");
    }
}

#[test]
fn an_encode_that_changed_while_the_proxy_was_down_is_noticed() {
    let (site, dir) = (Site::start(&title(ON_DEMAND)), tempfile::tempdir().unwrap());
    let arguments = format!("--dir {}", dir.path().display());
    let proxy = Server::proxy(site.mock.address, &arguments);
    proxy.ask("GET /m.mpd\nCache-Control: no-store");
    files(&proxy);
    proxy.stop();
    site.publish(&title(ON_DEMAND).replace("<Representation", r#"<Representation codecs="av01""#), "new");
    let proxy = Server::proxy(site.mock.address, &arguments);
    proxy.get("/m.mpd");
    assert_eq!(files(&proxy), ["new", "new"]);
}

#[test]
fn a_replacement_is_remembered_over_a_restart() {
    for after in [title(ON_DEMAND), title(ON_DEMAND).replace("PT200S", "PT100S")] {
        let (site, dir) = (Site::start(&title(ON_DEMAND)), tempfile::tempdir().unwrap());
        let arguments = format!("--dir {}", dir.path().display());
        let proxy = Server::proxy(site.mock.address, &arguments);
        proxy.get("/m.mpd");
        proxy.get("/m.mpd?viewer=1");
        files(&proxy);
        site.publish(&after, "new");
        proxy.get("/m.mpd");
        assert_eq!(proxy.get("/init.mp4").text(), "new");
        proxy.stop();
        let proxy = Server::proxy(site.mock.address, &arguments);
        proxy.get("/m.mpd");
        assert!(proxy.get("/init.mp4").is_hit());
        assert_eq!(files(&proxy), ["new", "new"]);
    }
}

#[test]
fn a_file_that_is_still_being_written_heals() {
    let segment = [&b"\0\0\0\x10moof12345678\0\x01\0\x08mdat"[..], &content("", 0, 0x10000)].concat();
    let (whole, edge) = (segment.clone(), live_edge());
    let answer = move |request: &Request| {
        let name = request.path().split('/').nth(1).unwrap();
        let is_manifest = request.path().ends_with(".mpd");
        let part = |length: usize| if request.earlier == 0 { whole[..length].to_vec() } else { whole.clone() };
        let file = |body: Vec<u8>| Reply::file(request, &body.len().to_string(), body);
        let unboxed = || if request.earlier == 0 { vec![1; 60_000] } else { whole.clone() };
        match name {
            "half.mpd" if request.earlier == 0 => Reply::fresh(&manifest(ON_DEMAND, "")[..90]),
            _ if is_manifest => Reply::fresh(manifest(if name.starts_with("live") { LIVE } else { ON_DEMAND }, "")),
            "empty" => Reply::fresh(part(0)),
            "cut" => Reply::fresh(part(5000)),
            "new" | "live-new" => file(unboxed()).modified(0),
            "live-stated" => file(unboxed()).modified(0).with("cache-control: max-age=3600"),
            "live-undated" => file(unboxed()),
            _ => file(unboxed()).modified(60),
        }
    };
    through_both("", answer, |proxy, mock| {
        let names = ["empty", "cut", "new", "live-new", "live-stated", "live-undated", "finished", "live-finished"];
        let paths = names.map(|name| {
            proxy.get(&format!("/{name}/m.mpd"));
            let path = format!("/{name}/{}.m4s", if name.starts_with("live") { edge + 30 } else { 1 });
            assert!(proxy.get(&path).body != segment);
            path
        });
        proxy.get("/half.mpd");
        paths[..6].iter().for_each(|path| eventually(path, || proxy.get(path).body == segment));
        eventually("the manifest is whole", || proxy.get("/half.mpd").text().ends_with("</MPD>"));
        assert!(paths[6..].iter().all(|path| proxy.get(path).is_hit() && mock.seen(path).len() == 1));
        assert!(proxy.get(&paths[1]).header("cache-control").contains("3600"));
    });
}

#[test]
fn a_clock_is_never_answered_from_the_store() {
    let answer = |request: &Request| {
        let timing =
            |kind, urls| format!(r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-{kind}:2014" value="{urls}"/>"#);
        let clocks = timing("iso", "http://other.test/page /time?iso spare") + &timing("head", "m.mpd");
        match request.path() {
            "/m.mpd" => Reply::ok(manifest(&LIVE.replace("PT2S", "PT100S"), &clocks)),
            _ => Reply::fresh(request.earlier.to_string()),
        }
    };
    through_both("", answer, |proxy, _| {
        proxy.get("/spare");
        proxy.get("/m.mpd");
        for request in ["GET /spare", "HEAD /spare", "GET /time?iso&random=1", "HEAD /m.mpd"] {
            let responses = [(); 2].map(|()| proxy.ask(request));
            assert!(responses.iter().all(|it| !it.header("cache-status").contains("hit")), "{request}");
            assert!(responses[1].header("cache-control").contains("no-store"), "{request}");
        }
        for path in ["/m.mpd", "/page", "/time?other"] {
            proxy.get(path);
            assert!(proxy.get(path).is_hit(), "{path}");
        }
    });
}

#[test]
fn a_clock_is_known_without_its_ignored_parameters() {
    for (ignored, clock) in [("*", "/time?iso"), ("token", "/time?token=1"), ("token", "/time?token=1&amp;iso")] {
        let timing = format!(r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="{clock}"/>"#);
        let answer = move |request: &Request| match request.path() {
            "/m.mpd" => Reply::ok(manifest(LIVE, &timing)),
            _ => Reply::fresh(request.earlier.to_string()),
        };
        through_both(&format!("--ignore-query {ignored}"), answer, |proxy, _| {
            proxy.get("/m.mpd");
            assert_eq!([(); 2].map(|()| proxy.get("/time?iso&token=2").text()), ["0", "1"], "{clock}");
        });
    }
}

#[test]
fn a_catch_up_title_keeps_the_segments_that_have_left_the_live_window() {
    let answer = |request: &Request| match request.target.as_str() {
        "/m.mpd" => Reply::ok(manifest(LIVE, "")),
        "/show.mpd" | "/m.mpd?show" => Reply::ok(manifest(ON_DEMAND, "")),
        _ => Reply::ok("segment"),
    };
    let orders =
        [["/show.mpd", "/m.mpd", "/5.m4s"], ["/m.mpd", "/5.m4s", "/show.mpd"], ["/m.mpd?show", "/m.mpd", "/5.m4s"]];
    for order in orders {
        through_both("", answer, |proxy, _| {
            order.iter().for_each(|path| assert_eq!(proxy.get(path).status, 200));
            let ttl = |path: &str| {
                proxy.get(path).header("cache-status").split_once("ttl=").map(|(_, ttl)| ttl.parse::<u32>().unwrap())
            };
            assert!(ttl("/5.m4s") > Some(3000), "{order:?}");
            let live = format!("/{}.m4s", live_edge() - 10);
            assert!(ttl(&live).is_none() && ttl(&live) <= Some(60));
        });
    }
}

#[test]
fn a_cut_file_heals_before_its_manifest_is_known_and_as_a_single_file() {
    let segment = [&b"\0\0\0\x10moof12345678\0\x01\0\x08mdat"[..], &content("", 0, 0x10000)].concat();
    let whole = segment.clone();
    let answer = move |request: &Request| match request.path() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "<BaseURL>film.mp4</BaseURL>").replace(
            r#"<SegmentTemplate media="$Number$.m4s" duration="2"/>"#,
            r#"<SegmentList duration="2"><SegmentURL mediaRange="1000-2999"/></SegmentList>"#,
        )),
        "/film.mp4" if request.earlier == 0 => Reply::ranged(request, "begun", 2000),
        "/film.mp4" => Reply::ranged(request, "done", 5000),
        _ => Reply::fresh(&whole[..if request.earlier == 0 { 5000 } else { whole.len() }]),
    };
    through_both("", answer, |proxy, _| {
        assert_eq!(proxy.get("/unknown.m4s").body.len(), 5000);
        proxy.get("/m.mpd");
        let range = || proxy.ask("GET /film.mp4\nRange: bytes=1000-2999").body.len();
        assert_eq!(range(), 1000);
        eventually("the segment is whole", || proxy.get("/unknown.m4s").body == segment);
        eventually("the range is whole", || range() == 2000);
    });
}

#[test]
fn a_segment_that_is_dated_on_request_is_doubted_only_until_it_has_kept_its_size() {
    let answer = |request: &Request| match request.path() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "")),
        _ => Reply::ok("segment").modified(0),
    };
    through_both("", answer, |proxy, _| {
        proxy.get("/m.mpd");
        let is_trusted = || {
            let status = proxy.get("/1.m4s").header("cache-status");
            status.rsplit_once("ttl=").is_some_and(|(_, ttl)| ttl.parse::<i64>().is_ok_and(|ttl| ttl > 3000))
        };
        eventually("it has a segment's lifetime", is_trusted);
    });
}
