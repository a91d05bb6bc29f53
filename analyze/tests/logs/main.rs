//! Whole analyses of logs in temporary files.

mod formats;
mod policies;
mod semantics;

use std::fs;

use riffle_analyze::{Error, Options, Summary, analyze};

fn options(policies: &str, capacities: &str) -> Options {
    let mut options = Options::default();
    options.policies = policies.split(',').map(|policy| policy.parse().unwrap()).collect();
    options.capacities = capacities.split(',').map(|capacity| capacity.parse().unwrap()).collect();
    options
}

fn try_analyze(logs: &[impl AsRef<[u8]>], options: &Options) -> Result<Summary, Error> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..logs.len()).map(|place| folder.path().join(format!("{place}.log"))).collect();
    paths.iter().zip(logs).for_each(|(path, log)| fs::write(path, log).unwrap());
    analyze(&paths, options, drop)
}

/// The requests, the hits and the origin's bytes of the first row.
fn figures(summary: &Summary) -> (u64, u64, u64) {
    let row = &summary.results[0];
    (row.requests, row.hits, row.origin_bytes)
}
