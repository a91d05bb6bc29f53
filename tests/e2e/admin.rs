use std::process::Command;

use crate::operation::configured;
use crate::support::{Gate, Mock, Process, Reply, Server};

#[test]
fn purges_by_url_prefix_and_title() {
    let origin = Server::origin("--synthetic --segment-duration 100ms");
    let proxy = Server::proxy(origin.address, "");
    let paths = [1, 2, 10].map(|title| {
        ["manifest.mpd", "video-1000000/1.m4s", "video-8000000/2.m4s"].map(|file| format!("/title-{title}/{file}"))
    });
    let misses =
        || paths.as_flattened().iter().map(|path| if proxy.get(path).is_hit() { '.' } else { 'x' }).collect::<String>();
    misses();
    let cases = [
        (format!("url={}", proxy.url(&paths[1][1])), "....x...."),
        ("prefix=/title-1".to_owned(), "xxx...xxx"),
        ("title=/title-1/manifest.mpd".to_owned(), "xxx......"),
        ("url=/nothing".to_owned(), "........."),
    ];
    for (query, expected) in cases {
        let answer = proxy.ask_admin(&format!("POST /purge?{query}")).text();
        assert_eq!(
            (misses().as_str(), answer),
            (expected, format!("{{\"purged\":{},\"schema\":1}}\n", expected.matches('x').count()))
        );
    }
    let refused = ["POST /purge", "POST /purge?title=/unknown.mpd", "GET /purge?prefix=/"]
        .map(|request| proxy.ask_admin(request).status);
    assert_eq!(refused, [400, 404, 405]);
    assert_eq!(proxy.get("/metrics").status, 404, "the public listener has no admin routes");
}

#[test]
fn a_purge_reaches_a_fill_that_is_under_way() {
    let (gate, held) = Gate::pair();
    let mock = Mock::start(move |request| Reply::fresh(format!("version {}", request.earlier)).paused_at(1, &held));
    let proxy = Server::proxy(mock.address, "");
    let mut early = proxy.open("GET /a");
    early.read(1);
    proxy.ask_admin("POST /purge?prefix=/");
    gate.open();
    assert_eq!([early.finish().text(), proxy.get("/a").text()], ["version 0", "version 1"]);
}

#[test]
fn it_needs_the_token_or_else_a_local_caller() {
    let mock = Mock::broken();
    let (guarded, _file) = configured(&format!("[admin]\ntoken = 'secret'\n[[origin]]\nupstream = '{}'", mock.url("")));
    let status = |credential: &str| guarded.ask_admin(&format!("GET /status.json\nAuthorization: {credential}")).status;
    assert_eq!(["", "Bearer wrong", "Bearer secret", "Basic YW55OnNlY3JldA=="].map(status), [401, 401, 200, 200]);
    assert_eq!([guarded.ask_admin("GET /health").status, guarded.ask_admin("POST /purge?prefix=/").status], [200, 401]);

    let open = Server::proxy(mock.address, "");
    let requests =
        ["GET /\nHost: localhost:1", "GET /\nHost: rebound.test", "POST /purge?prefix=/\nOrigin: http://page.test"];
    assert_eq!(requests.map(|request| open.ask_admin(request).status), [200, 403, 403]);
}

#[test]
fn promtool_accepts_the_metrics() {
    let origin = Server::origin("--synthetic");
    let proxy = Server::proxy(origin.address, "");
    for path in ["manifest.mpd", "video-2500000/1.m4s", "video-2500000/1.m4s"] {
        proxy.get(&format!("/title-1/{path}"));
    }
    assert_eq!(proxy.metric(r#"sent_bytes_total{class="2M-4M",cache="hit"}"#), 1_250_000);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, proxy.ask_admin("GET /metrics").body).unwrap();
    let checked = Process::spawn(Command::new("sh").args(["-c", "promtool check metrics <\"$0\""]).arg(file.path()))
        .finish()
        .with_status(0);
    assert_eq!(checked.stderr, "");
}

#[test]
fn the_dashboard_asks_valid_questions_about_metrics_that_exist() {
    let dashboard: serde_json::Value = serde_json::from_str(include_str!("../../deploy/grafana.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> =
        targets.map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m")).collect();
    let mock = Mock::start(|_| Reply::ok(""));
    let metrics = Server::proxy(mock.address, "").ask_admin("GET /metrics").text();
    for name in queries.iter().flat_map(|query| query.split(['(', '{', ' '])).filter(|word| word.starts_with("riffle_"))
    {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
    let rules: Vec<_> = queries
        .iter()
        .zip(0..)
        .map(|(query, number)| serde_json::json!({"record": format!("panel:{number}"), "expr": query}))
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, serde_json::json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string()).unwrap();
    Process::spawn(Command::new("promtool").args(["check", "rules"]).arg(file.path())).finish().with_status(0);
}
