use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{Gate, Mock, Reply, Request, Server, content};
use crate::{Chain, through_both};

const MIB: u64 = 1 << 20;

#[test]
fn ranges_are_exact_whatever_the_origin_makes_of_them() {
    const SIZE: u64 = 3 * MIB + 17;
    let answer = |request: &Request| match request.path().split('-').next().unwrap() {
        "/ignores" => Reply::fresh(content("a", 0, SIZE as usize)).with("etag: \"a\""),
        "/private" => Reply::ranged(request, "a", SIZE).with("cache-control: private"),
        "/unversioned" => Reply::ranged(request, "a", SIZE).without("etag"),
        "/chunked" => Reply::ranged(request, "a", SIZE).chunked(),
        _ => Reply::ranged(request, "a", SIZE),
    };
    through_both("", answer, |proxy, _| {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let mut cases = vec![
            ("-20".to_owned(), SIZE - 20, SIZE),
            (format!("{MIB}-"), MIB, SIZE),
            ("-99999999".to_owned(), 0, SIZE),
        ];
        cases.extend(
            (0..5)
                .map(|_| (rng.random_range(0..SIZE), rng.random_range(0..2 * MIB)))
                .map(|(first, extra)| (format!("{first}-{}", first + extra), first, (first + extra + 1).min(SIZE))),
        );
        for kind in ["/sliced", "/ignores", "/private", "/unversioned", "/chunked"] {
            // Once on a cold path of its own, and once on one that the others have warmed.
            for (path, (range, first, end)) in
                cases.iter().flat_map(|case| [(format!("{kind}-{}", case.0), case), (kind.to_owned(), case)])
            {
                let response = proxy.ask(&format!("GET {path}\nRange: bytes={range}"));
                assert_eq!(
                    (response.status, response.header("content-range")),
                    (206, format!("bytes {first}-{}/{SIZE}", end - 1)),
                    "{path}"
                );
                assert!(
                    response.complete && response.body == content("a", *first, (end - first) as usize),
                    "{path} {range}"
                );
            }
            for first in [SIZE, 9 * MIB] {
                let beyond = proxy.ask(&format!("GET {kind}\nRange: bytes={first}-"));
                assert_eq!((beyond.status, beyond.header("content-range")), (416, format!("bytes */{SIZE}")), "{kind}");
            }
        }
        assert_eq!(proxy.ask("GET /sliced\nRange: bytes=5-9\nIf-Range: \"a\"").body.len(), 5);
        let changed = proxy.ask("GET /sliced\nRange: bytes=5-9\nIf-Range: \"old\"");
        assert_eq!((changed.status, changed.body.len() as u64), (200, SIZE));
    });
}

#[test]
fn a_cold_range_into_a_huge_file_costs_one_slice() {
    through_both(
        "",
        |request| Reply::ranged(request, "a", 10_000_000_000),
        |proxy, mock| {
            let ask = |range: &str| proxy.ask(&format!("GET /film.mp4\nRange: bytes={range}"));
            assert_eq!(ask("7000000000-7000000099").body, content("a", 7_000_000_000, 100));
            assert_eq!(ask("7000000100-7000000199").body, content("a", 7_000_000_100, 100));
            assert_eq!(mock.seen("/").len(), 1);
            assert_eq!(ask("-100").body, content("a", 9_999_999_900, 100));
            let mut open_ended = proxy.open("GET /film.mp4\nRange: bytes=5000000000-");
            assert_eq!(open_ended.read(3_000_000).body[..3_000_000], content("a", 5_000_000_000, 3_000_000));
            assert!(mock.seen("/").len() < 40);
        },
    );
}

#[test]
fn slices_of_two_versions_are_never_joined() {
    for (depth, new_size) in [(1, 5 * MIB), (2, 5 * MIB), (1, MIB / 2)] {
        let changed = Arc::new(AtomicBool::new(false));
        let version = Arc::clone(&changed);
        let mock = Mock::start(move |request| {
            if version.load(Ordering::SeqCst) {
                Reply::ranged(request, "new", new_size)
            } else {
                Reply::ranged(request, "old", 5 * MIB)
            }
        });
        let chain = Chain::new(mock.address, depth, "");
        chain.edge.ask(&format!("GET /film.mp4\nRange: bytes=0-{}", MIB - 1));
        changed.store(true, Ordering::SeqCst);
        let spanning = || chain.edge.ask(&format!("GET /film.mp4\nRange: bytes=0-{}", 2 * MIB - 1));
        let torn = spanning();
        assert!(!torn.complete && torn.body == content("old", 0, torn.body.len()));
        assert!(spanning().body == content("new", 0, new_size.min(2 * MIB) as usize));
    }
}

/// The ranges that the origin has been asked for under a path.
fn asked(mock: &Mock, path: &str) -> Vec<String> {
    mock.seen(path).iter().map(|request| request.header("range").replace("bytes=", "")).collect()
}

#[test]
fn a_range_of_an_arriving_segment_is_a_206() {
    for depth in [1, 2] {
        let (gate, held) = Gate::pair();
        let mock = Mock::start(move |_| Reply::fresh(content("", 0, 200_000)).chunked().paused_at(100_000, &held));
        let chain = Chain::new(mock.address, depth, "");
        let open = |range: &str| chain.edge.open(&format!("GET /1.m4s\nRange: bytes={range}"));
        let mut all = open("0-");
        assert_eq!(all.read(100_000).status, 200, "it is not held back for its size");
        let early = open("50000-99999").finish();
        assert_eq!((early.status, early.header("content-range").as_str()), (206, "bytes 50000-99999/*"));
        assert!(early.complete && early.body == content("", 50_000, 50_000));
        let late = ["150000-", "150000-999999", "-50000", "200000-"].map(open);
        gate.open();
        let [rest @ .., beyond] = late.map(|reader| reader.finish());
        for response in rest {
            assert_eq!(
                (response.status, response.header("content-range").as_str()),
                (206, "bytes 150000-199999/200000")
            );
            assert!(response.body == content("", 150_000, 50_000));
        }
        assert_eq!((beyond.status, mock.seen("/").len()), (416, 1));
    }
}

#[test]
fn nothing_is_asked_for_past_a_known_end() {
    const SIZE: u64 = 2 * MIB + 777;
    let strict = |request: &Request| match request.header("range").rsplit('-').next().unwrap().parse::<u64>() {
        Ok(last) if last >= SIZE => Reply::status(416).with(&format!("content-range: bytes */{SIZE}")),
        _ => Reply::ranged(request, "a", SIZE),
    };
    through_both("", strict, |proxy, mock| {
        let ask = |path: &str, range: String| proxy.ask(&format!("GET {path}\nRange: bytes={range}"));
        assert!(ask("/warm", format!("{MIB}-")).body == content("a", MIB, (SIZE - MIB) as usize));
        assert!(ask("/warm", "-10".to_owned()).is_hit());
        assert_eq!(ask("/warm", format!("{}-", 9 * MIB)).status, 416);
        assert_eq!(asked(mock, "/warm"), ["1048576-2097151", "2097152-2097928"]);
        let hits = [(); 2].map(|()| ask("/cold", format!("{0}-{0}", SIZE - 1)));
        assert!(hits[1].is_hit() && hits.iter().all(|response| response.body == content("a", SIZE - 1, 1)));
    });
}

#[test]
fn a_file_that_has_grown_is_sliced_to_its_new_end() {
    let growing = |request: &Request| {
        let size = MIB + if request.earlier == 0 { 100 } else { 5000 };
        Reply::ranged(request, &size.to_string(), size)
    };
    through_both("", growing, |proxy, _| {
        proxy.ask("GET /a\nRange: bytes=0-9");
        let last = proxy.ask(&format!("GET /a\nRange: bytes={MIB}-"));
        assert!(last.complete && last.body == content(&(MIB + 5000).to_string(), MIB, 5000));
    });
}

#[test]
fn what_cannot_be_stored_costs_the_origin_only_the_bytes_asked_for() {
    let answer = |request: &Request| match request.path() {
        "/private" if request.earlier < 3 => Reply::ranged(request, "a", 9 * MIB).with("cache-control: private"),
        "/no-store" => Reply::ranged(request, "a", 9 * MIB).with("cache-control: no-store"),
        _ => Reply::ranged(request, "a", 9 * MIB),
    };
    let fetch = |proxy: &Server, path: &str, more: &str, count: u64| {
        for first in (0..count).map(|number| number * 100) {
            let response = proxy.ask(&format!("GET {path}\nRange: bytes={first}-{}{more}", first + 99));
            assert!(response.status == 206 && response.body == content("a", first, 100), "{path}");
        }
    };
    through_both("", answer, |proxy, mock| {
        for (path, more) in [("/no-store", ""), ("/authorized", "\nAuthorization: a")] {
            fetch(proxy, path, more, 3);
            assert_eq!(asked(mock, path), ["0-1048575", "100-199", "200-299"]);
        }
        fetch(proxy, "/unwanted", "\nCache-Control: no-store", 2);
        assert_eq!(asked(mock, "/unwanted"), ["0-99", "100-199"]);
        fetch(proxy, "/private", "", 9);
        assert_eq!(asked(mock, "/private")[1..], ["100-199", "200-299", "300-399", "0-1048575"], "it became public");
    });
    through_both("--policy none", answer, |proxy, mock| {
        fetch(proxy, "/a", "", 2);
        assert_eq!(asked(mock, "/a"), ["0-99", "100-199"]);
    });
    through_both("--capacity 500KiB", answer, |proxy, mock| {
        fetch(proxy, "/a", "", 3);
        assert_eq!(asked(mock, "/a"), ["0-1048575", "100-199", "200-299"]);
    });
}

#[test]
fn slices_with_a_weak_tag_are_joined_by_their_date() {
    let answer = |request: &Request| {
        let (version, day) = if request.path() == "/changing" && request.earlier > 0 { ("new", 2) } else { ("old", 1) };
        let reply = Reply::ranged(request, version, 3 * MIB).without("etag");
        reply.with(&format!(
            "etag: W/\"same\"\nlast-modified: {} 0{day} Jan 2024 00:00:00 GMT",
            ["Mon,", "Tue,"][day - 1]
        ))
    };
    through_both("", answer, |proxy, mock| {
        let ask = |path: &str| proxy.ask(&format!("GET {path}\nRange: bytes=5-{}", 2 * MIB - 1));
        assert!([(); 2].map(|()| ask("/steady")).iter().all(|it| it.body == content("old", 5, 2 * MIB as usize - 5)));
        assert_eq!(mock.seen("/steady").len(), 2);
        let torn = ask("/changing");
        assert!(!torn.complete && torn.body == content("old", 5, torn.body.len()));
        assert!(ask("/changing").body == content("new", 5, 2 * MIB as usize - 5));
    });
}
