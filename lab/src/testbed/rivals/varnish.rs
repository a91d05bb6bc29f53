//! Varnish at a router.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use minijinja::context;
use parking_lot::Mutex;
use riffle_net::BoxError;

use super::installed::Installed;
use super::ledger::Ledger;
use super::process::{Log, Process};
use super::site::Site;
use crate::testbed::control;
use crate::testbed::router::RESERVE;

/// What an object takes of the store beyond its body: Varnish's record, and the response's header.
const OBJECT_HEADER: u64 = 480;
const PROBE_INTERVAL: Duration = Duration::from_millis(10);
const PARAMETERS: [&str; 16] = [
    // Every hit counts for the order of eviction, and a fetch may evict as many objects as it needs.
    "lru_interval=0",
    "nuke_limit=1000000",
    // Nothing that is kept goes to the transient store, which has no limit.
    "shortlived=0",
    "http_range_support=off",
    // No connection or transfer times out on a slow link.
    "timeout_idle=3600",
    "send_timeout=3600",
    "idle_send_timeout=3600",
    "backend_idle_timeout=3600",
    "first_byte_timeout=3600",
    "between_bytes_timeout=3600",
    "thread_pool_max=30000",
    "thread_queue_limit=30000",
    // A new child would start empty, unknown to the lab.
    "auto_restart=off",
    "cli_timeout=3600",
    "vsl_space=16M",
    "vsl_mask=+ExpKill,-ReqHeader,-ReqUnset,-RespHeader,-RespUnset,-BereqHeader,-BerespHeader,-ObjHeader,-Timestamp",
];

/// Follows what Varnish stores and evicts, in its log.
pub(super) struct Keeper {
    server: Log,
    records: Log,
}

/// What an object takes of the store, by the size of its body.
pub(super) fn charge(size: u64) -> u64 {
    size + OBJECT_HEADER
}

/// Returns when it listens and its log is being read, with its configuration.
pub(super) async fn start(installed: &Installed, site: &Site) -> Result<(Vec<Process>, Keeper, String), BoxError> {
    let [work, vcl] = ["work", "varnish.vcl"].map(|name| site.folder.join(name).display().to_string());
    // A viewer may have a request and a fetch under way for each of two tracks.
    let own = format!(
        "-a {} -s media=malloc,{} -s reserve=malloc,{} -p thread_pool_min={}",
        site.listen,
        site.size,
        RESERVE.0,
        (4 * site.viewers).clamp(32, 1000)
    );
    let words = include_str!("varnish-tuning.args").split_whitespace().chain(own.split(' '));
    let parameters = PARAMETERS.into_iter().flat_map(|parameter| ["-p", parameter]);
    let arguments: Vec<_> = words.chain(parameters).collect();
    let values = context! { command => format!("varnishd -f varnish.vcl {}", arguments.join(" ")) };
    let configuration = site.configure("varnish.vcl", include_str!("varnish.vcl"), values)?;
    let arguments = ["-n", &work, "-f", &vcl].into_iter().chain(arguments);
    let (daemon, mut server) = Process::start(&installed.server, arguments, &site.folder)?;
    server.skip_to("Child starts").await?;

    let arguments =
        ["-n", &work, "-t", "off", "-g", "raw", "-i", "VCL_Log,FetchError", "-I", "ExpKill:^(LRU|EXP_Expired) "];
    let log_reader = installed.log_reader.as_ref().ok_or("varnishlog is missing")?;
    let (reader, mut records) = Process::start(log_reader, arguments, &site.folder)?;
    // The reader says nothing when it has attached, so requests are made until it shows one.
    let probes = async {
        let client = control::client();
        loop {
            let _ = client.get(control::url(site.listen, "ready")).send().await;
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    };
    tokio::select! {
        result = records.skip_to(" ready") => result?,
        error = failure(&mut server) => return Err(error),
        () = probes => {}
    }
    Ok((vec![daemon, reader], Keeper { server, records }, configuration))
}

/// Returns when Varnish has ended.
async fn failure(server: &mut Log) -> BoxError {
    loop {
        match server.next().await {
            Ok(line) if line.contains(") died") || line.contains(") ended") => return line.into(),
            Ok(_) => {}
            Err(error) => return error,
        }
    }
}

impl Keeper {
    /// Fails when Varnish ends. An object is known by the number of the transaction that fetched it.
    pub(super) async fn run(mut self, ledger: Arc<Mutex<Ledger>>) -> Result<(), BoxError> {
        // A transaction's records are written at its end, so an eviction can be heard of before the fetch.
        let mut evicted_early = HashSet::new();
        loop {
            let record = tokio::select! {
                record = self.records.next() => record?,
                error = failure(&mut self.server) => return Err(error),
            };
            let mut ledger = ledger.lock();
            match parse(record) {
                Some(Record::Stored { object, bytes, key }) if !evicted_early.remove(&object) => {
                    ledger.add(object, key, bytes);
                }
                Some(Record::Evicted(object)) if !ledger.evict(object) => drop(evicted_early.insert(object)),
                Some(Record::Broken { object, lacks_room }) => {
                    ledger.cancel(object);
                    ledger.refusals += u64::from(lacks_room);
                }
                _ => {}
            }
        }
    }
}

#[derive(Debug, PartialEq)]
enum Record<'a> {
    Stored { object: u128, bytes: u64, key: &'a str },
    Evicted(u128),
    Broken { object: u128, lacks_room: bool },
}

/// Reads a line of `varnishlog -g raw`: the transaction, the tag, the side, and the text.
fn parse(line: &str) -> Option<Record<'_>> {
    let (transaction, rest) = line.trim_start().split_once(' ')?;
    let (tag, rest) = rest.split_once(' ')?;
    let (object, text) = (transaction.parse().ok()?, rest.trim_start().split_once(' ')?.1);
    match tag {
        "VCL_Log" => {
            let (bytes, key) = text.strip_prefix("stored ")?.split_once(' ')?;
            Some(Record::Stored { object, bytes: bytes.parse().ok()?, key })
        }
        "ExpKill" => Some(Record::Evicted(text.split(['=', ' ']).nth(2)?.parse().ok()?)),
        "FetchError" => Some(Record::Broken { object, lacks_room: text.contains("storage") }),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_records_of_several_versions() {
        let cases = [
            (
                "   3 VCL_Log        b stored 90 /o/a bytes=0-89",
                Some(Record::Stored { object: 3, bytes: 90, key: "/o/a bytes=0-89" }),
            ),
            ("   9 ExpKill        b LRU x=3", Some(Record::Evicted(3))),
            ("   9 ExpKill        b LRU xid=3", Some(Record::Evicted(3))),
            ("   0 ExpKill        - EXP_Expired xid=3 t=-10 hits=0", Some(Record::Evicted(3))),
            ("   9 FetchError     b Could not get storage", Some(Record::Broken { object: 9, lacks_room: true })),
            ("   2 VCL_Log        c ready", None),
            ("Log overrun", None),
        ];
        for (line, expected) in cases {
            assert_eq!(parse(line), expected, "{line}");
        }
    }
}
