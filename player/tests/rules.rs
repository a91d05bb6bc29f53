//! Whole viewings in virtual time, against Sabre's results and against what each rule is known to do.

use std::path::{Path, PathBuf};
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_net::trace::Trace;
use riffle_player::abr::RuleSpec;
use riffle_player::event::Event;
use riffle_player::playback::ViewerBehaviour;
use riffle_player::programme::SizeTable;
use riffle_player::replay::replay;

struct Played {
    bitrates: Vec<f64>,
    stalled: Duration,
    abandoned: usize,
}

fn corpus() -> PathBuf {
    std::env::var_os("RIFFLE_CORPUS").expect("RIFFLE_CORPUS names the corpus").into()
}

fn movie(corpus: &Path) -> SizeTable {
    SizeTable::read(&corpus.join("sizes/sabre/bbb.json")).unwrap()
}

fn play(table: &SizeTable, trace: &Trace, rule: &str) -> Played {
    let (mut played, mut since) = (Played { bitrates: Vec::new(), stalled: Duration::ZERO, abandoned: 0 }, None);
    for (time, event) in replay(table, trace, rule.parse::<RuleSpec>().unwrap().build(), ViewerBehaviour::default(), 1)
    {
        match event {
            Event::Segment(segment) => played.bitrates.push(segment.bitrate_kbps),
            Event::Stall { .. } => since = Some(time),
            Event::Play => played.stalled += since.take().map_or(Duration::ZERO, |since| time - since),
            Event::Abandon { .. } => played.abandoned += 1,
            _ => {}
        }
    }
    played
}

fn changes(played: &Played) -> impl Iterator<Item = f64> {
    played.bitrates.windows(2).map(|pair| (pair[1] - pair[0]).abs()).filter(|change| *change > 0.0)
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn bola_agrees_with_every_result_of_sabre() {
    let corpus = corpus();
    let (movie, results) = (movie(&corpus), std::fs::read_to_string(corpus.join("sabre-results.csv")).unwrap());
    assert!(results.lines().count() > 1);
    for line in results.lines().skip(1) {
        let [trace, rule, bitrate, stalled] = line.split(',').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let played = play(&movie, &Trace::read(&corpus.join(trace)).unwrap(), &format!("{rule}:abandon=false"));
        let mean = played.bitrates.iter().sum::<f64>() / played.bitrates.len() as f64;
        // Half of the last digit that the file gives.
        assert!((mean - bitrate.parse::<f64>().unwrap()).abs() < 0.051, "{line}: {mean}");
        assert!(
            (played.stalled.as_secs_f64() - stalled.parse::<f64>().unwrap()).abs() < 0.0075,
            "{line}: {:?}",
            played.stalled
        );
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn bola_gives_the_sums_of_sabres_own_example() {
    let corpus = corpus();
    let (movie, trace) = (movie(&corpus), Trace::read(&corpus.join("traces/sabre-example.json")).unwrap());
    let cases = [
        ("bola-u:finite=false", 569_664.0, 79_436.0),
        ("bola-o:finite=false", 444_385.0, 24_735.0),
        ("bola-u", 581_251.0, 84_540.0),
        ("bola-o", 451_829.0, 25_540.0),
    ];
    for (rule, sum, changed) in cases {
        let played = play(&movie, &trace, &format!("{rule}:abandon=false"));
        assert_eq!((played.bitrates.iter().sum::<f64>(), changes(&played).sum::<f64>()), (sum, changed), "{rule}");
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn on_3g_squad_switches_less_than_vlc_and_abandoning_saves_stalls() {
    let corpus = corpus();
    let movie = movie(&corpus);
    let traces: Vec<_> = ["sabre-3g", "norway-hsdpa"]
        .iter()
        .flat_map(|name| Trace::read_all(&corpus.join("traces").join(name)).unwrap())
        .collect();
    let all = |rule| traces.iter().map(|trace| play(&movie, trace, rule)).collect::<Vec<_>>();
    let switches = |rule| all(rule).iter().map(|played| changes(played).count()).sum::<usize>();
    assert!(switches("squad") < switches("vlc"), "{} {}", switches("squad"), switches("vlc"));
    let stalled = |rule| all(rule).iter().map(|played| played.stalled).sum::<Duration>();
    assert!(all("bola-u").iter().any(|played| played.abandoned > 0));
    assert!(stalled("bola-u") < stalled("bola-u:abandon=false"));
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn every_rule_plays_every_trace_to_the_end() {
    let corpus = corpus();
    let movie = movie(&corpus);
    let folders = corpus.join("traces").read_dir().unwrap().map(|entry| entry.unwrap().path());
    for trace in folders.flat_map(|path| Trace::read_all(&path).unwrap()) {
        for rule in ["festive", "bola", "bola-u", "squad", "vlc", "bba", "mpc:horizon=3", "dynamic", "fixed"] {
            assert_eq!(play(&movie, &trace, rule).bitrates.len(), 199, "{rule}");
        }
    }
}

#[test]
fn on_a_steady_link_rules_settle_on_the_highest_level_that_they_can_hold() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rows = "2,75000,187500,300000,462500,712500,1075000\n".repeat(120);
    std::fs::write(&file, format!("duration_s,300k,750k,1200k,1850k,2850k,4300k\n{rows}")).unwrap();
    let table = SizeTable::read(file.path()).unwrap();
    let links = [(1000, 750.0), (1600, 1200.0), (2400, 1850.0), (3700, 2850.0), (9000, 4300.0)];
    // FESTIVE lets its earlier switches leave a 20 s window before it climbs on.
    for ((rule, settled), (link, level)) in
        [("squad", 29), ("vlc", 29), ("festive", 45)].into_iter().flat_map(|rule| links.map(|link| (rule, link)))
    {
        let played = play(&table, &Trace::constant(Bitrate(link * 1000)), rule);
        assert!(
            played.bitrates[settled..].iter().all(|bitrate| *bitrate == level),
            "{rule} at {link}: {:?}",
            played.bitrates
        );
        assert_eq!(played.stalled, Duration::ZERO, "{rule} at {link}");
    }
}
