//! What the proxy does because it understands DASH.

use std::time::{SystemTime, UNIX_EPOCH};

use riffle_dash::ByteSize;
use riffle_net::coding::{Coding, gzip};

use crate::support::{Gate, Mock, Reply, Request, content, eventually};
use crate::{Chain, LIVE, ON_DEMAND, live_edge, manifest, through_both};

#[test]
fn segments_of_a_known_manifest_are_cached_without_caching_headers() {
    let answer = |request: &Request| match request.path() {
        "/a/play" => Reply::ok(manifest(ON_DEMAND, "")).with("content-type: text/plain").chunked(),
        "/a/2.m4s" => Reply::ok("segment").with("cache-control: no-store"),
        _ => Reply::ok("segment").with("set-cookie: balancer=1"),
    };
    through_both("", answer, |proxy, _| {
        let is_kept =
            |path| proxy.get(path).status == 200 && proxy.ask(&format!("GET {path}\nCache-Control: no-cache")).is_hit();
        assert!(!is_kept("/a/1.m4s"));
        proxy.get("/a/play");
        assert_eq!(
            ["/a/1.m4s", "/a/100.m4s", "/a/2.m4s", "/a/101.m4s", "/b/1.m4s"].map(is_kept),
            [true, true, false, false, false]
        );
        assert_eq!(proxy.get("/a/1.m4s").header("set-cookie"), "");
    });
}

#[test]
fn a_live_manifest_is_never_older_than_its_update_period() {
    let answer = |request: &Request| {
        let made = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
        let reply = Reply::fresh(manifest(LIVE, ""))
            .with(&format!("x-made: {made}\ncdn-cache-control: max-age=99, stale-if-error=99"));
        if request.earlier < 3 { reply } else { Reply::hang_up() }
    };
    through_both("", answer, |proxy, _| {
        let mut hits = 0;
        eventually("the origin's failure shows", || {
            let asked = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
            let response = proxy.get("/live.mpd");
            if response.status == 200 {
                assert!(asked < response.header("x-made").parse::<u128>().unwrap() + 1100);
                assert_eq!([response.header("cache-control"), response.header("cdn-cache-control")], ["max-age=1", ""]);
                hits += usize::from(response.is_hit());
            }
            response.status == 502
        });
        assert!(hits > 0);
    });
}

#[test]
fn a_segment_that_does_not_exist_yet_is_asked_for_again() {
    let answer = |request: &Request| match request.earlier {
        _ if request.path() == "/live.mpd" => Reply::ok(manifest(LIVE, "")),
        0 | 1 => Reply::status(404).with("cache-control: max-age=3600"),
        2 => Reply::status(425).with("cache-control: max-age=3600"),
        _ => Reply::ok("segment"),
    };
    through_both("", answer, |proxy, _| {
        let path = format!("/{}.m4s", live_edge() + 1);
        assert_eq!(proxy.get(&path).status, 404, "stored, as nothing says yet that it is a segment");
        proxy.get("/live.mpd");
        assert_eq!(proxy.get(&path).header("cache-control"), "max-age=0");
        assert_eq!([(); 2].map(|()| proxy.get(&path).status), [425, 200]);
    });
}

#[test]
fn expired_live_segments_leave_first() {
    let mock = Mock::start(|request| match request.path() {
        "/live/m.mpd" => Reply::ok(manifest(LIVE, "")),
        _ => Reply::fresh(content("", 0, 100_000)),
    });
    for (policy, depth) in [("lru", 1), ("lfu", 1), ("lru", 2)] {
        let chain = Chain::new(mock.address, depth, &format!("--capacity 480KiB --policy {policy}"));
        let proxy = &chain.edge;
        let segment = |age: u64| format!("/live/{}.m4s", live_edge() - age);
        let (current, expired) = (segment(0), [segment(100), segment(200)]);
        for path in
            ["/live/m.mpd", "/film", &current, &expired[0], &expired[1], &expired[0], &expired[1], "/new-1", "/new-2"]
        {
            proxy.get(path);
        }
        assert_eq!(
            ["/film", &current, "/new-1", "/new-2", &expired[0]].map(|path| proxy.get(path).is_hit()),
            [true, true, true, true, false]
        );
    }
}

#[test]
fn every_reader_of_a_chunked_segment_gets_its_bytes_as_they_arrive() {
    for depth in [1, 2] {
        let (gate, held) = Gate::pair();
        let mock = Mock::start(move |_| Reply::fresh("first chunk, second chunk").chunked().paused_at(12, &held));
        let proxy = Chain::new(mock.address, depth, "");
        let readers = [(); 3].map(|()| {
            let mut reader = proxy.edge.open("GET /1.m4s");
            assert_eq!(reader.read(12).text(), "first chunk,");
            reader
        });
        gate.open();
        for (position, response) in readers.into_iter().map(|reader| reader.finish()).enumerate() {
            assert_eq!((response.text().as_str(), response.complete), ("first chunk, second chunk", true));
            assert_eq!(response.header("cache-status").ends_with("collapsed"), position > 0);
        }
        assert!(proxy.edge.get("/1.m4s").is_hit());
        assert_eq!(mock.seen("/").len(), 1);
    }
}

#[test]
fn cmcd_never_splits_the_key_and_tokens_only_when_configured() {
    let answer = |request: &Request| {
        if request.target.contains("token=bad") {
            Reply::status(403).with("cache-control: max-age=9")
        } else {
            Reply::fresh("")
        }
    };
    through_both("", answer, |proxy, mock| {
        let hits =
            ["/s?v=1&CMCD=br%3D1", "/s?CMCD=br%3D2&v=1", "/s?v=1", "/s?v=2", "/s"].map(|path| proxy.get(path).is_hit());
        assert_eq!(hits, [false, true, true, false, false]);
        assert_eq!(mock.seen("/")[0].target, "/s?v=1");
    });
    through_both("--ignore-query token", answer, |proxy, mock| {
        assert_eq!(["/s?token=bad", "/s?token=1", "/s?token=2"].map(|path| proxy.get(path).status), [403, 200, 200]);
        assert_eq!(
            mock.seen("/").into_iter().map(|request| request.target).collect::<Vec<_>>(),
            ["/s?token=bad", "/s?token=1"]
        );
    });
}

#[test]
fn urls_of_the_upstream_are_rewritten_and_nothing_else() {
    let text = |site: &str| {
        let inside =
            format!("\r\n <Location>{site}/m.mpd?a=1&amp;b</Location><BaseURL >{site}/media/</BaseURL><!-- kept -->");
        format!("\u{feff}{}", manifest(ON_DEMAND, &format!("{inside}<BaseURL>http://elsewhere.test/</BaseURL>")))
    };
    let answer = move |request: &Request| {
        let site = format!("http://{}", request.header("host"));
        match request.path() {
            "/moved" => Reply::status(302).with(&format!("location: {site}/m.mpd")),
            "/away" => Reply::status(302).with("location: http://elsewhere.test/m.mpd"),
            "/broken.mpd" => Reply::fresh(text(&site).replace("</MPD>", "")),
            "/m.mpd" if request.header("accept-encoding") == "gzip" => {
                Reply::fresh(gzip(text(&site).as_bytes())).with("content-encoding: gzip\nvary: accept-encoding")
            }
            "/m.mpd" => Reply::fresh(text(&site)).with("etag: \"1\"\nvary: accept-encoding"),
            _ => Reply::ok("segment"),
        }
    };
    through_both("", answer, |proxy, mock| {
        let compressed = proxy.ask("GET /m.mpd\nAccept-Encoding: br, gzip");
        assert_eq!(Coding::Gzip.decode(&compressed.body.into(), ByteSize::kib(9)).unwrap(), text(""));
        assert_eq!([(); 2].map(|()| proxy.get("/media/1.m4s").is_hit()), [false, true]);
        let plain = proxy.ask("GET /m.mpd\nHost: attacker.test");
        assert_eq!((plain.text(), plain.header("etag")), (text(""), "W/\"1\"".to_owned()));
        assert_eq!(proxy.ask("GET /m.mpd\nRange: bytes=0-").text(), text(""));
        assert_eq!(
            ["/moved", "/away"].map(|path| proxy.get(path).header("location")),
            ["/m.mpd", "http://elsewhere.test/m.mpd"]
        );
        assert_eq!(proxy.get("/broken.mpd").text(), text(&mock.url("")).replace("</MPD>", ""));
    });
}

#[test]
fn manifests_past_the_limits_pass_through_unread() {
    let body = |path: &str| match path {
        "/huge.mpd" => manifest(ON_DEMAND, &" ".repeat(9 << 20)).into_bytes(),
        "/deep.mpd" => manifest(ON_DEMAND, &"<a>".repeat(100_000)).into_bytes(),
        "/entities.mpd" => {
            manifest(ON_DEMAND, "&a;").replace("<MPD", "<!DOCTYPE a [<!ENTITY a '&a;&a;'>]><MPD").into_bytes()
        }
        _ => gzip(manifest(ON_DEMAND, &" ".repeat(9 << 20)).as_bytes()),
    };
    let answer = move |request: &Request| {
        Reply::ok(body(request.path())).chunked().with(if request.path() == "/bomb.mpd" {
            "content-encoding: gzip"
        } else {
            ""
        })
    };
    through_both("", answer, |proxy, _| {
        for path in ["/huge.mpd", "/deep.mpd", "/entities.mpd", "/bomb.mpd"] {
            assert!(proxy.get(path).body == body(path), "{path}");
        }
        assert_eq!(proxy.metric("titles"), 0);
    });
}
