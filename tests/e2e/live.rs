//! Live streams: our origin's, ffmpeg's, and awkward ones.

use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use crate::support::{FIXTURES, Mock, Process, Reply, Server, eventually, in_parallel, riffle};
use crate::{Chain, LIVE, manifest, read_csv, read_lines};

#[test]
fn our_live_streams_play_through_two_proxies() {
    let fixtures = format!("--dir {FIXTURES}");
    let cases = [
        ("--synthetic --segment-duration 1s --bitrates 200k,400k --audio 32k", "/title-1/manifest.mpd", 3.0),
        ("--synthetic --segment-duration 4s --bitrates 200k,400k --low-latency", "/title-1/manifest.mpd", 2.0),
        (&fixtures, "/single-file/manifest.mpd", 3.0),
        (&format!("{fixtures} --low-latency"), "/template/manifest.mpd", 2.0),
    ];
    in_parallel(cases, |(content, path, delay)| {
        let origin = Server::origin(&format!("{content} --live"));
        let (chain, out) = (Chain::new(origin.address, 2, ""), tempfile::tempdir().unwrap());
        let arguments =
            format!("--players 3 --abr festive --rate 4M --duration 14s --json --out {}", out.path().display());
        let played = riffle(&format!("play {} {arguments}", chain.edge.url(path))).with_status(0);
        assert!((delay..delay + 1.9).contains(&played.figure("latency_s")), "{content}: {}", played.stdout);
        assert!(
            played.figure("rebuffer_percent") < 10.0 && played.figure("switches") >= 1.0,
            "{content}: {}",
            played.stdout
        );
        // Counting the waits for the encoder would give the stream's own bitrate.
        assert!(played.figure("throughput_kbps") > 1000.0, "{content}: {}", played.stdout);
        assert!(played.figure("origin_byte_percent") < 67.0, "{content}: {}", played.stdout);
        assert!(
            read_lines(&out.path().join("events.jsonl")).iter().all(|event| event["event"] != "retry"),
            "{content}"
        );
    });
}

#[test]
fn a_stream_that_ffmpeg_packages_plays_to_its_end() {
    in_parallel(["1", "0"], |timeline| {
        let (dir, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let inputs = [0, 1, 3].map(|stream| format!("-re -i {FIXTURES}/single-file/stream-{stream}.mp4")).join(" ");
        let arguments = format!(
            "-loglevel error {inputs} -map 0 -map 1 -map 2 -c copy -f dash -seg_duration 1 -update_period 1 -use_timeline {timeline}"
        );
        let _packager =
            Process::spawn(Command::new("ffmpeg").args(arguments.split(' ')).arg(dir.path().join("live.mpd")));
        eventually("there is a manifest", || dir.path().join("live.mpd").exists());
        let origin = Server::origin(&format!("--dir {}", dir.path().display()));
        let played = riffle(&format!(
            "play {} --abr festive --retries 6 --json --out {}",
            origin.url("/live.mpd"),
            out.path().display()
        ))
        .with_status(0);
        assert!(played.figure("latency_s") < 10.0 && played.figure("switches") >= 1.0, "{}", played.stdout);
        let segments = read_csv(&out.path().join("segments.csv"));
        let numbers: Vec<u32> =
            segments.iter().filter(|one| one["kind"] == "video").map(|one| one["number"].parse().unwrap()).collect();
        assert_eq!(numbers, (numbers[0]..=12).collect::<Vec<_>>());
        assert_eq!(read_csv(&out.path().join("viewings.csv"))[0]["outcome"], "finished");
    });
}

#[test]
fn the_streams_clock_and_location_are_followed_and_refreshes_are_paced() {
    let (started, mock_time) = (Instant::now(), Duration::from_secs(1_000_000_000));
    let mock = Mock::start(move |request| {
        let now = mock_time + started.elapsed();
        let inside = r#"<Location>/moved/live</Location><UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-xsdate:2014" value="/clock"/>"#;
        match request.path().rsplit('/').next().unwrap() {
            "live" => Reply::ok(manifest(&LIVE.replace("PT2S", "PT0S"), inside)),
            "clock" => Reply::ok(format!(
                "2001-09-09T01:{}:{:02}Z",
                46 + (now.as_secs() - 999_999_960) / 60,
                (now.as_secs() - 999_999_960) % 60
            )),
            file if (0..30)
                .contains(&(now.as_secs() as i64 - 2 * file.trim_end_matches(".m4s").parse::<i64>().unwrap())) =>
            {
                Reply::ok("media")
            }
            _ => Reply::status(404),
        }
    });
    assert!(SystemTime::now() > SystemTime::UNIX_EPOCH + mock_time + Duration::from_secs(86_400));
    riffle(&format!("play {} --players 4 --duration 5s --retries 0", mock.url("/live"))).with_status(0);
    assert_eq!([mock.seen("/live").len(), mock.seen("/clock").len()], [4, 1]);
    assert!((4..=4 * 5).contains(&mock.seen("/moved/live").len()));
}

#[test]
fn a_stream_that_stops_fails_the_viewing() {
    let frozen = manifest(LIVE, "").replace(
        r#"duration="2"/>"#,
        r#"><SegmentTimeline><S t="50" d="1" r="1"/></SegmentTimeline></SegmentTemplate>"#,
    );
    let mock =
        Mock::start(move |request| Reply::ok(if request.path() == "/live.mpd" { frozen.as_str() } else { "media" }));
    let played = riffle(&format!("play {} --timeout 1s", mock.url("/live.mpd"))).with_status(1);
    assert!(played.stderr.contains("the live stream has stopped"), "{}", played.stderr);
}

#[test]
fn the_time_can_come_from_the_manifest_or_from_a_date_header() {
    let clocks = [r#"direct:2014" value="1970-01-01T00:01:41Z""#, r#"http-head:2014" value="/clock""#];
    in_parallel(clocks, |clock| {
        let title = manifest(LIVE, &format!(r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:{clock}/>"#));
        let mock = Mock::start(move |request| match request.path() {
            "/live.mpd" => Reply::ok(title.clone()),
            _ => Reply::ok("media").with("date: Thu, 01 Jan 1970 00:01:41 GMT"),
        });
        riffle(&format!("play {} --duration 2s", mock.url("/live.mpd"))).with_status(0);
        assert_eq!(mock.seen("/4")[0].target, "/48.m4s", "three segments behind second 101");
    });
}
