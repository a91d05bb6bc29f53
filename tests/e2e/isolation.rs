//! One client cannot choose where the proxy goes, or what others are served.

use crate::operation::configured;
use crate::support::{Mock, Reply, Request, Server, content};
use crate::{ON_DEMAND, manifest, through_both};

#[test]
fn it_is_never_an_open_proxy() {
    let (mock, other) = (Mock::start(|request| Reply::ok(request.target.clone())), Mock::start(|_| Reply::ok("other")));
    let (proxy, _file) = configured(&format!("[[origin]]\nupstream = '{}'", mock.url("/public/")));
    let child = Server::proxy(proxy.address, "");
    let there = other.address;
    for proxy in [&proxy, &child] {
        for request in [format!("GET http://{there}/a"), format!("GET /a\nHost: {there}")] {
            assert_eq!(proxy.ask(&request).text(), "/public/a");
        }
        assert_eq!(proxy.get(&format!("//{there}/a")).text(), format!("/public//{there}/a"));
        assert_eq!(proxy.ask(&format!("CONNECT {there}")).status, 405);
        for climbing in ["/../secret", "/a/%2e%2E/%2e./secret", "/..%2fsecret", "/..;/secret", "/a\\..\\secret"] {
            assert_eq!(proxy.get(climbing).status, 400, "{climbing}");
        }
    }
    assert!(other.seen("").is_empty());
}

#[test]
fn what_is_not_in_the_key_does_not_reach_the_origin() {
    let answer = |request: &Request| Reply::fresh(format!("{request:?}"));
    through_both("", answer, |proxy, _| {
        let names = [
            "Host",
            "X-Forwarded-Host",
            "X_Forwarded_Host",
            "X-Forwarded-For",
            "X-Forwarded-Proto",
            "Forwarded",
            "X-Original-URL",
        ];
        let more = [
            "X-Rewrite-URL",
            "X-HTTP-Method-Override",
            "CMCD-Session",
            "Riffle-Segment",
            "Accept-Encoding",
            "If-None-Match",
        ];
        let headers: String = names.iter().chain(&more).map(|name| format!("\n{name}: poison")).collect();
        proxy.ask(&format!("GET /page?CMCD=poison{headers}\n\npoison"));
        let victim = proxy.get("/page");
        assert!(victim.is_hit() && !victim.text().contains("poison"), "{}", victim.text());
        assert!(victim.text().contains(r#"("x-forwarded-for", "127.0.0.1")"#));
    });
}

#[test]
fn claims_count_only_when_trusted_and_cannot_overrule_a_manifest_or_make_anything_cacheable() {
    let mock = Mock::start(|request| match request.path() {
        "/a/m.mpd" => Reply::ok(manifest(ON_DEMAND, "")),
        "/account" => Reply::ok(content("", 0, 2_000_000)),
        _ => Reply::fresh(content("", 0, 100_000)),
    });
    let proxy =
        Server::proxy(mock.address, "--policy partition --shares 5M..=100% --trust-cmcd --trusted-proxies 127.0.0.0/8");
    proxy.get("/a/m.mpd");
    let hop = "Riffle-Segment: v=1, title=\"1\", period=0, kind=video, bps=8000000, layer=0, ms=2000, n=1";
    let small = "CMCD-Object: br=8000,d=200";
    for (path, claim) in [
        ("/a/1.m4s", small),
        ("/account", hop),
        ("/too-small", "CMCD-Object: br=8000,d=4000"),
        ("/init", "CMCD-Object: br=8000,ot=i"),
    ] {
        proxy.ask(&format!("GET {path}\n{claim}"));
        assert!(!proxy.get(path).is_hit(), "{path}");
    }
    assert_eq!(proxy.metric("stored_objects"), 1);
    assert!(proxy.ask(&format!("GET /plausible\n{small}")).header("cache-status").contains("stored"));

    let wary = Server::proxy(mock.address, "--policy partition --shares 5M..=100%");
    for claim in [small, &hop.replace("ms=2000", "ms=200")] {
        assert!(!wary.ask(&format!("GET /plausible\n{claim}")).header("cache-status").contains("stored"), "{claim}");
    }
}

#[test]
fn a_manifest_cannot_get_a_page_cached() {
    let answer = |request: &Request| match request.path() {
        "/upload" => Reply::ok(manifest(ON_DEMAND, "").replace("$Number$.m4s", "/account")),
        _ => Reply::ok(request.header("cookie")).with("content-type: text/html"),
    };
    through_both("", answer, |proxy, _| {
        proxy.get("/upload");
        assert_eq!(proxy.ask("GET /account\nCookie: a=1\nCookie: b=2").text(), "a=1; b=2");
        assert_eq!(proxy.get("/account").text(), "");
    });
}

#[test]
fn a_client_cannot_knock_out_what_others_use() {
    let answer = |request: &Request| match request.target.as_str() {
        "/m.mpd" => Reply::fresh(manifest(ON_DEMAND, "")),
        "/m.mpd?filtered" => Reply::fresh(manifest(ON_DEMAND, "").replace("$Number$", "low-$Number$")),
        _ => Reply::ok("segment"),
    };
    through_both("", answer, |proxy, _| {
        for request in
            ["GET /m.mpd", "GET /m.mpd?filtered", "GET /m.mpd\nCache-Control: no-cache, no-store", "GET /1.m4s"]
        {
            proxy.ask(request);
        }
        assert!(proxy.get("/1.m4s").is_hit() && proxy.get("/m.mpd").is_hit());
    });
}

#[test]
fn origins_on_one_upstream_keep_their_objects_apart() {
    let mock = Mock::start(|request| Reply::fresh(request.target.clone()));
    let url = mock.url("");
    let (proxy, _file) = configured(&format!(
        "[[origin]]\nhosts = ['a']\nprefix = '/v'\nupstream = '{url}'\n[[origin]]\nupstream = '{url}'"
    ));
    assert_eq!(["a", "b"].map(|host| proxy.ask(&format!("GET /v/f\nHost: {host}")).text()), ["/f", "/v/f"]);
}
