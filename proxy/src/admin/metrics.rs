//! Counters, and their Prometheus exposition.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use crate::cache::Outcome;
use crate::class::Class;
use crate::node::Node;

#[derive(Default)]
pub(crate) struct Metrics {
    served: [[Served; Outcome::ALL.len()]; Class::COUNT],
    pub(crate) upstream_requests: Counter,
    pub(crate) upstream_failures: Counter,
    pub(crate) unreadable_manifests: Counter,
    pub(crate) refused_connections: Counter,
    pub(crate) zero_copy_bytes: Counter,
}

#[derive(Default)]
struct Served {
    requests: Counter,
    bytes: Counter,
}

impl Metrics {
    pub(crate) fn count(&self, class: Class, outcome: Outcome, bytes: u64) {
        let served = &self.served[class.index()][outcome as usize];
        served.requests.inc();
        served.bytes.inc_by(bytes);
    }

    pub(super) fn requests(&self, class: Class, outcome: Outcome) -> u64 {
        self.served[class.index()][outcome as usize].requests.get()
    }

    fn bytes(&self, class: Class, outcome: Outcome) -> u64 {
        self.served[class.index()][outcome as usize].bytes.get()
    }
}

/// The text that `/metrics` serves, in the OpenMetrics format.
pub(super) fn exposition(node: &Arc<Node>) -> String {
    let mut registry = Registry::with_prefix("riffle");
    registry.register_collector(Box::new(Snapshot(Arc::clone(node))));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to memory cannot fail");
    text
}

struct Snapshot(Arc<Node>);

type Sample<'a> = (Vec<(&'a str, &'a str)>, u64);

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        use MetricType::{Counter, Gauge};
        let Node { metrics, store, .. } = &*self.0;
        let (holdings, settings) = (store.holdings(), self.0.settings.load_full());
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

        let families: [(&str, MetricType, &str, Vec<Sample<'_>>); 17] = [
            ("requests", Counter, "Requests answered", by_outcome(Metrics::requests)),
            ("sent_bytes", Counter, "Body bytes handed to clients", by_outcome(Metrics::bytes)),
            ("zero_copy_bytes", Counter, "Body bytes sent with sendfile", one(metrics.zero_copy_bytes.get())),
            ("stored_bytes", Gauge, "Capacity in use", by_class(&|class| holdings[class].bytes)),
            ("stored_objects", Gauge, "Objects held", by_class(&|class| holdings[class].objects)),
            ("capacity_bytes", Gauge, "The most that is stored", one(self.0.initial.cache.capacity.0)),
            ("body_memory_bytes", Gauge, "Memory for bodies, stored or in transit", one(store.memory.used())),
            ("evictions", Counter, "Objects pushed out by others", one(store.evictions())),
            ("disk_errors", Counter, "Failed writes and damaged files", one(store.disk_errors())),
            ("titles", Gauge, "Known titles", one(self.0.titles.count() as u64)),
            ("unreadable_manifests", Counter, "Manifests passed on unread", one(metrics.unreadable_manifests.get())),
            ("upstream_requests", Counter, "Requests sent upstream", one(metrics.upstream_requests.get())),
            ("upstream_failures", Counter, "Fetches that broke or timed out", one(metrics.upstream_failures.get())),
            ("upstream_up", Gauge, "1 unless the last request to it failed", upstreams),
            ("connections", Gauge, "Open client connections", one(self.0.connections.load(Ordering::Relaxed) as u64)),
            ("refused_connections", Counter, "Connections over the limit", one(metrics.refused_connections.get())),
            ("dropped_log_lines", Counter, "Access log lines not written in time", one(self.0.access_log.dropped())),
        ];
        for (name, kind, help, samples) in families {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, value) in samples {
                match labels.is_empty() {
                    true => encode_value(&mut family, kind, value)?,
                    false => encode_value(&mut family.encode_family(&labels)?, kind, value)?,
                }
            }
        }
        Ok(())
    }
}

fn encode_value(encoder: &mut MetricEncoder<'_>, kind: MetricType, value: u64) -> fmt::Result {
    match kind {
        MetricType::Counter => encoder.encode_counter::<prometheus_client::encoding::NoLabelSet, _, u64>(&value, None),
        _ => encoder.encode_gauge(&(value as i64)),
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Snapshot")
    }
}
