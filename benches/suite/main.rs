//! Benchmarks, for Linux with two cores or more. Run them with `scripts/bench`.

mod analyze;
mod contenders;
mod controller;
mod deployed;
mod engines;
mod forecast;
mod live;
mod load;
mod scaling;
mod serving;
mod sim;
mod soak;
#[path = "../../tests/support/mod.rs"]
mod support;
mod swarm;
mod system;

use std::process::ExitCode;

/// Prints its figures, and tells whether its target was met.
type Benchmark = fn() -> bool;

const BENCHMARKS: [(&str, Benchmark); 16] = [
    ("deployed", deployed::run),
    ("hits", serving::hits),
    ("tls", serving::tls),
    ("misses", serving::misses),
    ("disk", serving::disk),
    ("live", live::run),
    ("objects", scaling::objects),
    ("idle", scaling::idle),
    ("threads", scaling::threads),
    ("soak", soak::run),
    ("swarm", swarm::run),
    ("sim", sim::run),
    ("analyze", analyze::run),
    ("controller", controller::run),
    ("forecast", forecast::run),
    ("engines", engines::run),
];

fn main() -> ExitCode {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [flag, address, size] = &wanted[..]
        && flag == contenders::bare::FLAG
    {
        contenders::bare::serve(address.parse().unwrap(), size.parse().unwrap());
    }
    if let Some(unknown) = wanted.iter().find(|name| BENCHMARKS.iter().all(|(known, _)| known != name)) {
        eprintln!("unknown benchmark {unknown:?}; choose from {}", BENCHMARKS.map(|(name, _)| name).join(", "));
        return ExitCode::from(2);
    }
    riffle_net::server::raise_file_limit();
    let mut all_met = true;
    for (name, run) in
        BENCHMARKS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|own| own == name))
    {
        println!("\n## {name}\n");
        let met = run();
        println!("\n{name}: target {}", if met { "met" } else { "MISSED" });
        all_met &= met;
    }
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
