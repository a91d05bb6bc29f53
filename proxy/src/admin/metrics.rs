//! Counters, and their Prometheus exposition.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::cache::Outcome;
use crate::class::Class;
use crate::node::Node;
use crate::per_thread::PerThread;

const COUNTER: &str = "counter";
const GAUGE: &str = "gauge";

#[derive(Default)]
pub(crate) struct Metrics {
    served: PerThread<[[Served; Outcome::ALL.len()]; Class::COUNT]>,
    pub(crate) zero_copy_bytes: PerThread<Counter>,
    pub(crate) upstream_requests: Counter,
    pub(crate) upstream_failures: Counter,
    pub(crate) received_bytes: Counter,
    pub(crate) unreadable_manifests: Counter,
    pub(crate) refused_connections: Counter,
    pub(crate) paced: Counter,
    pub(crate) fetched_ahead: Counter,
}

#[derive(Default)]
struct Served {
    requests: Counter,
    bytes: Counter,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

/// Labels and a value.
type Sample<'a> = (Vec<(&'a str, &'a str)>, u64);

impl Counter {
    pub(crate) fn inc(&self) {
        self.inc_by(1);
    }

    pub(crate) fn inc_by(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl Metrics {
    pub(crate) fn count(&self, class: Class, outcome: Outcome, bytes: u64) {
        let served = &self.served.own()[class.index()][outcome as usize];
        served.requests.inc();
        served.bytes.inc_by(bytes);
    }

    pub(super) fn requests(&self, class: Class, outcome: Outcome) -> u64 {
        self.served.all().map(|served| served[class.index()][outcome as usize].requests.get()).sum()
    }

    pub(crate) fn sent_bytes(&self) -> u64 {
        self.served.all().flatten().flatten().map(|served| served.bytes.get()).sum()
    }

    fn bytes(&self, class: Class, outcome: Outcome) -> u64 {
        self.served.all().map(|served| served[class.index()][outcome as usize].bytes.get()).sum()
    }
}

/// The text that `/metrics` serves. The `prometheus-client` crate writes only OpenMetrics, which promtool faults.
pub(super) fn exposition(node: &Node) -> String {
    let Node { metrics, store, .. } = node;
    let (holdings, settings) = (store.holdings(), node.settings.load_full());
    let one = |value: u64| vec![(Vec::new(), value)];
    let by_class = |value: &dyn Fn(usize) -> u64| {
        Class::all().map(|class| (vec![("class", class.name())], value(class.index()))).to_vec()
    };
    let by_outcome = |value: fn(&Metrics, Class, Outcome) -> u64| {
        let pairs = Class::all().into_iter().flat_map(|class| Outcome::ALL.map(|outcome| (class, outcome)));
        pairs.map(|(c, o)| (vec![("class", c.name()), ("cache", o.name())], value(metrics, c, o))).collect()
    };
    let mut upstreams: Vec<_> = settings.routes.all().iter().flat_map(|route| route.health()).collect();
    upstreams.sort();
    upstreams.dedup_by_key(|(url, _)| *url);
    let upstreams = upstreams.into_iter().map(|(url, up)| (vec![("upstream", url.as_str())], up.into())).collect();

    let families: [(&str, &str, &str, Vec<Sample<'_>>); 21] = [
        ("requests", COUNTER, "Requests answered", by_outcome(Metrics::requests)),
        ("sent_bytes", COUNTER, "Body bytes handed to clients", by_outcome(Metrics::bytes)),
        ("received_bytes", COUNTER, "Body bytes from upstreams and peers", one(metrics.received_bytes.get())),
        (
            "zero_copy_bytes",
            COUNTER,
            "Body bytes sent with sendfile",
            one(metrics.zero_copy_bytes.all().map(Counter::get).sum()),
        ),
        ("stored_bytes", GAUGE, "Capacity in use", by_class(&|class| holdings[class].bytes)),
        ("stored_objects", GAUGE, "Objects held", by_class(&|class| holdings[class].objects)),
        ("capacity_bytes", GAUGE, "The most that is stored", one(node.initial.cache.capacity.0)),
        ("body_memory_bytes", GAUGE, "Memory for bodies, stored or in transit", one(store.memory.used())),
        ("hot_memory_bytes", GAUGE, "Memory for copies of hot bodies in huge pages", one(store.hot_memory())),
        ("evictions", COUNTER, "Objects pushed out by others", one(store.evictions())),
        ("paced_responses", COUNTER, "Segments held to a rate by steady", one(metrics.paced.get())),
        (
            "fetched_ahead",
            COUNTER,
            "Segments that steady fetched before their request",
            one(metrics.fetched_ahead.get()),
        ),
        ("disk_errors", COUNTER, "Failed reads, writes and deletions, and damaged files", one(store.disk_errors())),
        ("titles", GAUGE, "Known titles", one(node.titles.count() as u64)),
        ("unreadable_manifests", COUNTER, "Manifests passed on unread", one(metrics.unreadable_manifests.get())),
        ("upstream_requests", COUNTER, "Requests sent upstream", one(metrics.upstream_requests.get())),
        ("upstream_failures", COUNTER, "Fetches that broke or timed out", one(metrics.upstream_failures.get())),
        ("upstream_up", GAUGE, "1 unless the last request to it failed", upstreams),
        ("connections", GAUGE, "Open client connections", one(node.connections.load(Ordering::Relaxed) as u64)),
        ("refused_connections", COUNTER, "Connections over the limit", one(metrics.refused_connections.get())),
        ("dropped_log_lines", COUNTER, "Access log lines not written in time", one(node.access_log.dropped())),
    ];

    let mut text = String::new();
    for (name, kind, help, samples) in families {
        let name = format!("riffle_{name}{}", if kind == COUNTER { "_total" } else { "" });
        text += &format!("# HELP {name} {help}.\n# TYPE {name} {kind}\n");
        for (labels, value) in samples {
            let labels: Vec<_> = labels.iter().map(|(label, value)| format!("{label}={value:?}")).collect();
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            text += &format!("{name}{labels} {value}\n");
        }
    }
    text
}
