//! Players stay on the proxy, whatever the origin sends to steer them.

use riffle_dash::ByteSize;
use riffle_net::coding::Coding;

use crate::operation::configured;
use crate::support::{Mock, Reply, Request, Server};
use crate::{LIVE, ON_DEMAND, manifest, through_both};

/// `{relative}` stands for a site that may be left out, and `{absolute}` for one that may not.
const DOCUMENTS: [(&str, &str); 4] = [
    (
        "/m.mpd",
        r#"<MPD xmlns:x="{kept}/ns" mediaPresentationDuration="PT9S"><BaseURL>{relative}/film/</BaseURL>
<PatchLocation>{relative}/patch</PatchLocation><ContentSteering>{absolute}/steering</ContentSteering>
<Period xlink:href="{absolute}/period"/><Period><BaseURL>http://other.test/</BaseURL><AdaptationSet>
<ContentProtection schemeIdUri="{kept}/scheme"><dashif:Laurl>{absolute}/licence</dashif:Laurl></ContentProtection>
<SegmentTemplate media="{absolute}/$Number$" duration="2"/></AdaptationSet></Period>
<SupplementalProperty schemeIdUri="urn:mpeg:dash:mpd-chaining:2016" value="{absolute}/next.mpd"/>
<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="http://other.test/ {absolute}/time"/></MPD>"#,
    ),
    (
        "/patch",
        r#"<Patch><replace sel="/MPD/PatchLocation"><PatchLocation>{relative}/patch?2</PatchLocation></replace></Patch>"#,
    ),
    ("/period", "<Period><BaseURL>{absolute}/a/</BaseURL></Period>\n<Period><BaseURL>{absolute}/b/</BaseURL></Period>"),
    ("/steering", r#"{"RELOAD-URI":"{absolute}/steering?2","VERSION":1}"#),
];

fn filled(text: &str, [kept, relative, absolute]: [&str; 3]) -> String {
    text.replace("{kept}", kept).replace("{relative}", relative).replace("{absolute}", absolute)
}

#[test]
fn every_url_that_leads_to_a_configured_origin_is_rewritten() {
    let second = Mock::start(|_| Reply::ok("segment"));
    let there = second.url("");
    let first = Mock::start(move |request| match DOCUMENTS.iter().find(|(path, _)| *path == request.path()) {
        Some((_, text)) => Reply::fresh(filled(text, [&there; 3])),
        None if request.path() == "/film.mpd" => {
            Reply::ok(manifest(ON_DEMAND, &format!("<BaseURL>{there}/</BaseURL>")))
        }
        None => Reply::status(302).with(&format!("location: {there}/m.mpd\nlink: <{there}/a>; rel=preload, <b>")),
    });
    let (core, _file) = configured(&format!(
        "[[origin]]\nupstream = '{}'\n[[origin]]\nprefix = '/second'\nupstream = '{}'",
        first.url(""),
        second.url("")
    ));
    let edge = Server::proxy(core.address, "");
    for proxy in [&core, &edge] {
        for (path, text) in DOCUMENTS {
            let sites =
                [("Host: a.test", "http://a.test"), ("Host: b.test:81\nX-Forwarded-Proto: https", "https://b.test:81")];
            for (host, site) in sites {
                let expected = filled(text, [&second.url(""), "/second", &format!("{site}/second")]);
                assert_eq!(proxy.ask(&format!("GET {path}\n{host}")).text(), expected);
            }
        }
        assert!(proxy.ask("GET /m.mpd\nHost: a.test").is_hit());
        let moved = proxy.get("/moved");
        assert_eq!(
            [moved.header("location"), moved.header("link")],
            ["/second/m.mpd", "</second/a>; rel=preload, <b>"]
        );
        proxy.get("/film.mpd");
        assert_eq!([(); 2].map(|()| proxy.get("/second/1.m4s").is_hit()), [false, true]);
    }
}

#[test]
fn no_transform_is_honoured_from_either_side() {
    let text = |site: &str| manifest(ON_DEMAND, &format!("<BaseURL>{site}/</BaseURL><!--{}-->", " ".repeat(9000)));
    let answer = move |request: &Request| {
        let reply = Reply::fresh(text(&format!("http://{}", request.header("host"))));
        if request.path() == "/signed.mpd" { reply.with("cache-control: no-transform") } else { reply }
    };
    through_both("", answer, |proxy, mock| {
        assert_eq!(proxy.get("/m.mpd").text(), text(""));
        for request in ["GET /signed.mpd", "GET /m.mpd\nCache-Control: no-transform"] {
            assert_eq!(proxy.ask(&format!("{request}\nAccept-Encoding: gzip")).text(), text(&mock.url("")));
        }
        let again = proxy.get("/m.mpd");
        assert!(again.is_hit() && again.text() == text(""));
    });
}

#[test]
fn a_large_manifest_is_compressed_for_those_who_take_it() {
    let text = |padding: usize| manifest(&LIVE.replace("PT2S", "PT100S"), &"<!-- padding -->".repeat(padding));
    let answer =
        move |request: &Request| Reply::file(request, "a", text(if request.path() == "/small.mpd" { 1 } else { 5000 }));
    through_both("", answer, |proxy, mock| {
        for _ in 0..2 {
            let zipped = proxy.ask("GET /m.mpd\nAccept-Encoding: br, gzip");
            let fields = ["content-encoding", "vary", "etag"].map(|name| zipped.header(name));
            assert_eq!(fields, ["gzip", "accept-encoding", "W/\"a\""]);
            assert!(zipped.body.len() < 2000);
            assert_eq!(Coding::Gzip.decode(&zipped.body.into(), ByteSize::mib(1)).unwrap(), text(5000));
            let plain = proxy.ask("GET /m.mpd\nAccept-Encoding: gzip;q=0");
            assert_eq!((plain.text(), plain.header("vary")), (text(5000), "accept-encoding".to_owned()));
        }
        assert_eq!(proxy.ask("GET /m.mpd\nAccept-Encoding: gzip\nIf-None-Match: W/\"a\"").status, 304);
        assert_eq!(proxy.ask("GET /m.mpd\nAccept-Encoding: gzip\nRange: bytes=0-4").text(), "<?xml");
        assert_eq!(mock.seen("/m.mpd").len(), 1);
        assert_eq!(proxy.ask("GET /small.mpd\nAccept-Encoding: gzip").text(), text(1));
    });
}

#[test]
fn a_rewritten_manifest_is_revalidated_with_the_origins_own_tag() {
    let answer = |request: &Request| {
        let text = manifest(ON_DEMAND, &format!("<BaseURL>http://{}/</BaseURL>", request.header("host")));
        Reply::file(request, "a", text).with("cache-control: no-cache")
    };
    through_both("", answer, |proxy, mock| {
        assert_eq!([(); 2].map(|()| proxy.get("/m.mpd").header("etag")), ["W/\"a\""; 2]);
        assert_eq!(mock.seen("/")[1].header("if-none-match"), "\"a\"");
    });
}
