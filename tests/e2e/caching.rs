//! HTTP caching, through one proxy and through two. `scripts/cache-tests` covers the rest of RFC 9111.

use crate::support::{Reply, eventually};
use crate::through_both;

/// Each response tells how many came before it, and is already ten seconds old.
fn numbered(request: &crate::Request, headers: &str) -> Reply {
    Reply::ok(request.earlier.to_string()).with("age: 10").with(headers)
}

#[test]
fn only_what_may_be_shared_is_reused() {
    const CASES: [(&str, &str, bool); 13] = [
        ("cache-control: max-age=60", "", true),
        ("cache-control: max-age=10", "", false),
        ("", "", false),
        ("cache-control: max-age=60, private", "", false),
        ("cache-control: max-age=60, no-store", "", false),
        ("cache-control: max-age=60\nvary: *", "", false),
        ("cache-control: max-age=60\nset-cookie: a=1", "", false),
        ("cache-control: max-age=60, public\nset-cookie: a=1", "", true),
        ("cache-control: max-age=60", "Authorization: x", false),
        ("cache-control: s-maxage=60", "Authorization: x", true),
        ("cache-control: max-age=60", "Cache-Control: no-store", false),
        ("cache-control: no-store\ncdn-cache-control: max-age=60", "", true),
        ("cache-control: max-age=60\ncdn-cache-control: no-store", "", false),
    ];
    let answer = |request: &crate::Request| numbered(request, CASES[request.path()[1..].parse::<usize>().unwrap()].0);
    through_both("", answer, |proxy, _| {
        for (number, case @ (response, request, reused)) in CASES.into_iter().enumerate() {
            let first = proxy.ask(&format!("GET /{number}\n{request}"));
            assert_eq!(first.header("set-cookie").is_empty(), !response.contains("set-cookie"));
            let second = proxy.get(&format!("/{number}"));
            assert_eq!((second.is_hit(), second.text() == "0"), (reused, reused), "{case:?}");
            assert!(
                !reused || second.header("set-cookie").is_empty() && second.header("age").parse::<u32>().unwrap() >= 10
            );
        }
    });
}

#[test]
fn variants_are_kept_apart() {
    let answer =
        |request: &crate::Request| Reply::fresh(request.header("accept-language")).with("vary: Accept-Language");
    through_both("", answer, |proxy, mock| {
        for language in ["en", "fr", "en", "fr"] {
            assert_eq!(proxy.ask(&format!("GET /\nAccept-Language: {language}")).text(), language);
        }
        assert_eq!(mock.seen("/").len(), 2);
    });
}

#[test]
fn a_stale_response_is_revalidated_and_conditions_are_answered() {
    let answer = |request: &crate::Request| match request.header("if-none-match").as_str() {
        "\"a\"" => Reply::status(304).with("cache-control: max-age=60\nx-note: new"),
        _ => numbered(
            request,
            "cache-control: max-age=5\netag: \"a\"\nx-note: old\nconnection: x-hop\nx-hop: 1\nkeep-alive: 5",
        ),
    };
    through_both("", answer, |proxy, mock| {
        let first = proxy.ask("GET /\nConnection: x-own\nX-Own: 1");
        assert_eq!(
            [first.header("x-hop"), first.header("keep-alive"), mock.seen("/")[0].header("x-own")],
            ["", "", ""]
        );
        let second = proxy.get("/");
        assert!(second.header("cache-status").ends_with("edge; fwd=stale; fwd-status=304"));
        assert_eq!([second.text(), second.header("x-note")], ["0", "new"]);
        assert_eq!(proxy.ask("GET /\nIf-None-Match: \"a\"").status, 304);
        let head = proxy.ask("HEAD /");
        assert_eq!((head.is_hit(), head.header("content-length").as_str(), mock.seen("/").len()), (true, "1", 2));
        proxy.ask("GET /\nCache-Control: no-cache");
        assert_eq!(mock.seen("/").len(), 3);
    });
}

#[test]
fn stale_responses_bridge_revalidation_and_errors_only_where_allowed() {
    let answer = |request: &crate::Request| match (request.path(), request.earlier) {
        ("/while", 0) => numbered(request, "cache-control: max-age=5, stale-while-revalidate=60"),
        ("/while", _) => Reply::fresh("new"),
        ("/if-error", 0) => numbered(request, "cache-control: max-age=5, stale-if-error=60"),
        ("/too-late", 0) => numbered(request, "cache-control: max-age=5, stale-if-error=2\netag: \"a\""),
        ("/strict", 0) => numbered(request, "cache-control: max-age=5, must-revalidate\netag: \"a\""),
        (_, 0) => numbered(request, "cache-control: max-age=5\netag: \"a\""),
        ("/gone" | "/strict", _) => Reply::hang_up(),
        _ => Reply::status(500).with("cache-control: max-age=60"),
    };
    through_both("", answer, |proxy, _| {
        for (path, status) in
            [("/while", 200), ("/if-error", 200), ("/gone", 200), ("/too-late", 500), ("/plain", 500), ("/strict", 502)]
        {
            proxy.get(path);
            let second = proxy.get(path);
            assert_eq!((second.status, second.text() == "0"), (status, status == 200), "{path}");
        }
        assert_eq!(proxy.get("/if-error").text(), "0");
        eventually("the new response is in", || proxy.get("/while").text() == "new");
    });
}

#[test]
fn a_change_invalidates() {
    let answer = |request: &crate::Request| match request.method.as_str() {
        "GET" => Reply::fresh(request.earlier.to_string()),
        "POST" => {
            Reply::ok(request.body.clone()).with(&format!("content-location: http://{}/b", request.header("host")))
        }
        _ => Reply::status(403),
    };
    through_both("", answer, |proxy, _| {
        let hits = || ["/a", "/b", "/c"].map(|path| proxy.get(path).header("cache-status").contains("hit"));
        hits();
        proxy.ask("DELETE /c");
        assert_eq!(proxy.ask("POST /a\n\nlicence request").text(), "licence request");
        assert_eq!(hits(), [false, false, true]);
    });
}

#[test]
fn an_origin_that_misstates_versions_or_variants_is_not_believed() {
    let answer = |request: &crate::Request| match request.path() {
        "/by-address" => numbered(request, "cache-control: max-age=60\nvary: x-forwarded-for"),
        "/compressed" if request.header("accept-encoding") == "gzip" => {
            Reply::fresh("packed").with("content-encoding: gzip")
        }
        "/compressed" => Reply::fresh("plain"),
        _ if request.header("if-none-match").is_empty() => {
            numbered(request, &format!("cache-control: max-age=5\netag: \"{}\"", request.earlier))
        }
        _ => Reply::status(304).with("etag: \"new\""),
    };
    through_both("", answer, |proxy, _| {
        for path in ["/by-address", "/changed"] {
            assert_ne!(proxy.get(path).text(), proxy.get(path).text(), "{path}");
        }
        assert_eq!(
            ["gzip", "identity"].map(|coding| proxy.ask(&format!("GET /compressed\nAccept-Encoding: {coding}")).text()),
            ["packed", "plain"]
        );
    });
}
