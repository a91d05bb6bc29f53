//! The replayed policies, against independent answers.

use std::collections::HashMap;
use std::fmt::Write;
use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use riffle_analyze::{Policy, analyze};
use xxhash_rust::xxh3::xxh3_64;

use crate::{figures, options, try_analyze};

/// Viewers of 40 titles, the first the most popular, who change rungs and leave early. `url` is given the title, the
/// rung and the number.
fn viewings(url: impl Fn(u64, u64, u64) -> String) -> String {
    let draw = |values: [u64; 3], below: u64| xxh3_64(values.map(u64::to_le_bytes).as_flattened()) % below;
    let mut log = "time,client,url,bytes\n".to_owned();
    for viewer in 0..400 {
        let title = draw([1, viewer, 0], 40) * draw([2, viewer, 0], 40) / 40;
        for number in 1..=5 + draw([3, viewer, 0], 90) {
            let rung = draw([4, viewer, number / 12], 3);
            let bytes = (200_000 << rung) + draw([title, rung, number], 40_000);
            writeln!(log, "{}.{viewer:03},v{viewer},{},{bytes}", viewer * 9 + number * 4, url(title, rung, number))
                .unwrap();
        }
    }
    log
}

/// The percentages of bytes and of requests missed are libCacheSim 0.3.5's. This test leaves its log behind, and they
/// come again from `scripts/lib/libcachesim_rivals.py target/tmp/libcachesim.csv CAPACITY --policy LRU,Belady`, and the
/// same with `--requests`.
#[test]
fn lru_agrees_with_libcachesim_and_belady_is_no_worse_than_its() {
    let pinned = [
        ("20MB", 99.805377, 99.77338, 87.676935),
        ("100MB", 94.267739, 94.354636, 72.21487),
        ("700MB", 66.231322, 66.681775, 40.934544),
    ];
    let log = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libcachesim.csv");
    fs::write(&log, viewings(|title, rung, number| format!("/{title}/{rung}/{number}.ts"))).unwrap();
    for (capacity, lru_bytes, lru_requests, belady_bytes) in pinned {
        let rows = analyze(std::slice::from_ref(&log), &options("lru,belady", capacity), drop).unwrap().results;
        assert!((rows[0].origin_byte_percent - lru_bytes).abs() < 1e-6, "{rows:?}");
        assert!((100.0 - rows[0].hit_percent - lru_requests).abs() < 1e-6, "{rows:?}");
        // libCacheSim's has to admit every object.
        assert!((-0.01..2.0).contains(&(belady_bytes - rows[1].origin_byte_percent)), "{rows:?}");
    }
}

#[test]
fn steady_does_on_bare_urls_what_it_does_with_manifests() {
    let folder = tempfile::tempdir().unwrap();
    let rung = |rung: u64| format!(r#"<Representation id="{rung}" bandwidth="{}"/>"#, (400_000 << rung) + 40_000);
    let manifest = format!(
        r#"<MPD mediaPresentationDuration="PT400S"><Period><AdaptationSet contentType="video">
        <SegmentTemplate media="$RepresentationID$-$Time$.m4s" timescale="1000">
        <SegmentTimeline><S d="4000" r="99"/></SegmentTimeline></SegmentTemplate>{}</AdaptationSet></Period></MPD>"#,
        [0, 1, 2].map(rung).concat()
    );
    for title in 0..40 {
        fs::create_dir(folder.path().join(title.to_string())).unwrap();
        fs::write(folder.path().join(format!("{title}/main.mpd")), &manifest).unwrap();
    }
    let log = [viewings(|title, rung, number| format!("/vod/{title}/{rung}-{}.m4s", (number - 1) * 4000))];
    let mut options = options("steady,lru", "5%");
    let guessed = try_analyze(&log, &options).unwrap();
    options.manifests = vec![folder.path().to_str().unwrap().parse().unwrap()];
    let told = try_analyze(&log, &options).unwrap();

    assert_eq!(
        (told.recognised.titles_from_manifests, told.recognised.rungs),
        (guessed.recognised.titles, guessed.recognised.rungs)
    );
    let [guessed, told, lru] =
        [&guessed.results[0], &told.results[0], &told.results[1]].map(|row| row.origin_byte_percent);
    assert!((guessed - told).abs() < 0.3 && guessed < lru - 1.0, "{guessed} {told} {lru}");
}

#[test]
fn policies_that_need_more_than_one_cache_are_refused() {
    let cases =
        [("lcd", "a chain"), ("ripple-finder", "a planner"), ("sabr-quality", "a controller"), ("x", "unknown")];
    for (name, cause) in cases {
        let error = name.parse::<Policy>().unwrap_err();
        assert!(error.contains(cause) && error.ends_with("belady"), "{error}");
    }
}

/// The most hits that any choice of what to keep can have, for objects of one size.
fn most_hits(objects: &[u8], room: u32) -> u64 {
    let mut best = HashMap::from([(0u8, 0)]);
    for object in objects {
        let mut next = HashMap::new();
        for (held, hits) in best {
            let at_hand = held | 1 << object;
            for kept in (0..=at_hand).filter(|kept| kept & !at_hand == 0 && kept.count_ones() <= room) {
                let own = next.entry(kept).or_insert(0);
                *own = u64::max(*own, hits + u64::from(held == at_hand));
            }
        }
        best = next;
    }
    best.into_values().max().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn belady_is_the_best_possible_for_objects_of_one_size(objects in prop::collection::vec(0..6u8, 1..40), room in 0..4u32) {
        let rows: String = (0..).zip(&objects).map(|(time, object)| format!("{time},/{object},1\n")).collect();
        let summary = try_analyze(&[format!("time,url,bytes\n{rows}")], &options("belady", &room.to_string())).unwrap();
        let (all, hits) = (objects.len() as u64, most_hits(&objects, room));
        prop_assert_eq!(figures(&summary), (all, hits, all - hits));
    }
}
