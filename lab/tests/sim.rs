//! The simulator against what can be worked out without it.

use riffle_dash::{ByteSize, SegmentIdentity};
use riffle_lab::{Options, Source, Study};
use riffle_placement::{Admission, Context, Lru, Object, ObjectId, Path, Policy, PolicyKind};
use serde_json::Value;

/// One viewing of five 4 s segments at 8 Mbit/s, through one router that keeps nothing, from an origin at 4 Mbit/s.
const ONE_LINK: &str = "
    links = { rate = '4M', delay = 0 }
    access = { rate = '100M', delay = 0 }
    catalogue = { titles = 1, segments = 5, bitrates = '8M' }
    demand = { viewers = 1, arrivals = 'regular', interval = 1000 }
    players.abr = 'fixed'
    run = { policies = 'none', duration = 1000, runs = 1 }";

fn simulate(text: &str, flags: &str, threads: usize) -> String {
    let settings: Vec<_> =
        flags.split_whitespace().chain(["run.engine=sim"]).map(|flag| flag.parse().unwrap()).collect();
    let mut options = Options::default();
    options.threads = Some(threads);
    let study = Study::new(Source::open(text).unwrap_or(Source::new("test", text)), &settings, options).unwrap();
    study.run(&Default::default(), drop).unwrap().to_json()
}

fn rows(text: &str, flags: &str) -> Vec<Value> {
    serde_json::from_str::<Value>(&simulate(text, flags, 2)).unwrap()["results"].as_array().unwrap().clone()
}

#[track_caller]
fn assert_figures(row: &Value, expected: &[(&str, f64)], tolerance: f64) {
    for (pointer, expected) in expected {
        let value = row.pointer(&format!("/{pointer}")).and_then(Value::as_f64).unwrap_or(f64::NAN);
        assert!((value - expected).abs() <= tolerance * expected.abs() + 1e-5, "{pointer} is {value}, not {expected}");
    }
}

#[test]
fn one_slow_link_gives_the_figures_on_paper() {
    // Each segment takes 8 s and plays for 4, so each but the first is 4 s late.
    let expected = [
        ("viewings", 1.0),
        ("startup_s", 8.0),
        ("rebuffer_count", 4.0),
        ("rebuffer_s", 16.0),
        ("rebuffer_percent", 100.0 * 16.0 / 36.0),
        ("qoe", (5.0 * 8.0 - 8.0 * 16.0) / 5.0),
        ("throughput_kbps", 4000.0),
        ("access_ns_per_bit", 250.0),
        ("origin_kbps", 5.0 * 32_000.0 / 1000.0),
        ("links/0/percent", 4.0),
        ("switch_direction/0/hops", 2.0),
        ("switch_direction/0/segments", 4.0),
    ];
    assert_figures(&rows(ONE_LINK, "")[0], &expected, 1e-6);
}

#[test]
fn delays_and_stored_hops_add_up() {
    // The manifest costs a round trip to the edge, and a segment one to the origin.
    let delayed = rows(ONE_LINK, "links.delay=50ms access.delay=10ms");
    assert_figures(&delayed[0], &[("startup_s", 0.02 + 0.12 + 8.0), ("rebuffer_s", 4.0 * 4.12)], 1e-6);
    let chain = rows(ONE_LINK, "topology.routers=3 links.forwarding=streaming,store-and-forward");
    assert_figures(&chain[0], &[("startup_s", 8.0)], 1e-6);
    assert_figures(&chain[1], &[("startup_s", 3.0 * 8.0 + 0.32)], 1e-6);
}

#[test]
fn a_second_viewing_hits_and_goes_at_the_last_miles_rate() {
    let row = &rows(ONE_LINK, "run.policies=lru cache.omega=1 run.warm_up=1000")[0];
    let expected = [("hit_percent", 100.0), ("startup_s", 0.32), ("origin_kbps", 0.0), ("nodes/0/held_bytes", 20e6)];
    assert_figures(row, &expected, 1e-6);
}

#[test]
fn a_last_mile_pattern_gives_its_mean_rate() {
    let flags = "links.rate=1G access.rate=4M access.low=2M access.period=1 access.pattern=A,B,C catalogue.segments=30";
    for (row, kbps) in rows(ONE_LINK, flags).iter().zip([4000.0, 2000.0, 3000.0]) {
        assert_figures(row, &[("throughput_kbps", kbps)], 0.002);
    }
}

#[test]
fn a_shared_link_is_a_processor_sharing_queue() {
    // Poisson arrivals at load ρ take 1 / (1 − ρ) times as long as on an idle link.
    let flags = "catalogue.titles=1000000 demand.zipf=0 catalogue.segments=1 demand.viewers=400 demand.arrivals=poisson \
                 demand.interval=6400 run.duration=400000";
    assert_figures(
        &rows(ONE_LINK, flags)[0],
        &[("access_ns_per_bit", 250.0 / (1.0 - 0.5)), ("links/0/percent", 50.0)],
        0.04,
    );
}

#[test]
fn viewers_who_miss_together_share_one_fill() {
    let flags = "demand.viewers=10 demand.interval=1 run.duration=1 catalogue.segments=1";
    assert_figures(
        &rows(ONE_LINK, flags)[0],
        &[("viewings", 10.0), ("origin_byte_percent", 10.0), ("hit_percent", 0.0)],
        1e-6,
    );
}

#[test]
fn a_fill_that_outlives_its_viewer_is_the_origins() {
    // The viewer takes 0.8 Mbit/s for the 10 s until the premiere, and the cache fetches all 32 Mbit.
    let flags = "run.policies=lru cache.omega=1 links.rate=1G access.rate=800k catalogue.titles=2 demand.interval=0.1 \
                 demand.premiere_at=10 demand.premiere_share=1 demand.premiere_spread=0 run.duration=10";
    assert_figures(&rows(ONE_LINK, flags)[0], &[("origin_kbps", 3200.0), ("origin_traffic_percent", 400.0)], 0.011);
}

#[test]
fn the_first_use_of_a_planners_prefetch_is_no_hit() {
    // The first viewing is not kept, as nothing is planned yet. The second gets what the plan fetched.
    let flags = "run.policies=ripple-finder cache.omega=1 plan.strict=true plan.prefetch=1M plan.round=100 \
                 plan.half_life=1h run.duration=4000";
    let expected = [("hit_percent", 50.0), ("nodes/0/hit_percent", 50.0), ("origin_byte_percent", 50.0)];
    assert_figures(&rows(ONE_LINK, flags)[0], &expected, 1e-6);
}

#[test]
fn fetching_ahead_for_a_lone_viewer_saves_the_origin_nothing() {
    let flags = "run.policies=steady cache.omega=1 catalogue.segments=50 catalogue.bitrates=[1M,2M] run.duration=1000";
    let row = &rows(ONE_LINK, flags)[0];
    assert_figures(row, &[("hit_percent", 0.0), ("nodes/0/hit_percent", 0.0), ("origin_byte_percent", 100.0)], 0.03);
}

/// Che, Tung and Wang (IEEE JSAC 2002): an object stays for the time in which the cache's worth of others is asked for.
fn che(objects: u32, shape: f64, capacity: f64) -> f64 {
    let weights: Vec<_> = (1..=objects).map(|rank| f64::from(rank).powf(-shape)).collect();
    let presence = |time: f64| weights.iter().map(move |weight| (weight, 1.0 - (-weight * time).exp()));
    let bisect = |(low, high): (f64, f64), _| {
        let middle = (low + high) / 2.0;
        if presence(middle).map(|(_, present)| present).sum::<f64>() < capacity {
            (middle, high)
        } else {
            (low, middle)
        }
    };
    let (time, _) = (0..100).fold((0.0, 1e9), bisect);
    100.0 * presence(time).map(|(weight, present)| weight * present).sum::<f64>() / weights.iter().sum::<f64>()
}

#[test]
fn lru_hits_as_ches_approximation_says() {
    let flags = "run.policies=lru catalogue.titles=500 catalogue.segments=1 links.rate=10G demand.viewers=50 \
                 demand.arrivals=poisson demand.interval=50 run.warm_up=2000 run.duration=20000 \
                 demand.zipf=0.6,1.2 cache.omega=0.05,0.4";
    for row in rows(ONE_LINK, flags) {
        let set = |key: &str| row["set"][key].as_f64().unwrap();
        let (expected, measured) =
            (che(500, set("demand.zipf"), 500.0 * set("cache.omega")), row["hit_percent"].as_f64().unwrap());
        assert!((measured - expected).abs() < 0.8, "{}: {measured} against {expected}", row["set"]);
    }
}

#[test]
fn a_copy_comes_one_hop_nearer_with_each_viewing() {
    let flags = "topology.routers=3 cache.capacity=1G run.policies=[lcd,mcd,edge-only] run.duration=5000";
    let by_router = |row: &Value, field: &str| {
        row["nodes"].as_array().unwrap().iter().map(|node| node[field].as_f64().unwrap()).collect::<Vec<_>>()
    };
    let [lcd, mcd, edge_only] = &rows(ONE_LINK, flags)[..] else { panic!() };
    assert_eq!(
        (by_router(lcd, "requests"), by_router(mcd, "requests")),
        (vec![10.0, 15.0, 25.0], vec![10.0, 15.0, 25.0])
    );
    assert_eq!((by_router(lcd, "held_bytes"), by_router(mcd, "held_bytes")), (vec![20e6; 3], vec![0.0, 0.0, 20e6]));
    assert_eq!(by_router(edge_only, "hit_percent"), [0.0, 0.0, 80.0]);
}

#[test]
fn a_transcoder_serves_a_low_bitrate_from_the_top_one_and_pays_for_fetching_it() {
    let row = &rows(ONE_LINK, "run.policies=transcode cache.omega=1 catalogue.bitrates=[1M,8M] run.duration=2000")[0];
    let expected = [
        ("hit_percent", 50.0),
        ("origin_byte_percent", 100.0 * (1.0 + 8.0) / 2.0),
        ("nodes/0/bitrates/0/held_bytes", 0.0),
        ("nodes/0/bitrates/1/held_bytes", 20e6),
        ("origin_kbps", 90.0),
    ];
    assert_figures(row, &expected, 1e-6);
}

#[test]
fn a_failed_cache_comes_back_empty_and_a_cut_link_is_routed_around() {
    let warm = "run.policies=lru cache.omega=1 run.warm_up=1000 run.duration=4000";
    let failed = rows(ONE_LINK, &format!("{warm} event.1.at=0 event.1.fail=r1 event.1.for=2000"));
    assert_figures(&failed[0], &[("hit_percent", 25.0)], 1e-6);

    let tree = "topology.paths=[origin>a>edge,origin>b>c>edge] topology.edges=edge run.duration=4000";
    let cut = rows(ONE_LINK, &format!("{tree} event.1.at=1000 event.1.cut=[a,edge] event.1.for=1000"));
    assert_figures(&cut[0], &[("nodes/0/requests", 15.0), ("nodes/2/requests", 5.0), ("startup_s", 8.0)], 1e-6);
    let slowed = rows(ONE_LINK, "event.1.at=0 event.1.link=[origin,r1] event.1.rate=2M");
    assert_figures(&slowed[0], &[("startup_s", 16.0)], 1e-6);
}

#[test]
fn every_rule_plays_real_content_through_failures() {
    let events = "[[event]]\nat = 20\nfail = 'r1'\nfor = 7\n[[event]]\nat = 40\ncut = 'r1 r2'\nfor = 9\n[[event]]\nat = 60\nfail = 'r3'";
    let flags = format!(
        "catalogue.dir={}/../media-fixtures topology.routers=3 topology.fanout=2 topology.siblings=true links.rate=1M demand.interval=30 \
         demand.seek_every=20 run.duration=120 run.runs=2 run.policies=[lru,mcd,transcode] players.abr=[festive,bola,squad,vlc,bba,mpc,dynamic]",
        env!("CARGO_MANIFEST_DIR")
    );
    let rows = rows(events, &flags);
    assert!(rows.iter().all(|row| row["viewings"] == rows[0]["viewings"]
        && row["failed_viewings"] == 0
        && row["hit_percent"].as_f64() > Some(0.0)));
}

#[test]
fn the_seed_decides_everything_and_pairs_the_runs() {
    let flags = "run.warm_up=5m run.duration=10m run.runs=4 run.policies=[lru,probcache,tinylfu]";
    let output = simulate("ripple-16", flags, 1);
    assert_eq!(output, simulate("ripple-16", flags, 3));
    let (all, figure) =
        (rows("ripple-16", flags), |row: &Value, pointer: &str| row.pointer(pointer).unwrap().as_f64().unwrap());
    assert_ne!(all[0]["qoe"], rows("ripple-16", &format!("{flags} run.seed=9"))[0]["qoe"]);
    assert_figures(
        &all[1],
        &[("versus/difference/qoe", figure(&all[1], "/qoe") - figure(&all[0], "/qoe")), ("versus/pairs", 4.0)],
        1e-5,
    );
    assert_eq!(all[0]["viewings"], all[2]["viewings"]);
}

#[test]
fn preloaded_operators_fetch_from_each_other_only_if_they_cooperate() {
    // Each operator has room for one of the three titles, which are equally popular.
    let flags = "catalogue.titles=3 catalogue.segments=10 catalogue.scales=1 cache.capacity=31.25MB demand.zipf=0 plan.peer_rate=1G \
                 players.abr=fixed:level=4 players.prebuffer=20s links.rate=1M run.runs=1 run.policies=[ic,lcc]";
    let rows = rows("layered-3", flags);
    assert_figures(
        &rows[1],
        &[("hit_percent", 100.0), ("smooth_percent", 100.0), ("level_percent/4", 100.0), ("origin_kbps", 0.0)],
        0.0,
    );
    assert!(
        rows[0]["smooth_percent"].as_f64() < Some(50.0)
            && rows[0]["links"].as_array().unwrap().iter().all(|link| link["from"] == "origin")
    );
}

#[test]
fn a_controller_has_one_title_cross_the_origins_link_once() {
    let text = "topology.paths = ['origin s c1 a', 's c2 b']\ncache.at = ['c1', 'c2']\ncache.omega = 4\n\
                [catalogue]\ntitles = 1\nsegments = 100\nsegment_duration = '2s'\nbitrates = '1M'\n\
                [demand]\nviewers = 2\narrivals = 'regular'\ninterval = '1h'\n\
                [players]\nabr = 'fixed:buffer=6s'\n[run]\nengine = 'sim'\nruns = 1\nduration = '1h'";
    // The titles' worth that came from the origin, and that went from one cache to the other or to its viewers.
    let titles = |flags: &str| {
        let row = &rows(text, flags)[0];
        let links = row["links"].as_array().unwrap().iter();
        let carried = |wanted: fn(&&Value) -> bool| {
            links.clone().filter(wanted).map(|link| link["kbps"].as_f64().unwrap()).sum::<f64>()
        };
        let both =
            [carried(|link| link["from"] == "origin"), carried(|link| link["to"] == "s" && link["from"] != "origin")];
        both.map(|kbps| (kbps * 3600.0 / 200_000.0 * 10.0).round() / 10.0)
    };
    assert_eq!(titles("run.policies=lru"), [2.0, 0.0]);
    assert_figures(
        &rows(text, "run.policies=sabr-global-fr")[0],
        &[("origin_byte_percent", 50.0), ("hit_percent", 50.0)],
        0.02,
    );
    assert_eq!(titles("run.policies=sabr-global-fr"), [1.0, 1.0]);
    assert_eq!(titles("run.policies=sabr-global-nr"), [1.0, 1.0]);
    assert_eq!(titles("run.policies=sabr-local assist.caches=c1 assist.groups=a"), [2.0, 0.0]);
    assert_eq!(titles("run.policies=sabr-local assist.for=100s"), [1.5, 0.5]);
    assert_eq!(titles("run.policies=sabr-global-nr cache.eviction=ttl cache.ttl=5s"), [2.0, 0.0]);
}

#[test]
fn steady_switches_less_than_lfu_by_pacing_or_by_cmsd() {
    let figures = |flags: &str| {
        let row = &rows("ripple-16", &format!("run.runs=2 players.abr=bola run.duration=15m {flags}"))[0];
        ["switches", "qoe"].map(|name| row[name].as_f64().unwrap())
    };
    let [switches, qoe] = figures("run.policies=lfu");
    for flags in ["", "cache.without=pacing players.cmsd=true"] {
        let steady = figures(&format!("run.policies=steady {flags}"));
        assert!(steady[0] < 0.7 * switches && steady[1] > qoe, "{flags}: {steady:?} against {switches} and {qoe}");
    }
    assert!(figures("run.policies=steady cache.without=pacing")[0] > 0.8 * switches);
}

/// `mcd` as a user might write it. It would also hand a copy down to a viewer, if it were asked.
struct MoveDown(Lru);

impl Policy for MoveDown {
    fn on_request(&mut self, id: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {
        self.0.touch(id);
    }

    fn offer(&mut self, object: &Object, context: &mut Context<'_>) -> Admission {
        let is_first_below = context.path.is_none_or(|path| path.above.caches == 0);
        if is_first_below { self.0.offer(object, context) } else { Admission::Decline }
    }

    fn hands_down(&self, _: Path) -> bool {
        true
    }

    fn evict(&mut self) -> Option<ObjectId> {
        self.0.evict()
    }

    fn remove(&mut self, id: ObjectId) {
        self.0.remove(id);
    }

    fn used(&self) -> ByteSize {
        self.0.used()
    }
}

#[test]
fn an_added_policy_moves_copies_down_as_mcd_does() {
    PolicyKind::add("move-down", |settings| Box::new(MoveDown(Lru::new(settings.capacity)))).unwrap();
    let rows = rows("ripple-16", "run.policies=[move-down,mcd,lcd] run.runs=1 run.warm_up=0 run.duration=10m");
    let [added, mcd, lcd] = [0, 1, 2].map(|row| rows[row]["origin_kbps"].as_f64().unwrap());
    assert!(added == mcd && added != lcd, "{added} {mcd} {lcd}");
}
