use std::fs;

use crate::support::{FIXTURES, Server, riffle};

#[test]
fn a_folder_is_served_with_types_validators_ranges_and_cors() {
    let origin = Server::origin(&format!("--dir {FIXTURES}"));
    let (path, bytes) =
        ("/single-file/stream-0.mp4", fs::read(format!("{FIXTURES}/single-file/stream-0.mp4")).unwrap());
    let whole = origin.get(path);
    assert_eq!((whole.status, &whole.body), (200, &bytes));
    let headers = ["content-type", "cache-control", "access-control-allow-origin"].map(|name| whole.header(name));
    assert_eq!(headers, ["video/mp4", "public, max-age=86400", "*"]);
    assert_eq!(origin.get("/template/manifest.mpd").header("content-type"), "application/dash+xml");

    let tail = origin.ask(&format!("GET {path}\nRange: bytes=-70000\nIf-Range: {}", whole.header("etag")));
    assert_eq!((tail.status, &tail.body[..]), (206, &bytes[bytes.len() - 70_000..]));
    let status = |line: String| origin.ask(&format!("GET {path}\n{line}")).status;
    assert_eq!(status(format!("If-None-Match: {}", whole.header("etag"))), 304);
    assert_eq!(status(format!("If-Modified-Since: {}", whole.header("last-modified"))), 304);
    assert_eq!(status(format!("Range: bytes={}-", bytes.len())), 416);
    assert_eq!(origin.ask(&format!("HEAD {path}")).header("content-length"), bytes.len().to_string());
    for response in [&whole, &origin.ask(&format!("GET {path}\norigin: https://a.test"))] {
        let cors = ["access-control-allow-origin", "access-control-expose-headers", "vary"];
        assert_eq!(cors.map(|name| response.header(name)), ["*", "*", ""], "caches keep one variant");
    }
    let preflight = origin.ask(&format!("OPTIONS {path}"));
    assert_eq!(preflight.status, 204);
    assert_eq!(
        ["access-control-allow-headers", "allow"].map(|name| preflight.header(name)),
        ["*", "GET, HEAD, OPTIONS"]
    );
    assert_eq!(origin.ask(&format!("DELETE {path}")).status, 405);
}

#[test]
fn there_is_no_way_out_of_the_folder() {
    let outer = tempfile::tempdir().unwrap();
    let served = outer.path().join("served");
    fs::create_dir_all(served.join("a b")).unwrap();
    for file in [outer.path().join("secret"), served.join(".hidden"), served.join("a b/é.m4s")] {
        fs::write(file, "text").unwrap();
    }
    std::os::unix::fs::symlink(outer.path().join("secret"), served.join("link")).unwrap();
    let origin = Server::origin(&format!("--dir {}", served.display()));
    assert_eq!(origin.get("/a%20b/%C3%A9.m4s").text(), "text");
    let absolute = format!("/{}/secret", outer.path().display());
    for path in [
        "/../secret",
        "/%2e%2e/secret",
        "/a%20b/..%2f..%2fsecret",
        &absolute,
        "/link",
        "/.hidden",
        "/a%20b",
        "/%00",
        "/%ff",
    ] {
        assert_eq!(origin.get(path).status, 404, "{path}");
    }
}

#[test]
fn a_synthetic_catalogue_can_be_huge() {
    let origin = Server::origin("--synthetic --titles 1000000000 --segments 1000000 --bitrates 8k,10G --audio 64k");
    let listed =
        riffle(&format!("inspect {} --json", origin.url("/title-1000000000/manifest.mpd"))).with_status(0).json();
    let [low, high, audio] = &listed["periods"][0]["representations"].as_array().unwrap()[..] else {
        panic!("{listed}")
    };
    assert_eq!((&low["segments"], &audio["bandwidth"]), (&1_000_000.into(), &64_000.into()));
    let last =
        |representation: &serde_json::Value| representation["last"].as_str().unwrap().replace(&origin.url(""), "");
    assert_eq!(origin.get(&last(low)).body.len(), 4000);
    let tail = origin.ask(&format!("GET {}\nRange: bytes=-10", last(high)));
    assert_eq!(tail.header("content-range"), "bytes 4999999990-4999999999/5000000000");
    for missing in
        ["/title-0/manifest.mpd", "/title-01/manifest.mpd", "/title-1/video-8000/1000001.m4s", "/title-1/video-9/1.m4s"]
    {
        assert_eq!(origin.get(missing).status, 404, "{missing}");
    }
}
