//! The size of store in which a rival holds a router's room of media.
//!
//! A rival charges each object for its header too, and nginx for whole blocks. What that comes to depends on the sizes
//! of the objects that it keeps. Both rivals evict by LRU, so a simulation of the same run under `lru` tells those.

use riffle_dash::ByteSize;
use tokio_util::sync::CancellationToken;

use crate::scenario::{Catalogue, Strategy};
use crate::sim;
use crate::trial::Trial;

/// If the overheads of all bitrates are within this share of each other, the mix of them does not matter.
const ALIKE: f64 = 0.005;
const SAMPLED_TITLES: u32 = 64;
const SAMPLED_PIECES: usize = 20_000;

/// The store's size for each node. `charge` tells what an object with a body of so many bytes takes of it.
pub(super) fn sizes(trial: &Trial, charge: impl Fn(u64) -> u64, stop: &CancellationToken) -> Vec<ByteSize> {
    let factors = factors(&trial.scenario.catalogue, charge);
    let (least, most) = factors.iter().fold((f64::MAX, 1f64), |(least, most), one| (least.min(*one), most.max(*one)));
    let lru = Strategy::Deployed("lru".parse().expect("the policy is built in"));
    let simulated = if most > least * (1.0 + ALIKE) { sim::run(&trial.under(lru), stop) } else { None };
    let even = vec![1; factors.len()];
    let size = |(node, assignment): (usize, &crate::scenario::Assignment)| {
        let held = simulated.as_ref().map(|finished| &finished.outcome.nodes[node].held_bytes);
        let mix = held.filter(|held| held.iter().any(|bytes| *bytes > 0)).unwrap_or(&even);
        let charged: f64 = mix.iter().zip(&factors).map(|(bytes, factor)| *bytes as f64 * factor).sum();
        ByteSize((assignment.room().0 as f64 * charged / mix.iter().sum::<u64>() as f64).ceil() as u64)
    };
    trial.assignments.iter().enumerate().map(size).collect()
}

/// For each class of bitrate, what is charged for a byte of media.
fn factors(catalogue: &Catalogue, charge: impl Fn(u64) -> u64) -> Vec<f64> {
    let mut sums = vec![(1.0, 1.0); catalogue.classes.len()];
    let titles = 0..catalogue.len().min(SAMPLED_TITLES);
    for piece in titles.flat_map(|title| catalogue.pieces(title).take(SAMPLED_PIECES)) {
        let object = catalogue.object(piece);
        let Some(segment) = object.segment else { continue };
        let (charged, bytes) = &mut sums[catalogue.class_of(segment.bitrate)];
        *charged += charge(object.size.0) as f64;
        *bytes += object.size.0 as f64;
    }
    sums.into_iter().map(|(charged, bytes)| charged / bytes).collect()
}
