//! The controller in virtual time, on the sample configuration.

use std::time::Duration;

use riffle_controller::{Config, Controller, Question};
use riffle_dash::{Bitrate, TitleId};
use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::{Change, Replication, Report};

const SAMPLE: &str = include_str!("../../deploy/controller.toml");
/// Hops, by the order of its links.
const FROM_ORIGIN: usize = 0;
const WEST_TO_EAST: usize = 3;
const C1_TO_EAST: usize = 9;

struct Site {
    controller: Controller,
    spread: Option<Replication>,
    sequences: [u64; 4],
    now: Duration,
}

impl Site {
    fn new(spread: Option<Replication>) -> Self {
        let mut site = Self { controller: controller(SAMPLE).unwrap(), spread, sequences: [0; 4], now: Duration::ZERO };
        site.round();
        site
    }

    /// Tells what the cache is to copy, and from where, or to drop.
    fn report(&mut self, cache: usize, changes: &[(Change, u64)]) -> Vec<(u64, Option<usize>)> {
        let mut report = Report::new(&format!("c{}", cache + 1), self.spread, self.sequences[cache]);
        report.changes = changes.iter().map(|(change, kbps)| (*change, segment(*kbps))).collect();
        self.sequences[cache] += 1;
        let orders = self.controller.hear(&report, self.now).unwrap();
        assert!(!orders.resync);
        orders.errands.iter().map(|command| (command.segment.bitrate.0 / 1000, command.from)).collect()
    }

    fn round(&mut self) -> [Vec<(u64, Option<usize>)>; 4] {
        self.now += Duration::from_secs(1);
        [0, 1, 2, 3].map(|cache| self.report(cache, &[]))
    }

    /// Each cache's name, its two forecasts in Mbit/s, and the kbit/s that it holds.
    fn advice(&self, group: usize) -> Vec<String> {
        let advice =
            self.controller.advise(group, Question { title: TitleId(1), period: 0, from: 6, count: 2 }, self.now);
        let line = |cache: &riffle_dash::advice::Source| {
            assert!(cache.segments[0].is_empty());
            let held: Vec<_> = cache.segments[1].iter().map(|bitrate| bitrate.0 / 1000).collect();
            format!("{} {} {} {held:?}", cache.name, cache.kbps / 1000, cache.miss_kbps / 1000)
        };
        advice.caches.iter().map(line).collect()
    }
}

fn controller(text: &str) -> Result<Controller, String> {
    Controller::new(toml::from_str::<Config>(text).map_err(|error| error.to_string())?)
}

fn segment(kbps: u64) -> SegmentKey {
    (TitleId(1), 0, 0, Bitrate(1000 * kbps), 7).into()
}

#[test]
fn a_path_has_what_its_fullest_link_leaves() {
    let mut site = Site::new(None);
    assert_eq!(site.advice(1), ["c3 500 100 []", "c4 500 100 []", "c1 500 100 []", "c2 500 100 []"]);
    for second in 1..=12 {
        for (hop, mbps) in [(FROM_ORIGIN, 30), (WEST_TO_EAST, 980), (C1_TO_EAST, 600)] {
            site.controller.count(hop, second * mbps * 125_000, site.now);
        }
        site.controller.forecast(site.now);
        site.round();
    }
    site.report(2, &[(Change::Gained, 900), (Change::Missed, 300), (Change::Gained, 500), (Change::Lost, 500)]);
    assert_eq!(site.advice(0), ["c1 5 5 []", "c2 500 70 []", "c3 20 20 [300, 900]", "c4 20 20 []"]);
    site.controller.set_rate(1, Bitrate(0));
    site.controller.forecast(site.now);
    assert_eq!(site.advice(1), ["c3 500 0 [300, 900]", "c4 500 0 []"]);
}

#[test]
fn a_cache_counts_for_its_own_link() {
    let mut site = Site::new(None);
    for second in 1..4 {
        let mut report = Report::new("C1", None, second);
        (report.sent_bytes, report.received_bytes) = (second * 200 * 125_000, second * 450 * 125_000);
        site.now += Duration::from_secs(1);
        site.controller.hear(&report, site.now).unwrap();
    }
    site.controller.forecast(site.now);
    assert_eq!(site.advice(0)[0], "c1 300 50 []");
}

#[test]
fn a_silent_cache_is_left_out_and_a_gap_in_its_reports_makes_it_start_over() {
    let mut site = Site::new(None);
    site.report(0, &[(Change::Gained, 300)]);
    site.now += Duration::from_secs(4);
    site.report(1, &[]);
    assert_eq!(site.advice(0), ["c2 500 100 []"]);
    assert!(site.controller.hear(&Report::new("c1", None, 9), site.now).unwrap().resync);
    assert!(site.controller.hear(&Report::new("c5", None, 0), site.now).is_none());
    site.sequences[0] = 0;
    site.report(0, &[(Change::Gained, 900)]);
    assert_eq!(site.advice(0)[0], "c1 500 100 [900]");
}

#[test]
fn local_caching_leaves_a_miss_where_it_was() {
    let mut site = Site::new(Some(Replication::Local));
    assert_eq!([site.report(0, &[(Change::Missed, 300)]), site.report(1, &[(Change::Missed, 300)])], [[], []]);
    assert_eq!(site.round(), [[], [], [], []]);
}

#[test]
fn full_replication_copies_a_miss_to_all_that_lack_it_and_a_copy_to_none() {
    let mut site = Site::new(Some(Replication::FullReplication));
    site.report(3, &[(Change::Gained, 300), (Change::Gained, 900)]);
    site.report(2, &[(Change::Missed, 300)]);
    assert_eq!(site.round(), [vec![(300, Some(2))], vec![(300, Some(2))], vec![], vec![]]);
    let many: Vec<_> = (1..=40).map(|kbps| (Change::Missed, kbps)).collect();
    site.report(0, &many);
    assert_eq!([site.round()[1].len(), site.round()[1].len()], [32, 8]);
}

#[test]
fn without_replication_the_second_copy_goes_unless_it_has_become_the_last() {
    let mut site = Site::new(Some(Replication::NoReplication));
    assert_eq!(site.report(0, &[(Change::Missed, 300), (Change::Missed, 900), (Change::Lost, 900)]), []);
    assert_eq!(site.report(1, &[(Change::Missed, 300), (Change::Missed, 900)]), [(300, None)]);
}

#[test]
fn by_quality_a_miss_is_handed_over_before_it_is_dropped() {
    let mut site = Site::new(Some(Replication::ByQuality));
    assert_eq!(site.report(0, &[(Change::Missed, 790), (Change::Missed, 2400)]), []);
    assert_eq!(site.round(), [vec![], vec![(790, Some(0))], vec![(2400, Some(0))], vec![(2400, Some(0))]]);
    site.report(2, &[(Change::Gained, 2400)]);
    assert_eq!(site.report(0, &[]), []);
    site.report(3, &[(Change::Gained, 2400)]);
    assert_eq!(site.report(0, &[]), [(2400, None)]);
}

#[test]
fn a_configuration_that_makes_no_sense_is_refused_with_its_place() {
    let switch = "openflow = 6653\n[[switch]]\nname = 'east'\ndatapath = '1'";
    for (old, new, expected) in [
        ("west c4", "wets c4", "no links lead from c4 to a"),
        ("origin east", "origin elsewhere", "no links lead from origin to c1"),
        ("west c4", "c3 west", "link 8: an earlier one has the same ends"),
        ("west c4", "west", "name the two ends"),
        ("name = \"c2\"", "name = 'C1'", "cache 2: its name is used twice"),
        (":8083", ":8083/path", "cache 3: its url must have no path"),
        ("name = \"b\"", "name = 'b'\ncaches = 'c9'", "group 2: there is no cache \"c9\""),
        ("version = 1", "window = 0", "window must be from 1 to 120"),
        ("version = 1", switch, "origin needs IPv4 networks"),
        ("delay = \"5ms\"", "ports = { east = 1 }", "link 2: give the port at each end that is a [[switch]]"),
    ] {
        let error = controller(&SAMPLE.replacen(old, new, 1)).err().unwrap_or_default();
        assert!(error.contains(expected), "{new}: {error}");
    }
}
