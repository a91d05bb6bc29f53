//! What counts as a hit, and what the origin sends.

use std::time::Duration;

use riffle_analyze::Options;

use crate::{figures, options, try_analyze};

/// Takes lines of `method url status bytes range`, a second apart.
fn replayed(lines: &str, options: &Options) -> (u64, u64, u64) {
    let rows: String = (0..).zip(lines.split(';')).map(|(time, line)| format!("{time} {}\n", line.trim())).collect();
    let summary = try_analyze(&[format!("time method url status bytes range\n{rows}")], options).unwrap();
    assert_eq!(summary.traffic.bad_lines, 0, "{lines}");
    figures(&summary)
}

#[test]
fn each_kind_of_response_costs_what_it_would() {
    const MIB: u64 = 1 << 20;
    let cases = [
        ("GET /a 200 100; POST /a 200 7; HEAD /a 200 0; GET /a 200 100", (4, 1, 107)),
        ("GET /a 404 9; GET /a 404 9; GET /a 503 9; GET /a 302 9; GET - 400 9", (5, 0, 45)),
        // Only a body fills the cache, but what it holds answers a 304.
        ("GET /a 304 -; GET /a 200 0; GET /a 200 100; GET /a 304 -", (4, 1, 100)),
        // A transfer that broke off is a miss for the whole object if that is kept, and else for what was sent.
        ("GET /a 200 10; GET /a 200 100; GET /a 200 30", (3, 2, 100)),
        ("GET /huge 200 10; GET /huge 200 90000000", (2, 0, 90_000_010)),
        ("GET /a.mpd 200 50; GET /a.mpd 304 0; GET /a.mpd 200 60; GET /a.mpd 200 60", (4, 2, 110)),
        ("GET /a 206 100 bytes=0-99; GET /a 206 100 bytes=100-199; GET /a 206 40 bytes=0-99", (3, 1, 200)),
        ("GET /a 206 100; GET /a 206 101; GET /a 206 100", (3, 1, 201)),
        ("GET /a 206 100 bytes=0-; GET /a 200 100 bytes=5-6", (2, 1, 100)),
        // Ranges that overlap share slices of 1 MiB.
        ("GET /a 206 10 bytes=1048576-; GET /a 200 3145728; GET /a 206 2000000 bytes=7-", (3, 1, 3 * MIB)),
        ("GET /a?CMCD=bl%3D1 200 100; GET /a?CMCD=bl%3D2 200 100; GET /a?v=2 200 100", (3, 1, 200)),
        (
            "GET http://A.example/a 200 100; GET https://a.example:443/a 200 100; GET http://b.example/a 200 100",
            (3, 1, 200),
        ),
    ];
    for (lines, expected) in cases {
        assert_eq!(replayed(lines, &options("lru", "10MiB")), expected, "{lines}");
    }
}

#[test]
fn ignored_parts_of_a_url_do_not_split_the_key() {
    let lines = "GET http://a/t/x/f?v=1&token=1 200 9; GET http://a/t/x/f?v=1&token=2 200 9; \
        GET http://a/t/x/f?v=2 200 9; GET http://a/t/y/f?v=1 200 9; GET http://b/t/x/f?v=1 200 9";
    let mut options = options("lru", "1MB");
    let mut hits = vec![replayed(lines, &options).1];
    let steps: [fn(&mut Options); 4] = [
        |options| options.ignored.query = vec!["token".to_owned()],
        |options| options.ignored.query = vec!["*".to_owned()],
        |options| options.ignored.path = vec!["/t/*/".parse().unwrap()],
        |options| options.ignored.host = true,
    ];
    for step in steps {
        step(&mut options);
        hits.push(replayed(lines, &options).1);
    }
    assert_eq!(hits, [0, 1, 2, 3, 4]);
}

#[test]
fn tokens_that_split_the_key_are_pointed_out() {
    let summary = try_analyze(&["time,url,bytes\n1,/a?t=1,5\n2,/a?t=2,5"], &options("lru", "1MB")).unwrap();
    assert!(summary.warnings[0].contains("--ignore-query"), "{:?}", summary.warnings);
}

#[test]
fn the_warm_up_fills_the_cache_and_is_not_counted() {
    let mut options = options("lru", "1MB");
    options.warm_up = Duration::from_secs(2);
    assert_eq!(replayed("GET /a 200 5; GET /b 200 6; GET /a 200 5; GET /c 200 7", &options), (2, 1, 7));
    assert!(try_analyze(&["time,url,bytes\n1,/a,5"], &options).unwrap_err().to_string().contains("warm-up"));
}

#[test]
fn a_percentage_is_of_the_distinct_bytes() {
    let summary =
        try_analyze(&["time,url,bytes,cache\n1,/a,300,MISS\n2,/b,400,MISS\n3,/a,300,HIT"], &options("lru", "50%"))
            .unwrap();
    assert_eq!((summary.results[0].capacity_bytes, summary.unlimited.capacity_bytes), (350, 700));
    assert_eq!((summary.unlimited.origin_byte_percent, summary.traffic.logged_origin_byte_percent), (70.0, Some(70.0)));
}

#[test]
fn one_run_of_a_segments_file_is_replayed() {
    let log = ["run,time_s,number,bytes,download_s,url\n4,1,1,5,0,/a\n5,1,1,7,0,/a\n5,2,1,7,0,/a\n5,3,2,8,0,/a"];
    let mut options = options("lru", "1MB");
    assert_eq!(figures(&try_analyze(&log, &options).unwrap()), (1, 0, 5));
    options.run = Some(5);
    assert_eq!(figures(&try_analyze(&log, &options).unwrap()), (3, 1, 15));
}
