use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{Mock, Reply, Request, content};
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
