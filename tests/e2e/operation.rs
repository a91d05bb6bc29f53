//! Configuration, reload, drain, TLS, logs and limits.

use std::fs;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{Connection, FIXTURES, Gate, Mock, Process, Reply, Server, content, eventually, riffle};
use crate::{ON_DEMAND, manifest, read_lines};

pub(crate) struct ConfigFile(TempDir);

/// A proxy whose config file holds `text`.
pub(crate) fn configured(text: &str) -> (Server, ConfigFile) {
    let file = ConfigFile(tempfile::tempdir().unwrap());
    fs::write(file.path(), text).unwrap();
    let process =
        Process::riffle(&format!("proxy --listen 127.0.0.1:0 --admin 127.0.0.1:0 --config {}", file.path().display()));
    (Server::of(process, "proxy"), file)
}

impl ConfigFile {
    /// Returns what the proxy says of it.
    pub(crate) fn reload(&self, proxy: &Server, text: &str) -> String {
        fs::write(self.path(), text).unwrap();
        proxy.process.signal(Signal::HUP);
        proxy.process.await_log("reloaded")
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("riffle.toml")
    }
}

#[test]
fn origins_are_chosen_by_host_and_prefix_and_reloaded() {
    let mock = Mock::start(|request| {
        Reply::fresh(format!("{} {}", request.header("host").split(':').next().unwrap(), request.target))
    });
    let url = mock.url("");
    let tv = format!("[[origin]]\nhosts = ['tv.test']\nupstream = '{url}'\nhost_header = 'backend.test'\n");
    let (proxy, file) = configured(&format!("version = 1\n{tv}[[origin]]\nprefix = '/films/'\nupstream = '{url}/vod'"));
    assert_eq!(proxy.ask("GET /films/a\nHost: TV.test:80").text(), "backend.test /films/a");
    assert_eq!(proxy.get("/films/a").text(), "127.0.0.1 /vod/a");
    assert_eq!(proxy.get("/other").status, 404);

    assert!(file.reload(&proxy, "[[origin]]\nupstream = 'nowhere'").contains("line 2"));
    assert!(proxy.get("/films/a").is_hit());
    let log = file.reload(&proxy, &format!("[cache]\ncapacity = '1MiB'\n{tv}[[origin]]\nupstream = '{url}/new'"));
    assert!(log.contains("only with a restart: cache.capacity"), "{log}");
    assert_eq!(proxy.get("/films/a").text(), "127.0.0.1 /new/films/a");
    assert!(proxy.ask("GET /films/a\nHost: tv.test").is_hit());
}

#[test]
fn check_names_the_file_the_line_and_the_cause() {
    let file = ConfigFile(tempfile::tempdir().unwrap());
    let check = |bytes: &[u8]| {
        fs::write(file.path(), bytes).unwrap();
        riffle(&format!("proxy --check --config {}", file.path().display()))
    };
    let valid = "listen = 8080\r\n\r\n[[origin]]\r\nupstream = 'http://127.0.0.1:1'\r\n";
    check(&format!("\u{feff}{valid}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).with_status(0);
    let cases = [
        ("[cache]\ncapcity = 1", "line 6, column 1: unknown field `capcity`, expected one of `capacity`"),
        ("[cache]\ncapacity = 'lots'", "line 6, column 12: \"lots\" is not a size"),
        ("[cache]\npolicy = 'mru'", "line 6, column 10: unknown policy"),
        ("[limits]\nheader_size = 1", "limits.header_size must be"),
        ("[[origin]]\nupstream = 'http://b'", "origin 2: an earlier origin"),
        ("[admin]\nlisten = '0.0.0.0:9'", "an admin listener that is not on loopback needs a token"),
    ];
    for (extra, expected) in cases {
        let stderr = check(format!("{valid}{extra}").as_bytes()).with_status(2).stderr;
        assert!(stderr.contains(&format!("riffle.toml: {expected}")), "{stderr}");
    }
    assert!(check(b"version = 2").with_status(2).stderr.contains("reads version 1"));
}

#[test]
fn the_documented_configuration_is_valid() {
    let manual = include_str!("../../docs/configuration.md");
    let file = ConfigFile(tempfile::tempdir().unwrap());
    fs::write(file.path(), manual.split("```toml").nth(1).unwrap().split("```").next().unwrap()).unwrap();
    riffle(&format!("proxy --check --config {}", file.path().display())).with_status(0);
}

#[test]
fn a_drain_finishes_what_is_under_way_and_takes_nothing_new() {
    let (gate, held) = Gate::pair();
    let mock = Mock::start(move |_| Reply::fresh("all of it").paused_at(3, &held));
    let proxy = Server::proxy(mock.address, "");
    let (mut reader, idle) = (proxy.open("GET /a"), Connection::raw(proxy.address, ""));
    reader.read(3);
    assert_eq!(proxy.ask_admin("GET /health").status, 200);
    proxy.process.signal(Signal::TERM);
    assert_eq!(idle.finish().status, 0);
    assert_eq!(proxy.ask_admin("GET /health").status, 503);
    gate.open();
    assert_eq!(reader.finish().text(), "all of it");
    proxy.process.finish().with_status(0);
}

#[test]
fn tls_and_http2_work_towards_clients_and_upstreams() {
    let dir = tempfile::tempdir().unwrap();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let [cert, key] =
        [("cert.pem", identity.cert.pem()), ("key.pem", identity.signing_key.serialize_pem())].map(|(name, pem)| {
            fs::write(dir.path().join(name), pem).unwrap();
            dir.path().join(name).display().to_string()
        });
    let origin = Server::origin(&format!("--dir {FIXTURES}"));
    let log = dir.path().join("core.log");
    let core =
        Server::proxy(origin.address, &format!("--tls-cert {cert} --tls-key {key} --access-log {}", log.display()));
    let child = |more: &str| {
        Server::of(
            Process::riffle(&format!("proxy --listen 127.0.0.1:0 --upstream https://{} {more}", core.address)),
            "proxy",
        )
    };
    let edge = child(&format!("--ca-file {cert} --tls-cert {cert} --tls-key {key}"));
    let plain = child(&format!("--ca-file {cert}"));
    assert_eq!(child("").get("/template/manifest.mpd").status, 502, "an unknown authority is refused");

    let (path, saved) = ("/single-file/stream-2.mp4", dir.path().join("body"));
    let secure = |path: &str| format!("https://{}{path}", edge.address);
    for (url, flag, version) in [
        (secure(path), "--http2", "2"),
        (secure(path), "--http1.1", "1.1"),
        (plain.url(path), "--http2-prior-knowledge", "2"),
    ] {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "--cacert", &cert, flag, "-w", "%{http_version}", &url, "-o"]).arg(&saved);
        assert_eq!(Process::spawn(&mut curl).finish().with_status(0).stdout, version);
        assert!(fs::read(&saved).unwrap() == fs::read(format!("{FIXTURES}{path}")).unwrap());
    }
    for groups in ["X25519:P-256:P-384", "P-256:P-384", "P-384"] {
        let mut curl = Command::new("curl");
        curl.args(["-svI", "--noproxy", "*", "--cacert", &cert, "--curves", groups, &secure(path)]);
        let trace = Process::spawn(&mut curl).finish().with_status(0).stderr;
        assert_eq!(trace.matches("Client hello").count(), 1, "the handshake is not started over with {groups}");
    }
    let play = format!("play {} --duration 2s --retries 0 --json", secure("/single-file/manifest.mpd"));
    assert!(riffle(&format!("{play} --ca-file {cert}")).with_status(0).figure("bitrate_kbps") > 0.0);
    assert!(riffle(&play).with_status(1).stderr.contains("certificate"));
    core.stop();
    assert!(read_lines(&log).iter().all(|line| line["protocol"] == "HTTP/2.0") && !read_lines(&log).is_empty());
}

#[test]
fn the_access_log_is_json_without_tokens_and_can_be_rotated() {
    let (mock, dir) = (Mock::start(|_| Reply::fresh("12345")), tempfile::tempdir().unwrap());
    let (log, rotated) = (dir.path().join("log"), dir.path().join("log.1"));
    let proxy = Server::proxy(mock.address, &format!("--access-log {} --ignore-query token", log.display()));
    proxy.ask("GET /a?token=secret&CMCD=sid%3D%22%0A%22\nUser-Agent: \"}{");
    eventually("the line is written", || read_lines(&log).len() == 1);
    fs::rename(&log, &rotated).unwrap();
    proxy.process.signal(Signal::HUP);
    proxy.process.await_log("reloaded");
    proxy.get("/a");
    proxy.stop();
    let fields = |line: &serde_json::Value| {
        ["url", "status", "cache", "bytes", "cmcd", "user_agent"].map(|name| line[name].to_string()).join(" ")
    };
    assert_eq!(fields(&read_lines(&rotated)[0]), r#""/a" 200 "miss" 5 "sid=\"\n\"" "\"}{""#);
    assert_eq!(fields(&read_lines(&log)[0]), r#""/a" 200 "hit" 5 null null"#);
}

#[test]
fn sizes_and_counts_past_the_limits_are_refused() {
    let mock = Mock::start(|request| {
        if request.path().ends_with(".mpd") { Reply::fresh(manifest(ON_DEMAND, "")) } else { Reply::ok("") }
    });
    let (proxy, _file) = configured(&format!(
        "[limits]\nconnections = 20\ntitles = 2\nbody_size = 10\n[[origin]]\nupstream = '{}'",
        mock.url("")
    ));
    assert_eq!(proxy.ask(&format!("GET /\nX: {}", "x".repeat(33 * 1024))).status, 431);
    assert_eq!(proxy.get(&"/".repeat(9000)).status, 414);
    assert_eq!(proxy.ask("POST /\n\nelevenbytes").status, 413);
    assert_eq!(
        Connection::raw(
            proxy.address,
            "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nb\r\nelevenbytes\r\n"
        )
        .finish()
        .status,
        413
    );

    for title in ["a", "b", "c"] {
        proxy.get(&format!("/{title}/m.mpd"));
    }
    let is_known = || proxy.get("/a/1.m4s").header("cache-status").contains("stored");
    assert_eq!((proxy.metric("titles"), is_known()), (2, false));
    assert!(proxy.get("/a/m.mpd").is_hit() && is_known(), "a stored manifest teaches again");

    eventually("all is quiet", || proxy.metric("connections") == 0);
    let seated: Vec<_> = (0..20).map(|_| Connection::raw(proxy.address, "GET")).collect();
    assert_eq!(Connection::raw(proxy.address, "").finish().status, 503);
    drop(seated);
    eventually("there is room again", || proxy.get("/").status == 200);
}

#[test]
fn idle_dribbling_and_stalled_clients_are_dropped_but_waiting_ones_are_not() {
    let (gate, held) = Gate::pair();
    let mock = Mock::start(move |request| match request.path() {
        "/large" => Reply::fresh(content("", 0, 30_000_000)),
        "/late" => Reply::fresh("late").paused_at(1, &held),
        _ => Reply::fresh(""),
    });
    let (proxy, _file) = configured(&format!(
        "[limits]\nrequest_timeout = '500ms'\nidle_timeout = '1s'\n[[origin]]\nupstream = '{}'",
        mock.url("")
    ));
    let [mut waiting, mut stalled, mut idle] = ["GET /late", "GET /large", "GET /"].map(|request| proxy.open(request));
    assert_eq!([waiting.read(1).status, stalled.read(1).status, idle.read(0).status], [200; 3]);
    let (silent, dribbling) =
        (Connection::raw(proxy.address, ""), Connection::raw(proxy.address, "GET / HTTP/1.1\r\nX: "));
    eventually("the dribbler is dropped", || dribbling.socket.get_ref().write_all(b"x").is_err());
    eventually("only one is left", || proxy.metric("connections") == 1);
    assert_eq!((silent.finish().status, idle.socket.read(&mut [0]).unwrap(), stalled.finish().complete), (0, 0, false));
    gate.open();
    assert_eq!(waiting.finish().text(), "late");
}

#[test]
fn a_reload_names_each_setting_that_it_cannot_change() {
    let text = |ttl: &str, rate: &str| {
        let cache = format!("[cache]\npolicy = 'sabr-local'\neviction = 'ttl'\nttl = '{ttl}'");
        format!("{cache}\n[[origin]]\nupstream = 'http://127.0.0.1:9'\nlink_rate = '{rate}'")
    };
    let (proxy, file) = configured(&text("1m", "1M"));
    assert!(file.reload(&proxy, &text("2m", "1M")).ends_with("restart: cache.ttl\n"));
    assert!(file.reload(&proxy, &text("1m", "2M")).ends_with("restart: origin.link_rate\n"));
}

#[test]
fn a_list_from_flags_replaces_the_files() {
    let (mock, file) =
        (Mock::start(|request| Reply::fresh(request.header("x-forwarded-for"))), ConfigFile(TempDir::new().unwrap()));
    let text =
        format!("trusted_proxies = ['127.0.0.1']\n[[origin]]\nupstream = '{}'\nignore_query = ['a']", mock.url(""));
    fs::write(file.path(), text).unwrap();
    let flags = format!("--config {} --trusted-proxies 10.0.0.1 --ignore-query b", file.path().display());
    let proxy = Server::of(Process::riffle(&format!("proxy --listen 127.0.0.1:0 {flags}")), "proxy");
    assert_eq!(proxy.ask("GET /?a=one&b=one\nX-Forwarded-For: 192.0.2.7").text(), "127.0.0.1");
    assert_eq!(["/?a=one&b=two", "/?a=two&b=one"].map(|target| proxy.get(target).is_hit()), [true, false]);
}
