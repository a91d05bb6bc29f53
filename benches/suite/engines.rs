//! The lab's engines against each other, on the same seeds.

use std::process::Stdio;

use serde_json::Value;

use crate::support::Process;

/// A scenario that is small enough for every engine. It has no delays, which `netns` cannot make.
const SMALL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/suite/small.toml");

pub(crate) fn run() -> bool {
    let studies = [
        "ripple-16 --policy lru,lfu --abr festive,bola,squad --engine sim,sockets --runs 1".to_owned(),
        format!("{SMALL} --policy lru,lfu --engine sim,sockets,netns --runs 1 --speed 10"),
    ];
    let agrees = |study: &String| {
        println!("\nriffle lab {study}\n");
        engines_agree(study)
    };
    studies.iter().map(agrees).filter(|agrees| !agrees).count() == 0
}

/// Runs `riffle lab` with several engines, prints a row for each, and tells whether each agrees with all the others.
fn engines_agree(arguments: &str) -> bool {
    let output = Process::command(&format!("lab {arguments} --json")).stderr(Stdio::inherit()).output().unwrap();
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    let (rows, figure) =
        (document["results"].as_array().unwrap(), |row: &Value, name: &str| row[name].as_f64().unwrap());
    let name = |row: &Value| ["policy", "abr", "engine"].map(|field| row[field].as_str().unwrap().to_owned());
    let agree = |a: &Value, b: &Value| {
        let within = |name, share: f64| {
            (figure(a, name) - figure(b, name)).abs() <= share * figure(a, name).max(figure(b, name))
        };
        let stalls = (figure(a, "rebuffer_percent") - figure(b, "rebuffer_percent")).abs();
        within("bitrate_kbps", 0.05) && within("switches", 0.1) && stalls <= 0.5
    };
    let mut sorted: Vec<_> = rows.iter().collect();
    sorted.sort_by_key(|row| name(row)[..2].to_vec());
    println!("| Policy | Rule | Engine | Viewings | Bitrate (kbit/s) | Switches | Stalled (%) | Hits (%) | Agrees |");
    println!("|---|---|---|---|---|---|---|---|---|");
    let mut all_agree = output.status.success();
    for row in &sorted {
        let agrees = sorted.iter().filter(|other| name(other)[..2] == name(row)[..2]).all(|other| agree(row, other));
        let [bitrate, switches, stalled, hits] =
            ["bitrate_kbps", "switches", "rebuffer_percent", "hit_percent"].map(|name| figure(row, name));
        let (names, verdict) = (name(row).join(" | "), if agrees { "yes" } else { "no" });
        println!(
            "| {names} | {} | {bitrate:.0} | {switches:.2} | {stalled:.2} | {hits:.1} | {verdict} |",
            row["viewings"]
        );
        all_agree &= agrees;
    }
    all_agree
}
