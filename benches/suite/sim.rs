//! What a segment request costs the simulator, and how that grows with the scenario. What a run of `isp` costs.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use riffle_lab::{Options, Source, Study};
use rustix::time::{ClockId, clock_gettime};

use crate::system::ended_children_cpu_seconds;

const TARGET_PER_SECOND: f64 = 500_000.0;
const MAX_GROWTH: f64 = 3.0;
const MIN_ISP_SPEED_UP: f64 = 4.0;
const ROUNDS: usize = 5;
/// Without a warm-up, every request is measured too.
const COMMON: &str = "run.engine=sim run.warm_up=0 run.runs=2";
const TENFOLD: &str =
    "topology.shape=tree topology.routers=160 demand.viewers=320 catalogue.titles=250 run.duration=2h";

pub(crate) fn run() -> bool {
    requests() & isp()
}

/// With `RIFFLE_RELEASED`, the binary that it names runs the same scenario. That needs last miles which both know: the
/// corpus's 4G traces, or else a rate that swings.
fn isp() -> bool {
    let (own, released) = (OsStr::new(env!("CARGO_BIN_EXE_riffle")), std::env::var_os("RIFFLE_RELEASED"));
    let last_miles = match std::env::var("RIFFLE_CORPUS") {
        Ok(corpus) if !corpus.is_empty() => format!("access.trace={corpus}/traces/sabre-4g"),
        _ => "access.pattern=C".to_owned(),
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, Source::open("isp").unwrap().text).unwrap();
    println!("\n| Policy | isp (CPU s) | With common last miles | Released | Times as fast |\n|---|---|---|---|---|");
    let mut met = true;
    for policy in ["lru", "lfu", "steady"] {
        print!("| {policy} | {:.1} |", cpu_seconds_of(own, file.path(), &["--policy", policy]));
        let Some(released) = &released else {
            println!(" | RIFFLE_RELEASED is not set | |");
            continue;
        };
        let flags = ["--policy", policy, "--set", &last_miles];
        let [now, then] = [own, released].map(|program| cpu_seconds_of(program, file.path(), &flags));
        println!(" {now:.1} | {then:.1} | {:.1} |", then / now);
        met &= then / now >= MIN_ISP_SPEED_UP;
    }
    met
}

fn cpu_seconds_of(program: &OsStr, scenario: &Path, flags: &[&str]) -> f64 {
    let before = ended_children_cpu_seconds();
    let output = Command::new(program).arg("lab").arg(scenario).args(flags).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {}: {error}", program.display()));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    ended_children_cpu_seconds() - before
}

fn requests() -> bool {
    let sizes = [
        ("ripple-16", "run.duration=20h".to_owned()),
        ("ten times, links of 200M", format!("{TENFOLD} links.rate=200M")),
        ("ten times, links of 20M (overloaded)", TENFOLD.to_owned()),
    ];
    println!("| Scenario | Policy | Requests per CPU second | Cost against ripple-16 |\n|---|---|---|---|");
    let mut met = true;
    for policy in ["lru", "lfu"] {
        let mut rates = [const { Vec::new() }; 3];
        for (place, (_, settings)) in (0..ROUNDS).flat_map(|_| sizes.iter().enumerate()) {
            rates[place].push(requests_per_cpu_second(&format!("{COMMON} {settings} run.policies={policy}")));
        }
        rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
        let small = rates[0][ROUNDS / 2];
        for ((name, _), rates) in sizes.iter().zip(&rates) {
            let (median, growth) = (rates[ROUNDS / 2], small / rates[ROUNDS / 2]);
            println!("| {name} | {policy} | {median:.0} ({:.0} to {:.0}) | {growth:.2} |", rates[0], rates[ROUNDS - 1]);
            met &= growth <= MAX_GROWTH;
        }
        met &= small >= TARGET_PER_SECOND;
    }
    met
}

fn requests_per_cpu_second(settings: &str) -> f64 {
    let cpu_seconds = || std::time::Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap().as_secs_f64();
    let (settings, mut options) =
        (settings.split(' ').map(|one| one.parse().unwrap()).collect::<Vec<_>>(), Options::default());
    options.threads = Some(1);
    let before = cpu_seconds();
    let study = Study::new(Source::open("ripple-16").unwrap(), &settings, options).unwrap();
    let json = study.run(&Default::default(), drop).unwrap().to_json();
    let spent = cpu_seconds() - before;
    serde_json::from_str::<serde_json::Value>(&json).unwrap()["results"][0]["requests"].as_f64().unwrap() / spent
}
