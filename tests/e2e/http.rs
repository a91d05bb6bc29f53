//! What RFC 9110 and RFC 9112 require of a server and of a gateway.

use std::io::Read;
use std::net::Shutdown;
use std::time::Duration;

use crate::operation::configured;
use crate::support::{Connection, Gate, Mock, Reply, Request, Server, content, eventually};
use crate::{Chain, read_lines, through_both};

#[test]
fn requests_that_the_standard_says_to_refuse_are_refused_even_as_hits() {
    through_both(
        "",
        |_| Reply::fresh("body"),
        |proxy, mock| {
            proxy.get("/a");
            let cases = [
                ("GET /a HTTP/1.1", 400),
                ("GET /a HTTP/1.1\nHost: a\nHost: a", 400),
                ("GET /a HTTP/1.1\nHost: a b", 400),
                ("GET /a HTTP/1.1\nHost: a/b", 400),
                ("GET /a HTTP/1.1\nHost: user@a", 400),
                ("GET /a HTTP/1.1\nHost: a:port", 400),
                ("GET /a HTTP/1.1\nHost : a", 400),
                ("GET http://user@a/a HTTP/1.1\nHost: a", 400),
                ("GET https://a/a HTTP/1.1\nHost: a", 421),
                ("GET http://:80/a HTTP/1.1\nHost: a", 400),
                ("GET * HTTP/1.1\nHost: a", 400),
                ("POST /a HTTP/1.1\nHost: a\nContent-Length: 1\nContent-Length: 2", 400),
                ("POST /a HTTP/1.1\nHost: a\nTransfer-Encoding: gzip", 400),
                ("POST /a HTTP/1.1\nHost: a\nTransfer-Encoding: gzip, chunked\n\n0", 501),
                ("GET /a HTTP/1.1\nHost: [::1]:80", 200),
                ("GET /a HTTP/1.0", 200),
            ];
            for (request, status) in cases {
                let raw = format!("{request}\n\n").replace('\n', "\r\n");
                assert_eq!(Connection::raw(proxy.address, &raw).finish().status, status, "{request}");
            }
            assert!(proxy.ask("TRACE /a").header("allow").contains("GET"));
            assert_eq!(mock.seen("/").len(), 1);
        },
    );
}

#[test]
fn a_request_with_two_framings_ends_its_connection() {
    let mock = Mock::start(|request| Reply::ok(request.body.clone()));
    let proxy = Server::proxy(mock.address, "");
    let framings = "POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n";
    let (mut connection, mut text) =
        (Connection::raw(proxy.address, &format!("{framings}GET /next HTTP/1.1\r\nHost: a\r\n\r\n")), String::new());
    connection.socket.read_to_string(&mut text).unwrap();
    assert_eq!((text.matches("HTTP/1.1 ").count(), mock.seen("/next").len()), (1, 0), "{text}");
}

#[test]
fn options_and_via_count_their_hops() {
    let mock =
        Mock::start(|request| Reply::ok(format!("{} | {}", request.header("max-forwards"), request.header("via"))));
    let chain = Chain::new(mock.address, 2, "");
    for request in ["OPTIONS *", "OPTIONS /a\nMax-Forwards: 0", "OPTIONS /a\nMax-Forwards: 1"] {
        let response = chain.edge.ask(request);
        assert!(response.status == 200 && response.header("allow").contains("HEAD"), "{request}");
    }
    assert!(mock.seen("").is_empty());
    assert_eq!(chain.edge.ask("OPTIONS /a HTTP/1.0\nMax-Forwards: 5").text(), "3 | 1.0 edge, 1.1 core");
    assert_eq!(chain.edge.ask_admin("HEAD /metrics").status, 200);
}

#[test]
fn what_an_upstream_may_not_send_is_mended_or_a_bad_gateway() {
    let answer = |request: &Request| match request.path() {
        "/switch" => Reply::status(101).with("upgrade: x\nconnection: upgrade"),
        "/coded" => Reply::fresh("zipped").with("transfer-encoding: gzip").chunked(),
        "/lengths" => Reply::fresh("body").with("content-length: 3"),
        "/empty" => Reply::status(204),
        _ => Reply::fresh("body").with("x-spaced : a\nx-folded: b\n c"),
    };
    through_both("", answer, |proxy, _| {
        for more in ["", "\nConnection: close"] {
            let ask = |path| proxy.ask(&format!("GET {path}{more}"));
            assert_eq!(["/switch", "/coded", "/lengths"].map(|path| ask(path).status), [502; 3]);
            assert_eq!(["x-spaced", "x-folded"].map(|name| ask("/untidy").header(name)), ["a", "b c"]);
            assert_eq!(ask("/empty").header("content-length"), "");
        }
    });
}

#[test]
fn a_client_that_has_closed_its_sending_half_still_gets_its_response() {
    for (depth, more) in [(1, ""), (2, ""), (1, "\nConnection: close")] {
        let (gate, held) = Gate::pair();
        let mock = Mock::start(move |_| Reply::fresh(content("", 0, 300_000)).held(&held));
        let chain = Chain::new(mock.address, depth, "");
        let reader = chain.edge.open(&format!("GET /a{more}"));
        reader.socket.get_ref().shutdown(Shutdown::Write).unwrap();
        eventually("it waits", || mock.seen("/").len() == 1 && chain.edge.metric("connections") == 1);
        gate.open();
        assert!(reader.finish().body == content("", 0, 300_000));
    }
}

#[test]
fn a_client_that_reads_steadily_is_not_idle() {
    const SIZE: usize = 24 << 20;
    let mock = Mock::start(|_| Reply::fresh(vec![7; SIZE]).with("content-type: video/mp4"));
    let (proxy, _file) =
        configured(&format!("[limits]\nidle_timeout = '2s'\n[[origin]]\nupstream = '{}'", mock.url("")));
    proxy.get("/a");
    let mut reader = proxy.open("GET /a");
    // Far less than frees a socket's buffer for the next write, for two timeouts and more.
    for step in 1..=50 {
        reader.read(step * 32_768);
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(reader.finish().body.len(), SIZE);
}

#[test]
fn the_log_names_the_viewer_behind_trusted_proxies_only() {
    let (mock, dir) = (Mock::start(|_| Reply::ok("")), tempfile::tempdir().unwrap());
    for (trust, client, peer) in
        [("--trusted-proxies 127.0.0.1", "192.0.2.7", Some("127.0.0.1")), ("", "127.0.0.1", None)]
    {
        let log = dir.path().join(client);
        let chain = Chain::new(mock.address, 2, &format!("{trust} --access-log {}", log.display()));
        chain.edge.ask("GET /a\nX-Forwarded-For: 192.0.2.66, 192.0.2.7");
        eventually("both have logged", || read_lines(&log).len() == 2);
        assert!(
            read_lines(&log).iter().all(|line| line["client"] == client && line["peer"].as_str() == peer),
            "{trust}"
        );
    }
}

#[test]
fn what_the_standard_says_to_ignore_is_ignored() {
    through_both(
        "",
        |request| Reply::ranged(request, "v", 100).modified(60),
        |proxy, _| {
            assert_eq!(proxy.ask("HEAD /a\nRange: bytes=0-9").status, 200);
            let since = format!("\nIf-Modified-Since: {}", proxy.get("/a").header("last-modified"));
            assert_eq!([1, 2].map(|lines| proxy.ask(&format!("GET /a{}", since.repeat(lines))).status), [304, 200]);
        },
    );
}

#[test]
fn a_request_line_that_never_ends_is_a_url_that_is_too_long() {
    let mock = Mock::broken();
    let proxy = Server::proxy(mock.address, "");
    let mut connection = Connection::raw(proxy.address, &format!("GET /{}", "a".repeat(32 * 1024 - 5)));
    assert_eq!(connection.read(0).status, 414);
}
