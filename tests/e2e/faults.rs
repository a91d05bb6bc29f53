//! Origins that break, and clients that leave or dawdle.

use std::net::{Shutdown, TcpListener};

use crate::operation::configured;
use crate::support::{Gate, Mock, Process, Reply, Request, Server, content, eventually};
use crate::{Chain, LIVE, manifest, through_both};

#[test]
fn a_body_cut_short_is_not_stored_and_the_client_can_tell() {
    let answer = |request: &Request| {
        let reply = Reply::fresh(content("", 0, 200_000));
        let framed = match request.path() {
            "/length" => reply,
            "/unframed" => reply.unframed(),
            _ => reply.chunked(),
        };
        if request.earlier == 0 { framed.cut_at(70_000) } else { framed }
    };
    through_both("", answer, |proxy, _| {
        for request in ["GET /length", "GET /chunked", "GET /old-client HTTP/1.0"] {
            assert!(!proxy.ask(request).complete, "{request}");
            let again = proxy.ask(request);
            assert!(again.complete && !again.is_hit() && again.body == content("", 0, 200_000), "{request}");
        }
    });
    let mock = Mock::start(answer);
    let proxy = Server::proxy(mock.address, "");
    assert_eq!([(); 2].map(|()| proxy.get("/unframed").body.len()), [70_000, 200_000]);
}

#[test]
fn concurrent_misses_share_one_fill_that_survives_its_first_client() {
    for (depth, policy) in [(1, "lru"), (2, "lru"), (1, "none")] {
        let (gate, held) = Gate::pair();
        let mock = Mock::start(move |_| Reply::fresh(content("", 0, 500_000)).paused_at(1000, &held));
        let chain = Chain::new(mock.address, depth, &format!("--policy {policy}"));
        let mut readers: Vec<_> = (0..20).map(|_| chain.edge.open("GET /shared")).collect();
        readers.iter_mut().for_each(|reader| assert_eq!(reader.read(1000).status, 200));
        readers.retain(|reader| reader.response.header("cache-status").ends_with("collapsed"));
        assert_eq!(readers.len(), 19);
        chain.edge.open("GET /left").read(1000);
        eventually("the leavers are gone", || chain.edge.metric("connections") == 19);
        gate.open();
        assert!(readers.into_iter().all(|reader| reader.finish().body == content("", 0, 500_000)));
        assert_eq!(mock.seen("/shared").len(), 1);
        if policy == "lru" {
            assert!(chain.edge.get("/left").body == content("", 0, 500_000));
            assert_eq!(mock.seen("/left").len(), 1);
        }
    }
}

#[test]
fn those_who_waited_never_get_a_private_response() {
    for depth in [1, 2] {
        let (gate, held) = Gate::pair();
        let mock =
            Mock::start(move |request| Reply::ok(request.header("cookie")).with("cache-control: private").held(&held));
        let chain = Chain::new(mock.address, depth, "");
        let proxy = &chain.edge;
        let readers: Vec<_> = (0..10).map(|user| proxy.open(&format!("GET /me\nCookie: {user}"))).collect();
        eventually("all wait", || proxy.metric("connections") == 10 && !mock.seen("/").is_empty());
        gate.open();
        assert_eq!(readers.into_iter().map(|reader| reader.finish().text()).collect::<String>(), "0123456789");
    }
}

#[test]
fn stalled_readers_hold_up_no_one_and_pin_bounded_memory() {
    for depth in [1, 2] {
        const SIZE: usize = 10_000_000;
        let mock = Mock::start(|request| {
            let reply = Reply::fresh(content(request.path(), 0, SIZE));
            if request.path().ends_with(['1', '3', '5', '7', '9']) { reply.chunked() } else { reply }
        });
        let chain = Chain::new(mock.address, depth, "--capacity 20MiB");
        let proxy = &chain.edge;
        let stall = |number| {
            let mut reader = proxy.open(&format!("GET /{number}"));
            reader.read(1);
            assert!(proxy.get(&format!("/{number}")).body == content(&format!("/{number}"), 0, SIZE));
            assert!(proxy.metric("body_memory_bytes") <= (20 + 1 + 24) << 20);
            reader
        };
        for (number, reader) in (0..10).map(stall).collect::<Vec<_>>().into_iter().enumerate() {
            let response = reader.finish();
            assert!(response.body == content(&format!("/{number}"), 0, response.body.len()));
            assert_eq!(response.complete, response.body.len() == SIZE);
        }
        eventually("the memory is given back", || proxy.metric("body_memory_bytes") <= 20 << 20);
    }
}

#[test]
fn safe_requests_are_retried_and_others_are_not() {
    let answer = |request: &Request| if request.earlier == 0 { Reply::hang_up() } else { Reply::ok("") };
    through_both("", answer, |proxy, mock| {
        assert_eq!([proxy.get("/a").status, proxy.ask("POST /b\n\nonce").status], [200, 502]);
        assert_eq!([mock.seen("/a").len(), mock.seen("/b").len()], [2, 1]);
    });
}

#[test]
fn failing_upstreams_are_passed_over_and_silent_ones_time_out() {
    let never = Gate::default();
    let (broken, overloaded) = (Mock::broken(), Mock::start(|_| Reply::status(503)));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let working = Mock::start(move |request| match request.path() {
        "/no-head" => Reply::fresh("").held(&never),
        "/no-end" => Reply::fresh("fine").paused_at(2, &never),
        _ => Reply::fresh("fine"),
    });
    let upstreams = [broken.address, silent.local_addr().unwrap(), overloaded.address, working.address]
        .map(|at| format!("http://{at}"));
    let (proxy, _file) =
        configured(&format!("[limits]\nupstream_timeout = '1s'\n[[origin]]\nupstreams = {upstreams:?}"));
    assert_eq!(["/a", "/b"].map(|path| proxy.get(path).text()), ["fine", "fine"]);
    assert_eq!((broken.seen("/").len(), proxy.metric("upstream_up")), (1, 2));
    let child = Server::proxy(proxy.address, "");
    assert!(child.get("/c").text() == "fine" && !child.get("/no-end").complete && !proxy.get("/no-end").complete);

    let (lone, _file) =
        configured(&format!("[limits]\nupstream_timeout = '200ms'\n[[origin]]\nupstream = '{}'", working.url("")));
    assert_eq!((lone.get("/no-head").status, working.seen("/no-head").len()), (504, 1));
    assert_eq!((Server::proxy(lone.address, "").get("/no-head").status, working.seen("/no-head").len()), (504, 2));
}

#[test]
fn an_unreachable_upstream_is_one_line_in_the_log() {
    // Connected, so the port stays ours, but not listening.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let closed = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let proxy = Server::proxy(closed.local_addr().unwrap(), "");
    for _ in 0..3 {
        let response = proxy.get("/a");
        assert_eq!((response.status, response.text().as_str()), (502, "the upstream cannot be reached\n"));
    }
    let log = proxy.stop().stderr;
    assert!(log.lines().count() == 1 && log.contains("Connection refused"), "{log}");
    let played =
        Process::riffle(&format!("play http://{}/a.mpd --players 5 --retries 0", closed.local_addr().unwrap()))
            .finish();
    assert_eq!(
        played
            .with_status(1)
            .stderr
            .lines()
            .filter(|line| line.contains("5 viewings failed") && line.contains("refused"))
            .count(),
        1
    );
    closed.shutdown(Shutdown::Both).unwrap();
}

#[test]
fn a_loop_is_detected() {
    let placeholder = Mock::broken();
    let origin = |url: String| format!("[[origin]]\nupstream = '{url}'");
    let (first, file) = configured(&origin(placeholder.url("")));
    let second = Server::proxy(first.address, "");
    file.reload(&first, &origin(second.url("")));
    assert_eq!([first.get("/a").status, second.get("/b").status], [508, 508]);
}

#[test]
fn waiting_requests_share_a_missing_segment_and_a_revalidation() {
    for depth in [1, 2] {
        let (gate, held) = Gate::pair();
        let mock = Mock::start(move |request| match request.path() {
            "/m.mpd" => Reply::ok(manifest(LIVE, "")),
            "/polled.mpd" => Reply::ok(manifest(LIVE, "")).with("cache-control: no-cache\netag: \"a\"").held(&held),
            _ => Reply::status(404).held(&held),
        });
        let chain = Chain::new(mock.address, depth, "--threads 1");
        let proxy = &chain.edge;
        proxy.get("/m.mpd");
        let readers: Vec<_> =
            ["GET /7.m4s", "GET /polled.mpd"].iter().cycle().take(40).map(|request| proxy.open(request)).collect();
        eventually("all wait", || proxy.metric("connections") == 40 && mock.seen("/").len() == 3);
        gate.open();
        assert!(
            readers
                .into_iter()
                .zip([404, 200].into_iter().cycle())
                .all(|(reader, status)| reader.finish().status == status)
        );
        assert!(mock.seen("/7").len() < 4 && (2..6).contains(&mock.seen("/polled").len()), "{:?}", mock.seen("/"));
    }
}

#[test]
fn an_upstream_that_cuts_bodies_is_passed_over() {
    let [cutting, whole] = [50, usize::MAX].map(|cut| Mock::start(move |_| Reply::ok(manifest(LIVE, "")).cut_at(cut)));
    let proxy = Server::proxy(cutting.address, &format!("--upstream {}", whole.url("")));
    assert_eq!(["/a.mpd", "/b.mpd"].map(|path| proxy.get(path).status), [200, 200]);
    assert_eq!(cutting.seen("/").len(), 1);
}

#[test]
fn memory_that_readers_pin_or_that_mirrors_the_disk_does_not_stop_caching() {
    let (mock, dir) = (Mock::start(|_| Reply::fresh(vec![7; 8 << 20])), tempfile::tempdir().unwrap());
    let proxy = Server::proxy(mock.address, "--capacity 64MiB");
    let mut stalled: Vec<_> = (0..5).map(|number| proxy.open(&format!("GET /stalled-{number}"))).collect();
    stalled.iter_mut().for_each(|reader| assert_eq!(reader.read(1).status, 200));
    for number in 0..12 {
        assert_eq!([(); 2].map(|()| proxy.get(&format!("/{number}")).is_hit()), [false, true], "{number}");
    }

    let large =
        Mock::start(|request| Reply::fresh(vec![7; if request.path() == "/large" { 40 << 20 } else { 8 << 20 }]));
    let proxy = Server::proxy(large.address, &format!("--dir {} --memory 40MiB", dir.path().display()));
    (0..4).for_each(|number| drop(proxy.get(&format!("/{number}"))));
    proxy.ask_admin("POST /purge?url=/nothing-but-a-flush");
    assert!(proxy.get("/large").header("cache-status").ends_with("stored"));
}
