use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use riffle_dash::ByteSize;

use super::*;

fn read(text: &str, flags: &[&str]) -> Result<Scenario, ScenarioError> {
    let source = Source::built_in().find(|source| source.name == text).unwrap_or(Source::new("s.toml", text));
    Scenario::read(&source, &flags.iter().map(|flag| flag.parse().unwrap()).collect::<Vec<_>>())
}

fn hops_of_viewers(network: &Network) -> Vec<usize> {
    let routes = network.routes(|_| false);
    network.homes.iter().map(|home| 1 + routes.climb(0, *home).count()).collect()
}

#[test]
fn the_built_in_scenarios_have_the_papers_numbers() {
    // Routers, origins, edges, titles, and ω as a percentage.
    let papers = [
        ("ripple-16", [16, 1, 8, 25, 20]),
        ("ripple-42", [42, 3, 21, 500, 5]),
        ("streamcache-20", [20, 1, 12, 100, 5]),
        ("dacplace-20", [20, 1, 12, 20, 15]),
        ("predictive-16", [16, 1, 8, 200, 10]),
        ("transcode-16", [16, 1, 8, 250, 2]),
        ("layered-3", [3, 1, 3, 10_000, 30]),
        ("sabr-4", [11, 1, 4, 50, 70]),
        ("edge", [1, 1, 1, 400, 2]),
        ("isp", [5, 1, 4, 600, 5]),
    ];
    for (name, expected) in papers {
        let Scenario { network, catalogue, .. } = read(name, &[]).unwrap();
        let room: f64 = network.nodes.iter().map(|node| node.capacity.0 as f64).sum();
        let edges = network.nodes.iter().filter(|node| node.viewers > 0).count();
        let omega = (100.0 * room / catalogue.bytes()).round() as usize;
        assert_eq!(
            [network.routers().len(), network.origins, edges, catalogue.len() as usize, omega],
            expected,
            "{name}"
        );
    }
    for (name, range) in [("ripple-16", (4, 7)), ("transcode-16", (3, 6))] {
        let hops = hops_of_viewers(&read(name, &[]).unwrap().network);
        assert_eq!((hops.len(), hops.iter().min(), hops.iter().max()), (32, Some(&range.0), Some(&range.1)), "{name}");
    }
}

#[test]
fn keys_for_sockets_yield_to_flags_and_leave_the_simulator_alone() {
    let titles = |flags: &[&str]| read("layered-3", flags).unwrap().catalogue.len();
    assert_eq!(
        [titles(&[]), titles(&["run.engine=sockets"]), titles(&["run.engine=netns", "catalogue.titles=7"])],
        [10_000, 40, 7]
    );
    assert!(
        read("[on_sockets]\ncache.omga = 1", &[]).err().unwrap().to_string().contains("line 2: unknown key cache.omga")
    );
}

#[test]
fn epsilon_divides_the_room_and_edge_strategies_get_all_of_it() {
    let text = "topology.routers = 3\ntopology.fanout = 2\ncache.capacity = 900\ncache.epsilon = 4";
    let rooms = |text: &str, policy: &str| {
        let scenario = read(text, &[&format!("run.policies={policy}")]).unwrap();
        let assignments = scenario.caches.assign(scenario.run.strategies[0], &scenario.network);
        assignments.iter().map(Assignment::room).collect::<Vec<_>>()
    };
    assert_eq!(rooms(text, "lru"), [0, 300, 1200, 1200].map(ByteSize));
    assert_eq!(rooms(text, "edge-only"), [0, 0, 1350, 1350].map(ByteSize));
    assert_eq!(rooms(text, "transcode"), rooms(text, "edge-only"));
    assert_eq!(
        rooms(&format!("{text}\n[[node]]\nname = 'R2'\ncapacity = '1KiB'"), "lru"),
        [0, 300, 1024, 1200].map(ByteSize)
    );
}

#[test]
fn routes_take_sibling_links_only_around_a_cut_and_never_pass_an_origin() {
    let network = read("topology = { routers = 3, fanout = 2, siblings = true, origins = 2 }", &[]).unwrap().network;
    let route = |cut: &[usize]| {
        let routes = network.routes(|link| cut.contains(&link));
        routes.climb(1, 4).map(|hop| &*network.nodes[hop.from].name).collect::<Vec<_>>().join(" ")
    };
    assert_eq!([route(&[]), route(&[3]), route(&[1])], ["r1 origin2", "r2 r1 origin2", "r1 origin2"]);
}

#[test]
fn demand_follows_its_distributions() {
    let text =
        "catalogue.titles = 10\nrun.duration = '10h'\ndemand = { viewers = 20, interval = 100, keep_watching = 0.9 }";
    let Scenario { demand, catalogue, .. } = read(text, &[]).unwrap();
    let visits = demand.visits(&catalogue, 20, 1);
    let share = |holds: Holds<'_>| {
        let pairs = || visits.iter().flat_map(|own| own.windows(2));
        pairs().filter(|pair| holds(pair)).count() as f64 / pairs().count() as f64
    };
    let stops_by = |visit: &Visit, seconds| demand.behaviour(visit).stop_at.is_some_and(|at| at.as_secs() <= seconds);
    type Holds<'a> = &'a dyn Fn(&[Visit]) -> bool;
    let cases: [(f64, Holds<'_>); 5] = [
        (0.341, &|pair| pair[0].title == 0),
        (0.034, &|pair| pair[0].title == 9),
        ((-1f64).exp(), &|pair| (pair[1].at - pair[0].at).as_secs() >= 100),
        (0.1, &|pair| stops_by(&pair[0], 4)),
        (1.0 - 0.9f64.powi(10), &|pair| stops_by(&pair[0], 40)),
    ];
    for (expected, holds) in cases {
        assert!((share(holds) - expected).abs() < 0.015, "{} against {expected}", share(holds));
    }
    assert_ne!(visits, demand.visits(&catalogue, 20, 2));
}

#[test]
fn back_to_back_viewings_follow_each_other_and_some_stop_early() {
    let Scenario { demand, catalogue, .. } = read("sabr-4", &["run.engine=sim", "demand.complete=0.6"]).unwrap();
    let visits = demand.visits(&catalogue, 200, 1);
    let gaps: Vec<_> =
        visits.iter().flat_map(|own| own.windows(2)).map(|pair| (pair[1].at - pair[0].at).as_secs()).collect();
    let (whole, cut): (Vec<u64>, Vec<u64>) = gaps.iter().partition(|gap| **gap == 300);
    assert!((whole.len() as f64 / gaps.len() as f64 - 0.6).abs() < 0.03);
    assert!(
        (140..160).contains(&(cut.iter().sum::<u64>() / cut.len() as u64))
            && cut.iter().all(|gap| (15..300).contains(gap))
    );
}

#[test]
fn a_shift_gives_the_top_rank_to_another_title_and_moves_no_arrival() {
    let visits = |flags: &[&str]| {
        let Scenario { demand, catalogue, .. } =
            read("demand = { zipf = 10, interval = 100 }\nrun.duration = '1h'", flags).unwrap();
        demand.visits(&catalogue, 1, 1).remove(0)
    };
    let (steady, shifting) = (visits(&[]), visits(&["demand.shift_every=30m", "demand.shift_share=1"]));
    for (steady, shifted) in steady.iter().zip(&shifting).filter(|(visit, _)| visit.at.as_secs() < 3600) {
        assert_eq!((shifted.at, shifted.title == steady.title), (steady.at, steady.at.as_secs() < 1800));
    }
}

#[test]
fn a_premiere_is_unseen_before_its_time_then_draws_its_share_and_keeps_the_top_rank() {
    let text = "catalogue.titles = 10\nrun = { warm_up = 1000, duration = 4000 }
        [demand]\ninterval = 300\nshift_every = 200\nshift_share = 1
        premiere_at = 1000\npremiere_share = 0.7\npremiere_spread = 10";
    let Scenario { demand, catalogue, .. } = read(text, &[]).unwrap();
    let visits = demand.visits(&catalogue, 2000, 1);
    let due_in = |seconds: std::ops::Range<u64>| {
        let due = visits.iter().flatten().filter(move |visit| seconds.contains(&visit.at.as_secs()));
        due.fold((0.0f64, 0.0), |(new, all), visit| (new + f64::from(visit.title == 0), all + 1.0))
    };
    assert_eq!(due_in(0..2000).0, 0.0);
    assert!((due_in(2000..2010).0 / 2000.0 - 0.71).abs() < 0.03);
    let (new, all) = due_in(2010..5000);
    assert!((new / all - 0.341).abs() < 0.015);
    for pair in visits.iter().flat_map(|own| own.windows(2)) {
        assert!(pair[0].at <= pair[1].at);
        assert!(pair[0].until == pair[1].until || (pair[0].until, pair[1].title) == (Some(pair[1].at), 0));
    }
}

#[test]
fn varying_last_miles_have_the_statistics_that_their_keys_give() {
    let lines = |flags: &[&str]| -> Vec<Vec<f64>> {
        let traces = read("access = { pattern = 'mobile', rate = '10M' }", flags).unwrap().access.traces;
        traces.iter().map(|trace| (0..600).map(|second| trace.rate_at(second.into()).0 / 1e7).collect()).collect()
    };
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let near = |value: f64, expected: f64| assert!((value / expected - 1.0).abs() < 0.1, "{value} is not {expected}");

    let still = lines(&["access.spread=9", "access.variation=0", "access.fade_share=0"]);
    near(mean(&still[0]), 1.0 / 3.0);
    near(mean(&still[31]), 3.0);

    let rates = lines(&["access.spread=1", "access.variation=0.5", "access.memory=4s", "access.fade_share=0"]).concat();
    near(mean(&rates), 1.0);
    let logs: Vec<_> = rates.iter().map(|rate| rate.ln() + 0.125).collect();
    let covariance = |lag| mean(&logs.iter().zip(&logs[lag..]).map(|(a, b)| a * b).collect::<Vec<_>>());
    near(covariance(0), 0.25);
    near(covariance(4), 0.25 / std::f64::consts::E);

    let fading = ["access.variation=0", "access.fade_share=0.2", "access.fade_for=5s", "access.fade_to=0"];
    let rates = lines(&fading).concat();
    let faded = rates.iter().filter(|rate| **rate == 0.0).count() as f64;
    near(faded / rates.len() as f64, 0.2);
    near(faded / rates.windows(2).filter(|pair| pair[0] > 0.0 && pair[1] == 0.0).count() as f64, 5.0);

    assert!(lines(&[]) == lines(&["run.seed=2"]) && lines(&[]) != lines(&["access.seed=2"]));
}

#[test]
fn a_mistake_is_reported_with_its_place() {
    let cases: &[(&str, &[&str], &str)] = &[
        ("[cache]\n\nomgea = 0.2", &[], "s.toml: line 3: unknown key cache.omgea; the nearest is cache.omega"),
        ("[cache]\nzipf = 1", &[], "line 2: unknown key cache.zipf; the nearest is demand.zipf"),
        ("[[events]]\nat = 1", &[], "line 2: unknown key events.at; the nearest is event.at"),
        ("", &["demand.zpif=1"], "--set demand.zpif: unknown key demand.zpif; the nearest is demand.zipf"),
        ("\nlinks.rate = 20M", &[], "line 2: string values must be quoted"),
        ("links.rate = 20", &[], "line 1: links.rate: it must be from 1k to 1000G"),
        ("cache.omega = 0.1\ncache.capacity = '1G'", &[], "line 2: cache.capacity: give either this or omega"),
        ("cache.omega = [1, 2]", &[], "give one value, not a list"),
        ("cache.omega = 1\ncache.Omega = 2", &[], "cache.omega is given twice"),
        ("run.policies = ['lur']", &[], "the nearest is lru"),
        ("players.abr = 'festiv'", &[], "line 1: players.abr: unknown ABR rule"),
        ("version = 2", &[], "this release reads version 1, not 2"),
        ("topology.shape = 'ring'", &[], "\"ring\" is not one of chain, tree"),
        ("topology = { shape = 'chain', fanout = 2 }", &[], "topology.fanout has no effect"),
        ("topology.routers = 65", &[], "over the limit of 64 hops"),
        ("topology.paths = ['origin a', 'b c']", &[], "no route leads from origin to b"),
        ("topology.paths = ['a b']", &[], "nodes named origin"),
        ("topology.paths = ['origin <b']", &[], "is not a name"),
        ("[[node]]\nname = 'r7'", &[], "line 2: node.1.name: there is no node \"r7\"; the nearest is r1"),
        ("[[event]]\nat = 1\nfail = 'origin'", &[], "is an origin, not a router"),
        ("[[event]]\nfail = 'r1'", &[], "line 2: event.1.at: this key is needed"),
        ("event = [{ at = 1, fail = 'r1' }, { at = 9, fail = 'r1' }]", &[], "still going on"),
        ("links.forwarding = 'store-and-forward'", &[], "needs --engine sim"),
        ("demand = { viewers = 100000, interval = 1 }", &[], "over the limit of 5000000"),
        ("demand.premiere_share = 0.5", &[], "demand.premiere_share has no effect"),
        ("demand.premiere_at = '11m'", &[], "demand.premiere_at: it must be from 0ns to 600s"),
        (
            "demand.premiere_at = 1\ncatalogue.titles = 1",
            &[],
            "line 1: demand.premiere_at: the catalogue needs another",
        ),
        ("access.spread = 2", &[], "access.spread has no effect"),
        ("edge", &["access.fade_for=1s"], "access.fade_for: it must be from 5s to 600s"),
        ("catalogue.dir = 'nowhere'", &[], "catalogue.dir: nowhere: No such file"),
        ("ripple-16", &["topology.routers=4"], "--set topology.routers: topology.routers has no effect"),
    ];
    for (text, flags, expected) in cases {
        let error = read(text, flags).err().map(|error| error.to_string()).unwrap_or_default();
        assert!(error.contains(expected), "{text}: {error}");
    }
}

#[test]
fn a_flag_wins_over_what_it_excludes() {
    let scenario = read("ripple-16", &["Cache.Capacity=1MiB", "topology.shape=chain", "topology.routers=2"]).unwrap();
    assert_eq!(
        (scenario.network.nodes[2].capacity, hops_of_viewers(&scenario.network)),
        (ByteSize::mib(1), vec![3; 32])
    );
}

#[test]
fn the_manual_has_every_key() {
    let manual = include_str!("../../../docs/scenarios.md");
    assert_eq!(keys::KEYS.iter().filter(|key| !manual.contains(&format!("`{key}`"))).collect::<Vec<_>>(), [""; 0]);
}

fn any_settings() -> impl prop::strategy::Strategy<Value = Vec<(&'static str, &'static str)>> {
    let values = "0 1 2 7 -1 0.5 1e300 nan 18446744073709551615 1ms 5s 1M tree barabasi-albert B mobile r1 [] [1,2] [r1,r2] [origin,r1] true";
    let keys: Vec<_> = keys::KEYS.iter().map(String::as_str).collect();
    prop::collection::vec(
        (prop::sample::select(keys), prop::sample::select(values.split(' ').collect::<Vec<_>>())),
        0..4,
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1500, ..Default::default() })]

    #[test]
    fn whatever_is_set_is_refused_or_runs(settings in any_settings()) {
        let listed = |key: &str| ["node", "link", "event"].iter().fold(key.to_owned(), |key, list| key.replace(&format!("{list}."), &format!("{list}.1.")));
        let flags: Vec<_> = settings.iter().map(|(key, value)| format!("{}={value}", listed(key))).collect();
        let text = "topology.routers = 2\ncatalogue.segments = 3\nrun.duration = 20\n[[event]]\nat = 5\nfail = 'r1'\nfor = 3";
        if let Ok(scenario) = read(text, &flags.iter().map(String::as_str).collect::<Vec<_>>()) {
            let strategy = scenario.run.strategies[0];
            let trial = crate::trial::Trial::new(scenario.into(), strategy, 0, 1);
            if trial.viewers.iter().map(|viewer| viewer.visits.len()).sum::<usize>() < 200 {
                prop_assert_eq!(crate::sim::run(&trial, &Default::default()).unwrap().outcome.means.failed_viewings, 0);
            }
        }
    }

    #[test]
    fn a_damaged_file_does_not_panic(from in 0..700usize, length in 0..20usize, with in "[]\\[\"=.a0 \n{},é-]{0,3}") {
        let mut text = Source::open("demo").unwrap().text;
        text.replace_range(from..from + length, &with);
        if let Err(error) = read(&text, &[]) {
            prop_assert!(error.to_string().starts_with("s.toml: "));
        }
    }
}
