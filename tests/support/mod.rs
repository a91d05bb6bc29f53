//! What the end-to-end tests and the benchmarks share: processes, a plain client and an origin that misbehaves.

// Each of them uses only some of it.
#![allow(dead_code, unused_imports)]

mod client;
mod mock;
mod mock_h2;
mod process;

use std::time::{Duration, Instant};

pub(crate) use client::{Connection, Response};
pub(crate) use mock::{Gate, Mock, Reply, Request};
pub(crate) use mock_h2::{Answer, H2Mock};
pub(crate) use process::{Finished, Process, Server, riffle};

/// Nothing that is waited for should take anywhere near this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/media-fixtures");

/// Waits for something that has no event to wait on.
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Bytes that differ for each name and at each offset.
pub(crate) fn content(name: &str, offset: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    riffle_dash::synthetic::Pattern::new(0, name, None).fill(offset, &mut bytes);
    bytes
}

/// Runs `job` for each item, all at once.
pub(crate) fn in_parallel<I: Send, T: Send>(items: impl IntoIterator<Item = I>, job: impl Fn(I) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| job(item))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
