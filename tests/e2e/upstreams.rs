//! Timeouts, limits and failover hold alike over HTTP/1.1, TLS and HTTP/2.

use std::net::TcpListener;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::operation::configured;
use crate::support::{Answer, H2Mock, Mock, Process, Reply, Request, Server, eventually};
use crate::{ON_DEMAND, manifest, through_both};

fn by_path(request: &http::request::Parts) -> Answer {
    match request.uri.path().split('-').next().unwrap() {
        "/endless" => Answer::Endless,
        "/cut" => Answer::Cut,
        "/silent" => Answer::Silence,
        "/wide" => Answer::Body(String::new(), 60_000),
        "/too_wide" => Answer::Body(String::new(), 140_000),
        _ => Answer::Body(format!("{} {:?}", request.uri.authority().unwrap(), request.headers.get("host")), 0),
    }
}

#[test]
fn a_dead_http2_connection_costs_no_request() {
    let mock = H2Mock::start(100, by_path);
    let (proxy, _file) = configured(&format!("[limits]\nconnect_timeout = '2s'\n{}", mock.origin(&[])));
    let child = Server::proxy(proxy.address, "");
    for (number, proxy) in [&proxy, &child].into_iter().enumerate() {
        assert_eq!(proxy.get(&format!("/before-{number}")).status, 200);
        mock.forget_connections();
        assert_eq!([1, 2].map(|after| proxy.get(&format!("/after-{number}-{after}")).status), [200, 200]);
    }
    assert_eq!((mock.connections(), proxy.metric("upstream_failures")), (3, 0));
}

#[test]
fn paused_readers_do_not_use_up_the_streams_of_http2() {
    let mock = H2Mock::start(2, by_path);
    let (proxy, _file) = configured(&mock.origin(&[]));
    let child = Server::proxy(proxy.address, "");
    let paused = [&proxy, &child].into_iter().cycle().take(5).enumerate().map(|(number, proxy)| {
        let mut reader = proxy.open(&format!("GET /endless-{number}"));
        assert_eq!(reader.read(1).status, 200);
        reader
    });
    let _paused: Vec<_> = paused.collect();
    assert_eq!((child.get("/other").status, mock.connections()), (200, 3));
}

#[test]
fn http2_has_the_host_header_the_limits_and_the_timeouts_of_http1() {
    let mock = H2Mock::start(100, by_path);
    let (proxy, _file) = configured(&format!("{}host_header = 'video.test'", mock.origin(&[])));
    let child = Server::proxy(proxy.address, "");
    assert_eq!(child.get("/a").text(), "video.test None");
    assert_eq!(proxy.get("/b").header("via"), format!("2 riffle-{}", proxy.address.port()));
    assert_eq!(["/wide", "/too_wide", "/c"].map(|path| child.get(path).status), [200, 502, 200]);
    for _ in 0..2 {
        let cut = child.get("/cut");
        assert!(!cut.is_hit() && (cut.status == 502 || !cut.complete), "{cut:?}");
    }
    let (hasty, _file) = configured(&format!("[limits]\nupstream_timeout = '300ms'\n{}", mock.origin(&[])));
    assert_eq!(hasty.get("/silent").status, 504);

    let wide = Mock::start(|request| match request.path() {
        "/many" => Reply::ok("").with(&"x: 1\n".repeat(500)),
        path => Reply::ok("").with(&format!("x: {}", "~".repeat(if path == "/wide" { 60_000 } else { 140_000 }))),
    });
    let proxy = Server::proxy(wide.address, "");
    assert_eq!(["/many", "/wide", "/too_wide"].map(|path| proxy.get(path).status), [200, 200, 502]);
}

#[test]
fn a_request_that_never_reached_a_server_moves_on_whatever_its_method() {
    // The kernel accepts connections to it, but nothing answers the TLS handshake.
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let has_refused = AtomicBool::new(false);
    let mock = H2Mock::start(100, move |request| match request.uri.path() {
        "/refused" if !has_refused.swap(true, Ordering::SeqCst) => Answer::Refused,
        _ => by_path(request),
    });
    let limits = "[limits]\nconnect_timeout = '2s'\nupstream_timeout = '1h'\n";
    let (proxy, _file) = configured(&format!("{limits}{}", mock.origin(&[mute.local_addr().unwrap()])));
    assert_eq!(["POST /a\n\nbody", "POST /refused\n\nbody"].map(|request| proxy.ask(request).status), [200, 200]);
    let (lone, _file) = configured(&format!("{limits}[[origin]]\nupstream = 'https://{}'", mute.local_addr().unwrap()));
    assert_eq!(lone.get("/a").text(), "the upstream cannot be reached\n");
}

#[test]
fn a_name_is_followed_to_its_new_address_under_constant_traffic() {
    let old = Mock::start_at("127.0.30.1:0", |_| Reply::ok("old"));
    let port = old.address.port();
    let _new = Mock::start_at(&format!("127.0.30.2:{port}"), |_| Reply::ok("new"));
    let hosts = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&hosts, "127.0.30.1 origin.test\n").unwrap();
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", r#"mount --bind "$0" /etc/hosts && exec "$@""#]);
    command.arg(hosts.path()).arg(env!("CARGO_BIN_EXE_riffle"));
    command.args(format!("proxy --listen 127.0.0.1:0 --upstream http://origin.test:{port}").split(' '));
    let proxy = Server::of(Process::spawn(&mut command), "proxy");
    assert_eq!(proxy.get("/a").text(), "old");
    // The file is changed in place, so that the name is never missing from it.
    let file = std::fs::File::options().write(true).open(&hosts).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"127.0.30.2", 0).unwrap();
    eventually("the new server answers", || proxy.get("/a").text() == "new");
}

#[test]
fn head_stays_head() {
    let answer = |request: &Request| match request.path() {
        _ if !request.target.ends_with(&request.method) && request.target.contains("signed") => Reply::status(403),
        "/m.mpd" => Reply::ok(manifest(ON_DEMAND, &format!("<BaseURL>http://{}/</BaseURL>", request.header("host")))),
        _ => Reply::file(request, "a", "body").with("cache-control: max-age=0, stale-while-revalidate=60"),
    };
    through_both("", answer, |proxy, mock| {
        let cold = proxy.ask("HEAD /m.mpd?signed=HEAD");
        assert_eq!((cold.status, cold.header("content-length").as_str()), (200, ""), "the GET would be shorter");
        let length = proxy.get("/m.mpd").body.len().to_string();
        let warm = proxy.ask("HEAD /m.mpd");
        assert!(warm.is_hit() && warm.header("content-length") == length);
        proxy.get("/stale");
        assert_eq!(proxy.ask("HEAD /stale").header("content-length"), "4");
        assert_eq!(mock.seen("/stale").iter().map(|request| &request.method).collect::<Vec<_>>(), ["GET", "HEAD"]);
    });
}

#[test]
fn a_request_that_http2_refuses_unprocessed_is_sent_again() {
    let refusals = AtomicUsize::new(0);
    let mock = H2Mock::start(100, move |request| match refusals.fetch_add(1, Ordering::SeqCst) {
        0..6 => Answer::Refused,
        _ => by_path(request),
    });
    let (proxy, _file) = configured(&mock.origin(&[]));
    assert_eq!((proxy.get("/a").status, proxy.metric("upstream_failures")), (200, 0));
}
