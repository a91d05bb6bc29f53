//! The quick ways that a hit can take must not show in what the client gets.

use std::io::{Read, Write};

use crate::operation::configured;
use crate::support::{Connection, Mock, Reply, Response, Server, content, eventually, in_parallel};

const SIZE: usize = 100_000;

fn origin() -> Mock {
    Mock::start(|request| Reply::fresh(content(request.path(), 0, SIZE)).with("ETag: \"a\"\nX-Twice: 1\nX-Twice: 2"))
}

/// All but what depends on the moment, or on the connection.
fn lasting(response: Response) -> (u16, Vec<String>, Vec<u8>) {
    let fields = response.headers.iter().filter(|(name, _)| name != "connection");
    let mut lines: Vec<_> = fields
        .map(|(name, value)| {
            format!("{name}: {}", if name == "age" { "" } else { value.split("ttl=").next().unwrap() })
        })
        .collect();
    lines.retain(|line| response.status == 200 || !line.starts_with("date"));
    lines.sort();
    (response.status, lines, response.body)
}

#[test]
fn a_request_is_answered_as_hyper_would_answer_it() {
    let mock = origin();
    let proxy = Server::proxy(mock.address, "");
    proxy.get("/a");
    let fields = [
        "X: y",
        "RANGE: bytes=5-9",
        "Range: bytes=999999-",
        "If-None-Match: \"a\"",
        "If-Match: \"b\"",
        "Cache-Control: only-if-cached, min-fresh=999999",
        "Host: a\nHost: b",
        "Connection: keep-alive",
        "CDN-Loop: other",
        "Riffle-Hops: v=1, caches=1, bytes=5",
    ];
    let requests = fields
        .map(|field| format!("GET /a\n{field}"))
        .into_iter()
        .chain(["/a?CMCD=br%3D1", "/a?CMCD=\"", "/a#b", "/a?CMCD#b", "/b/../a"].map(|target| format!("GET {target}")));
    for request in requests {
        let [quick, by_hyper] =
            [request.clone(), format!("{request}\nConnection: close")].map(|request| lasting(proxy.ask(&request)));
        assert!(quick == by_hyper, "{request}: {:?} against {:?}", (quick.0, quick.1), (by_hyper.0, by_hyper.1));
    }
    assert!(!proxy.ask("GET /a\nPragma: no-cache").is_hit());
}

#[test]
fn a_body_is_never_taken_for_a_request() {
    let mock = Mock::start(|request| Reply::fresh(format!("<{}>", request.path())));
    let proxy = Server::proxy(mock.address, "");
    let get = |path: &str, more: &str| format!("GET {path} HTTP/1.1\r\nHost: a\r\n{more}\r\n");
    let hidden = get("/hidden", "");
    let bodies = [
        format!("Content-Length: {}\r\n\r\n{hidden}", hidden.len()),
        format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{hidden}\r\n0\r\n\r\n", hidden.len()),
    ];
    for (body, piece) in bodies.iter().flat_map(|body| [1, 50, 9999].map(|piece| (body, piece))) {
        let requests = [
            get("/1", ""),
            get("/1", ""),
            get("/2", ""),
            format!("GET /1 HTTP/1.1\r\nHost: a\r\n{body}"),
            get("/3", "Connection: close\r\n"),
        ];
        let (mut socket, mut answers) = (Connection::raw(proxy.address, "").socket, Vec::new());
        socket.get_ref().set_nodelay(true).unwrap();
        // Hyper may hang up after a body that nobody has read.
        let _ = requests.concat().as_bytes().chunks(piece).try_for_each(|piece| socket.get_mut().write_all(piece));
        let _ = socket.read_to_end(&mut answers);
        let answers = String::from_utf8(answers).unwrap();
        let paths: String = answers.split('<').skip(1).map(|rest| rest.split('>').next().unwrap()).collect();
        assert!(["/1/1/2/1/3", "/1/1/2/1"].contains(&paths.as_str()), "{answers}");
    }
}

#[test]
fn hot_bodies_stay_right_across_threads_and_go_with_a_purge() {
    let mock = origin();
    let proxy = Server::proxy(mock.address, "--threads 3");
    in_parallel(0..6, |_| {
        for path in (0..10).flat_map(|_| ["/a", "/b", "/c"]) {
            assert!(proxy.get(path).body == content(path, 0, SIZE), "{path}");
        }
    });
    assert_eq!((proxy.metric("requests"), proxy.metric("upstream_requests")), (180, 3));
    eventually("hits have gone out in place", || proxy.metric("zero_copy_bytes") >= 150 * SIZE as u64);
    eventually("the bodies have been packed", || proxy.metric("hot_memory_bytes") > 0);
    assert!(["/a", "/b", "/c"].iter().all(|path| proxy.get(path).body == content(path, 0, SIZE)));
    proxy.ask_admin("POST /purge?url=/a");
    assert_eq!(["/a", "/b"].map(|path| proxy.get(path).is_hit()), [false, true]);
}

#[test]
fn half_a_header_does_not_hold_up_a_drain() {
    let mock = origin();
    let (proxy, _file) =
        configured(&format!("[limits]\ndrain_timeout = '1h'\n[[origin]]\nupstream = '{}'", mock.url("")));
    let mut client = Connection::raw(proxy.address, "GET /a HTTP/1.1\r\nHost: a\r\n\r\nGET /b HT");
    assert!(client.read(usize::MAX).complete);
    proxy.stop();
    assert_eq!(client.socket.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_large_body_stays_right_while_its_pages_are_moved() {
    let body = content("large", 0, 5 << 20);
    let sent = body.clone();
    let mock = Mock::start(move |_| Reply::fresh(sent.clone()));
    let proxy = Server::proxy(mock.address, "--threads 2");
    in_parallel(0..4, |_| (0..10).for_each(|_| assert!(proxy.get("/large").body == body)));
    assert_eq!(proxy.metric("upstream_requests"), 1);
}
