//! Real content through two proxies.

use std::process::Command;

use crate::support::{FIXTURES, Process, Server, in_parallel, riffle};
use crate::{Chain, read_csv};

const FORMS: [&str; 4] =
    ["/template/manifest.mpd", "/timeline/manifest.mpd", "/single-file/manifest.mpd", "/single-file/list.mpd"];

#[test]
fn every_form_plays_with_every_rule_and_is_then_a_hit() {
    let origin = Server::origin(&format!("--dir {FIXTURES}"));
    let chain = Chain::new(origin.address, 2, "");
    in_parallel(FORMS, |form| {
        let out = tempfile::tempdir().unwrap();
        let arguments =
            format!("--players 4 --abr festive,bola-o,bola-u,squad --rate 5M --json --out {}", out.path().display());
        let played = riffle(&format!("play {} {arguments}", chain.edge.url(form))).with_status(0);
        assert_eq!(played.json()["results"].as_array().unwrap().len(), 4);
        for viewing in read_csv(&out.path().join("viewings.csv")) {
            assert_eq!([&viewing["outcome"], &viewing["segments"]], ["finished", "12"], "{form}");
            assert!((viewing["played_s"].parse::<f64>().unwrap() - 12.0).abs() < 0.05, "{viewing:?}");
            assert!(viewing["bitrate_kbps"].parse::<f64>().unwrap() > 50.0, "{form} never climbed: {viewing:?}");
        }
        let segments = read_csv(&out.path().join("segments.csv"));
        assert_eq!(segments.iter().filter(|segment| segment["kind"] == "audio").count(), 4 * 12);

        let again = format!("play {} --abr fixed --duration 2s --json", chain.edge.url(form));
        riffle(&again).with_status(0);
        assert_eq!(riffle(&again).with_status(0).figure("hit_percent"), 100.0, "{form}");
    });
    assert_eq!(chain.edge.metric("stored_objects{class=\"other\"}"), 0, "every object was recognised");
    assert_eq!(chain.core.unwrap().metric("stored_objects{class=\"other\"}"), 0);
}

#[test]
fn ffmpeg_decodes_the_same_frames_through_the_chain() {
    let origin = Server::origin(&format!("--dir {FIXTURES}"));
    let chain = Chain::new(origin.address, 2, "");
    let frames = |url: String| {
        let arguments = ["-loglevel", "error", "-i", &url, "-map", "0", "-f", "framemd5", "-"];
        Process::spawn(Command::new("ffmpeg").args(arguments)).finish().with_status(0).stdout
    };
    for form in FORMS {
        let direct = frames(origin.url(form));
        for stream in ["0,", "1,", "2,", "3,"] {
            assert!(
                direct.lines().filter(|line| line.starts_with(stream)).count() >= 11 * 24,
                "{form} stream {stream}"
            );
        }
        assert!(frames(chain.edge.url(form)) == direct, "{form}, cold");
        assert!(frames(chain.edge.url(form)) == direct, "{form}, warm");
    }
}

#[test]
fn each_hop_signs_the_response() {
    let origin = Server::origin("--synthetic");
    let chain = Chain::new(origin.address, 2, "");
    let outer = Server::proxy(chain.edge.address, "--name 3rd");
    let path = "/title-1/video-1000000/1.m4s";
    let miss = chain.edge.get(path);
    assert_eq!(miss.header("cache-status"), "core; fwd=uri-miss; stored, edge; fwd=uri-miss; stored");
    let relayed = outer.get(path);
    assert!(relayed.header("cache-status").starts_with("edge; hit; ttl=86"));
    assert!(relayed.header("cache-status").ends_with(", \"3rd\"; fwd=uri-miss; stored"));
    assert_eq!(relayed.header("via"), "1.1 core, 1.1 edge, 1.1 3rd");
    assert!(relayed.body == origin.get(path).body);
}
