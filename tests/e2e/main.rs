//! End to end: the `riffle` binary, on loopback sockets.

mod admin;
mod analyze;
mod caching;
mod chain;
mod cli;
mod controller;
mod disk;
mod editions;
mod faults;
mod hits;
mod http;
mod http2;
mod isolation;
mod lab;
mod layered;
mod limits;
mod live;
mod manifests;
mod operation;
mod origin;
mod placement;
mod planning;
mod players;
mod ranges;
mod results;
mod rewriting;
mod rivals;
mod sharing;
mod steady;
#[path = "../support/mod.rs"]
mod support;
mod upstreams;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;

use support::{Mock, Reply, Request, Server};

/// An edge proxy named `edge`, behind which there may be one named `core`.
struct Chain {
    edge: Server,
    core: Option<Server>,
}

impl Chain {
    fn new(origin: SocketAddr, depth: usize, arguments: &str) -> Self {
        let core = (depth == 2).then(|| Server::proxy(origin, &format!("--name core {arguments}")));
        Self {
            edge: Server::proxy(core.as_ref().map_or(origin, |core| core.address), &format!("--name edge {arguments}")),
            core,
        }
    }
}

/// Runs `test` through one proxy and then through two, each time in front of a new mock.
fn through_both(
    arguments: &str,
    answer: impl Fn(&Request) -> Reply + Clone + Send + Sync + 'static,
    test: impl Fn(&Server, &Mock),
) {
    for depth in [1, 2] {
        eprintln!("through {depth}");
        let mock = Mock::start(answer.clone());
        test(&Chain::new(mock.address, depth, arguments).edge, &mock);
    }
}

/// A manifest of one video representation whose 2 s segments are `/<title>/1.m4s` and so on.
fn manifest(attributes: &str, inside: &str) -> String {
    format!(
        r#"<?xml version="1.0"?>
<MPD {attributes}>{inside}<Period start="PT0S"><AdaptationSet contentType="video">
<SegmentTemplate media="$Number$.m4s" duration="2"/><Representation id="v" bandwidth="400000"/>
</AdaptationSet></Period></MPD>"#
    )
}

const ON_DEMAND: &str = r#"mediaPresentationDuration="PT200S""#;
const LIVE: &str = r#"type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" minimumUpdatePeriod="PT2S" timeShiftBufferDepth="PT60S""#;

/// The number of the newest finished segment of a [`LIVE`] manifest.
fn live_edge() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() / 2
}

fn read_csv(path: &Path) -> Vec<HashMap<String, String>> {
    csv::Reader::from_path(path).unwrap().deserialize().map(Result::unwrap).collect()
}

fn read_lines(path: &Path) -> Vec<serde_json::Value> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}
