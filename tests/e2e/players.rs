//! `riffle play` against servers that are awkward, slow or wrong.

use std::fs;

use riffle_net::coding::gzip;

use crate::support::{Finished, Gate, Mock, Reply, Request, Server, content, in_parallel, riffle};
use crate::{read_csv, read_lines};

/// Eight segments of a quarter of a second, at 400 and 800 kbit/s.
fn short_title(inside: &str) -> String {
    format!(
        r#"<MPD mediaPresentationDuration="PT2S">{inside}<Period><AdaptationSet contentType="video">
           <ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cenc"/>
           <SegmentTemplate media="$Bandwidth$/$Number$" initialization="$Bandwidth$/init" duration="1" timescale="4"/>
           <Representation id="a" bandwidth="400000"/><Representation id="b" bandwidth="800000"/>
           </AdaptationSet></Period></MPD>"#
    )
}

fn serving(answer: impl Fn(&Request) -> Option<Reply> + Send + Sync + 'static) -> Mock {
    Mock::start(move |request| {
        answer(request).unwrap_or_else(|| {
            if request.path().ends_with("/m") { Reply::ok(short_title("")) } else { Reply::ok(content("", 0, 12_500)) }
        })
    })
}

fn play(mock: &Mock, arguments: &str) -> Finished {
    riffle(&format!("play {} --json {arguments}", mock.url("/m")))
}

#[test]
fn the_rate_limits_each_player_and_a_slow_link_stalls() {
    let origin = Server::origin("--synthetic --segments 4 --segment-duration 500ms --bitrates 1M,2M");
    let play = |arguments| {
        riffle(&format!("play {} --players 3 --json {arguments}", origin.url("/title-1/manifest.mpd"))).with_status(0)
    };
    let slow = play("--abr fixed:level=1 --rate 1M");
    assert!((700.0..1010.0).contains(&slow.figure("throughput_kbps")), "{}", slow.stdout);
    assert_eq!(
        (slow.figure("rebuffer_count"), slow.figure("origin_byte_percent"), slow.figure("fairness")),
        (3.0, 100.0, 1.0)
    );
    assert!(slow.figure("startup_s") >= 1.0 && slow.figure("rebuffer_s") >= 1.45, "{}", slow.stdout);
    assert_eq!(play("--abr festive --rate 900k").figure("bitrate_kbps"), 1000.0);
    assert!(play("--abr festive --rate 20M").figure("bitrate_kbps") > 1000.0);
}

#[test]
fn an_outage_in_a_trace_stalls_but_does_not_time_out() {
    let (origin, dir) = (
        Server::origin("--synthetic --segments 6 --segment-duration 500ms --bitrates 1M"),
        tempfile::tempdir().unwrap(),
    );
    fs::write(dir.path().join("outage.csv"), "duration_s,kbps\n1,1500\n3,0\n60,1500").unwrap();
    fs::write(dir.path().join("steady"), "0 5\n").unwrap();
    let out = dir.path().join("out");
    let (url, traces) = (origin.url("/title-1/manifest.mpd"), dir.path().display());
    riffle(&format!("play {url} --players 2 --timeout 2s --retries 0 --trace {traces} --out {}", out.display()))
        .with_status(0);
    let stalled: Vec<f64> =
        read_csv(&out.join("viewings.csv")).iter().map(|viewing| viewing["rebuffer_s"].parse().unwrap()).collect();
    assert_eq!(read_csv(&out.join("viewings.csv"))[1]["trace"], "outage.csv");
    assert!(stalled[0] < 1.0 && stalled[1] > 2.0, "{stalled:?}");
}

#[test]
fn follows_redirects_and_keeps_cookies_apart_for_each_player() {
    let mock = serving(|request| match request.path() {
        "/m" => Some(
            Reply::status(302)
                .with(&format!("location: moved/show\nset-cookie: session={}; Path=/", request.header("x-user"))),
        ),
        "/moved/show" => Some(Reply::ok(gzip(short_title("").as_bytes())).with("content-encoding: gzip")),
        _ => None,
    });
    play(&mock, "--players 2 -H X-User:u{player} -H Cookie:given=1 --abr fixed").with_status(0);
    let segments = mock.seen("/moved/400000/");
    assert_eq!(segments.len(), 2 * 9);
    assert!(
        segments
            .iter()
            .all(|request| request.header("cookie") == format!("given=1; session={}", request.header("x-user")))
    );
    assert!(segments.iter().any(|request| request.header("x-user") == "u1"));
}

#[test]
fn fails_over_to_another_base_url_and_stays_there() {
    let (broken, working) = (Mock::broken(), serving(|_| None));
    let title =
        short_title(&format!("<BaseURL>{}</BaseURL><BaseURL>{}</BaseURL>", broken.url("/x/"), working.url("/y/")));
    let mock = Mock::start(move |_| Reply::ok(title.clone()));
    play(&mock, "--abr fixed --retries 0 -H Authorization:secret").with_status(0);
    assert_eq!([&mock, &working].map(|server| server.seen("/")[0].header("authorization")), ["secret", ""]);
    assert_eq!([broken.seen("/x/").len(), working.seen("/y/400000/").len()], [1, 9]);
    play(&mock, "--abr fixed:level=1 -H Authorization:secret --credentials-anywhere").with_status(0);
    assert_eq!(working.seen("/y/800000/")[0].header("authorization"), "secret");
}

#[test]
fn a_viewing_that_cannot_go_on_fails_with_its_cause_and_stays_in_the_figures() {
    type Fault = fn() -> Reply;
    let cases: [(Fault, &str, usize); 5] = [
        (|| Reply::status(404), "HTTP 404 Not Found", 3),
        (|| Reply::status(403), "HTTP 403 Forbidden", 1),
        (|| Reply::ok("abcd").cut_at(2), "the body was cut short", 3),
        (|| Reply::ok("abcd").paused_at(2, &Gate::default()), "timed out after 2s", 3),
        (|| Reply::status(302).with("location: 3"), "more than 10 redirects", 11),
    ];
    in_parallel(cases, |(fault, cause, requests)| {
        let mock = serving(move |request| request.path().ends_with("/3").then(fault));
        let played = play(&mock, "--abr fixed --retries 2 --timeout 2s").with_status(1);
        assert_eq!(["viewings", "failed_viewings", "bitrate_kbps"].map(|name| played.figure(name)), [1.0, 1.0, 400.0]);
        assert_eq!(
            (played.json()["failures"][0]["cause"].as_str(), mock.seen("/400000/3").len()),
            (Some(cause), requests)
        );
    });

    let flaky = serving(|request| (request.earlier == 0).then(|| Reply::status(503)));
    assert_eq!(play(&flaky, "--abr fixed").with_status(0).figure("failed_viewings"), 0.0);
    let half = riffle(&format!("play {} {} --players 2 --abr fixed --json", flaky.url("/m"), Mock::broken().url("/m")))
        .with_status(1);
    assert_eq!(["viewings", "failed_viewings", "bitrate_kbps"].map(|name| half.figure(name)), [2.0, 1.0, 200.0]);
}

#[test]
fn wrong_synthetic_bytes_fail_the_viewing() {
    let origin = Server::origin("--synthetic --segments 3 --segment-duration 100ms");
    let mock = Mock::start(move |request| {
        let mut body = origin.get(request.path()).body;
        if request.path().ends_with("2.m4s") {
            body[9000] ^= 1;
        }
        Reply::ok(body)
    });
    let played = riffle(&format!("play {}", mock.url("/title-1/manifest.mpd"))).with_status(1);
    assert!(played.stderr.contains("2.m4s: the bytes are not those of the synthetic segment"), "{}", played.stderr);
}

#[test]
fn sends_cmcd_and_heeds_cmsd() {
    let mock = serving(|request| {
        (!request.path().ends_with("/m")).then(|| Reply::ok("media").with("cmsd-dynamic: \"edge\";mb=500;etp=900"))
    });
    let out = tempfile::tempdir().unwrap();
    assert_eq!(
        play(&mock, &format!("--abr fixed:level=1 --out {}", out.path().display())).figure("bitrate_kbps"),
        800.0
    );
    assert!(read_lines(&out.path().join("events.jsonl")).iter().any(|event| event["cmsd_mb_kbps"] == 500.0));
    let (first, second) = (&mock.seen("/800000/1")[0], &mock.seen("/800000/2")[0]);
    assert_eq!(
        [first.header("cmcd-object"), first.header("cmcd-request")],
        ["br=800,d=250,ot=v,tb=800", "bl=0,dl=0,su"]
    );
    assert!(
        second.header("cmcd-request").contains("mtp=") && second.header("cmcd-session") == first.header("cmcd-session")
    );
    assert_eq!(play(&mock, "--abr fixed:level=1 --cmsd --cmcd query").figure("bitrate_kbps"), 450.0);
    assert!(mock.seen("/400000/8?CMCD=bl%3D")[0].header("cmcd-object").is_empty());
}

#[test]
fn vlc_asks_for_the_next_segment_before_the_last_is_complete() {
    let (gate, held) = Gate::pair();
    let mock = serving(move |request| match request.path() {
        "/400000/1" => Some(Reply::ok([0; 1000]).paused_at(900, &held)),
        "/400000/2" => {
            gate.open();
            None
        }
        _ => None,
    });
    let out = tempfile::tempdir().unwrap();
    play(&mock, &format!("--abr vlc --retries 0 --out {}", out.path().display())).with_status(0);
    assert_eq!(
        read_csv(&out.path().join("segments.csv")).iter().map(|segment| segment["number"].as_str()).collect::<String>(),
        "12345678"
    );
}

#[test]
fn a_last_sliver_that_was_never_made_is_no_failure() {
    let mock = serving(|request| match request.path() {
        "/m" => Some(Reply::ok(short_title("").replace("PT2S", "PT2.02S"))),
        path => path.ends_with("/9").then(|| Reply::status(404)),
    });
    let played = play(&mock, "--players 2 --abr fixed,fixed:level=1").with_status(0);
    assert_eq!((mock.seen("/400000/9").len(), played.json()["runs"][0]["fairness"].as_f64()), (1, Some(0.9)));
}
