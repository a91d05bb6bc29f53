//! One viewer's answer never reaches another, and what is everyone's is shared.

use riffle_net::coding::gzip;

use crate::operation::configured;
use crate::support::{Gate, Mock, Reply, Request, Server, eventually};
use crate::{Chain, LIVE, ON_DEMAND, live_edge, manifest, through_both};

#[test]
fn a_response_that_repeats_a_token_is_for_its_viewer_alone() {
    let answer = |request: &Request| {
        let token = request.target.split_once("token=").map_or("", |(_, token)| token);
        let query = if token.is_empty() { String::new() } else { format!("?token={token}") };
        let with_query = manifest(ON_DEMAND, "").replace(".m4s", &format!(".m4s{query}"));
        match request.path() {
            "/query.mpd" => Reply::fresh(with_query),
            "/zipped.mpd" => Reply::fresh(gzip(with_query.as_bytes())).with("content-encoding: gzip"),
            "/broken.mpd" => Reply::fresh(with_query.replace("</MPD>", "")),
            "/path.mpd" => Reply::fresh(manifest(ON_DEMAND, &format!("<BaseURL>t/{token}/</BaseURL>"))).chunked(),
            "/derived.mpd" => Reply::fresh(with_query.replace(token, &token.to_uppercase())),
            "/list.m3u8" => Reply::fresh(format!("#EXTM3U\n1.ts{query}\n")).with("content-type: audio/mpegurl"),
            "/steering" => Reply::fresh(format!(r#"{{"VERSION": 1, "RELOAD-URI": "steering{query}"}}"#)),
            "/plain.mpd" => Reply::fresh(manifest(ON_DEMAND, "")),
            _ => Reply::ok("segment").with(&format!("link: <2.m4s{query}>; rel=preload")),
        }
    };
    through_both("--ignore-query token", answer, |proxy, mock| {
        for path in ["/query.mpd", "/zipped.mpd", "/broken.mpd", "/path.mpd", "/derived.mpd", "/list.m3u8", "/steering"]
        {
            for query in ["", "?token=first", "?token=second", ""] {
                let (ours, theirs) = (proxy.get(&format!("{path}{query}")), mock.get(&format!("{path}{query}")));
                assert!(ours.body == theirs.body, "{path}{query}: {}", ours.text());
                assert_eq!(ours.header("cache-control").contains("private"), !query.is_empty(), "{path}{query}");
            }
        }
        let hits = ["?token=first", "?token=second", ""].map(|query| proxy.get(&format!("/plain.mpd{query}")).is_hit());
        assert_eq!(hits, [false, true, true]);
        let segments = ["first", "second"].map(|token| proxy.get(&format!("/1.m4s?token={token}")));
        assert!(segments[1].is_hit());
        assert_eq!(segments.map(|response| response.header("link")), ["<2.m4s?token=first>; rel=preload", ""]);
    });
}

fn is_shared(proxy: &Server, target: &str) -> bool {
    proxy.ask(&format!("GET {target}\nCookie: alice"));
    proxy.ask(&format!("GET {target}\nCookie: bob")).text() == "alice"
}

#[test]
fn a_title_claims_only_what_its_urls_lead_to() {
    let answer = |request: &Request| {
        let based = |bases: &[&str]| {
            let bases: String = bases.iter().map(|base| format!("<BaseURL>{base}</BaseURL>")).collect();
            Reply::fresh(manifest(ON_DEMAND, &bases))
        };
        match request.path() {
            "/away.mpd" => based(&["http://other.test/away/"]),
            "/schemeless.mpd" => based(&["//other.test/schemeless/"]),
            "/mirrored.mpd" => based(&["http://other.test/first/", "/second/"]),
            "/script.mpd" => {
                let urls = r#"initialization="/get?file=init" media="/get?file=$Number$""#;
                Reply::fresh(manifest(ON_DEMAND, "").replace(r#"media="$Number$.m4s""#, urls))
            }
            "/second/2.m4s" => Reply::ok(request.header("cookie")).with("content-type: image/jpeg"),
            _ => Reply::ok(request.header("cookie")),
        }
    };
    through_both("", answer, |proxy, _| {
        for name in ["away", "schemeless", "mirrored", "script"] {
            proxy.ask(&format!("GET /{name}.mpd\nHost: other.test"));
            proxy.get(&format!("/{name}.mpd?again"));
        }
        let personal = ["/away/1.m4s", "/schemeless/1.m4s", "/first/1.m4s", "/second/2.m4s", "/get?file=account"];
        for target in personal.into_iter().chain(["/account?next=http://x/second/1.m4s"]) {
            assert!(!is_shared(proxy, target), "{target}");
        }
        for target in ["/second/1.m4s", "/get?file=init", "/get?file=1&token=x"] {
            assert!(is_shared(proxy, target), "{target}");
        }
    });
}

#[test]
fn a_manifest_may_name_the_proxy_itself() {
    let mock = Mock::start(|request| match request.path() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "<BaseURL>https://cdn.test/film/</BaseURL>")),
        _ => Reply::ok(request.header("cookie")),
    });
    for setting in ["public_url = 'https://cdn.test'", "hosts = ['cdn.test']", ""] {
        let (proxy, _file) = configured(&format!("[[origin]]\nupstream = '{}'\n{setting}", mock.url("")));
        let ask = |path: &str, more: &str| proxy.ask(&format!("GET {path}\nHost: cdn.test{more}"));
        ask("/m.mpd", "");
        assert_eq!([(); 2].map(|()| ask("/film/1.m4s", "").is_hit()), [false, true], "{setting}");
        ask("/film/2.m4s", "\nCookie: alice");
        assert_eq!(ask("/film/2.m4s", "").is_hit(), !setting.is_empty(), "{setting}");
    }
}

#[test]
fn a_browser_gets_the_cors_headers_that_the_origin_has_for_it() {
    let answer = |request: &Request| match (request.path(), request.header("origin").as_str()) {
        ("/open", _) => Reply::fresh("").with("access-control-allow-origin: *"),
        (_, "" | "https://refused.test") => Reply::fresh(""),
        ("/forgetful", origin) => Reply::fresh("").with(&format!("access-control-allow-origin: {origin}")),
        _ => Reply::fresh("").with("access-control-allow-origin: *\nvary: origin"),
    };
    through_both("", answer, |proxy, mock| {
        let origins = ["", "\nOrigin: https://refused.test", "\nOrigin: https://a.test", "\nOrigin: https://b.test"];
        for path in ["/bucket", "/forgetful", "/open"] {
            let allowed = |origin| proxy.ask(&format!("GET {path}{origin}")).header("access-control-allow-origin");
            let expected = match path {
                "/bucket" => ["", "", "*", "*"],
                "/forgetful" => ["", "", "https://a.test", "https://b.test"],
                _ => ["*"; 4],
            };
            assert_eq!(origins.map(allowed), expected);
            assert_eq!(origins.map(allowed)[1..], expected[1..]);
            assert_eq!(mock.seen(path).len(), if path == "/open" { 1 } else { 4 });
        }
    });
}

#[test]
fn browsers_keep_their_directives_beside_those_for_caches() {
    let answer = |request: &Request| {
        let reply = match request.path() {
            "/m.mpd" => Reply::ok(manifest(&LIVE.replace("PT2S", "PT100S"), "")),
            _ => Reply::status(404),
        };
        reply.with("cache-control: private, no-store, no-transform\ncdn-cache-control: max-age=999")
    };
    through_both("", answer, |proxy, _| {
        let responses = ["/m.mpd", "/m.mpd", "/1.m4s"].map(|path| proxy.get(path));
        assert!(responses[1].is_hit());
        let expected = [50, 50, 0].map(|seconds| format!("private, no-store, no-transform, max-age={seconds}"));
        assert_eq!(responses.map(|response| response.header("cache-control")), expected);
    });
}

#[test]
fn an_early_403_is_shared_among_requests_that_are_alike() {
    for depth in [1, 2] {
        let (gate, held) = Gate::pair();
        let mock = Mock::start(move |request| match request.path() {
            "/m.mpd" => Reply::ok(manifest(LIVE, "")),
            _ if format!("{request:?}").contains("good") => Reply::ok("").with("cache-control: private"),
            _ => Reply::status(403).held(&held),
        });
        let chain = Chain::new(mock.address, depth, "--threads 1");
        let (proxy, path) = (&chain.edge, format!("/{}.m4s", live_edge() + 1));
        proxy.get("/m.mpd");
        let alike: Vec<_> = (0..20).map(|number| proxy.open(&format!("GET {path}\nUser-Agent: {number}"))).collect();
        eventually("the first is under way", || !mock.seen(&path).is_empty());
        let others = ["Cookie", "Referer", "X-Token"].map(|name| proxy.open(&format!("GET {path}\n{name}: good")));
        eventually("all wait", || proxy.metric("connections") == 23);
        gate.open();
        assert!(alike.into_iter().all(|reader| reader.finish().status == 403));
        assert_eq!(others.map(|reader| reader.finish().status), [200; 3]);
        assert!(mock.seen(&path).len() < 3 + 4, "{}", mock.seen(&path).len());
    }
}

#[test]
fn the_origins_own_bytes_that_one_viewer_asked_for_are_not_kept_below() {
    let answer = |request: &Request| {
        Reply::fresh(manifest(ON_DEMAND, &format!("<BaseURL>http://{}/film/</BaseURL>", request.header("host"))))
    };
    through_both("", answer, |proxy, mock| {
        assert!(proxy.ask("GET /m.mpd\nCache-Control: no-transform").text().contains(&mock.url("/film/")));
        assert!(proxy.get("/m.mpd").text().contains("<BaseURL>/film/"));
        let unlabelled = proxy.ask("GET /manifest\nRange: bytes=0-\nCache-Control: no-store");
        assert!(unlabelled.text().contains("<BaseURL>/film/"), "{}", unlabelled.text());
    });
}

#[test]
fn a_text_track_is_searched_for_tokens_and_cors_headers_stay_shared() {
    let answer = |request: &Request| match request.path() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "").replace("\"video\"", "\"text\"")),
        "/1.m4s" => {
            Reply::fresh(format!("WEBVTT\n\nsprite.jpg{}", &request.target[6..])).with("content-type: text/vtt")
        }
        _ => Reply::fresh([0]).with("access-control-allow-credentials: true"),
    };
    through_both("--ignore-query *", answer, |proxy, _| {
        proxy.get("/m.mpd");
        for query in ["?token=first", "?token=second"] {
            assert!(proxy.get(&format!("/1.m4s{query}")).text().ends_with(query));
        }
        proxy.get("/other?hd=true");
        let shared = proxy.get("/other");
        assert!(shared.is_hit() && shared.header("access-control-allow-credentials") == "true");
    });
}

#[test]
fn a_claim_by_an_unknown_host_shares_nothing_personal_and_nothing_with_other_hosts() {
    let mock = Mock::start(|request| match request.path() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "<BaseURL>http://cdn.test/me/</BaseURL>")),
        _ => Reply::ok(request.header("x-api-key") + &request.header("cookie")),
    });
    let proxy = Server::proxy(mock.address, "");
    proxy.get("/m.mpd");
    assert_eq!(proxy.ask("GET /me/1.m4s\nHost: cdn.test\nX-Api-Key: alice").text(), "alice");
    assert_eq!(proxy.ask("GET /me/1.m4s\nHost: cdn.test").text(), "");
    assert_eq!(proxy.ask("GET /me/1.m4s\nCookie: bob").text(), "bob");
}
