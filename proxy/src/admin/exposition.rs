//! `/metrics`. The counters are only read here, so the exposition costs a hit nothing.

use std::sync::atomic::Ordering;

use prometheus::TextEncoder;
use prometheus::proto::MetricType::{self, COUNTER, GAUGE};
use prometheus::proto::{self, LabelPair, Metric, MetricFamily};

use super::state::Admin;
use crate::metrics::{Counter, Metrics};
use crate::model::{Class, Outcome};

/// Labels and a value.
type Sample<'a> = (Vec<(&'a str, &'a str)>, u64);

pub(super) fn text(admin: &Admin) -> String {
    let Admin { metrics, store, .. } = admin;
    let (holdings, settings) = (store.holdings(), admin.settings.load_full());
    let one = |value: u64| vec![(Vec::new(), value)];
    let by_class = |value: &dyn Fn(usize) -> u64| {
        Class::all().map(|class| (vec![("class", class.name())], value(class.index()))).to_vec()
    };
    let by_outcome = |value: fn(&Metrics, Class, Outcome) -> u64| {
        let pairs = Class::all().into_iter().flat_map(|class| Outcome::ALL.map(|outcome| (class, outcome)));
        pairs.map(|(c, o)| (vec![("class", c.name()), ("cache", o.name())], value(metrics, c, o))).collect()
    };
    let mut upstreams: Vec<_> = settings.routes.all().iter().flat_map(|route| route.upstreams.health()).collect();
    upstreams.sort();
    upstreams.dedup_by_key(|(url, _)| *url);
    let upstreams = upstreams.into_iter().map(|(url, up)| (vec![("upstream", url.as_str())], up.into())).collect();

    let families: [(&str, MetricType, &str, Vec<Sample<'_>>); 21] = [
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
        ("capacity_bytes", GAUGE, "The most that is stored", one(admin.cache.capacity.0)),
        ("body_memory_bytes", GAUGE, "Memory for bodies, stored or in transit", one(store.memory.used())),
        (
            "hot_memory_bytes",
            GAUGE,
            "The part of the memory for bodies that hot ones share in huge pages",
            one(store.hot_memory()),
        ),
        ("evictions", COUNTER, "Objects pushed out by others", one(store.evictions())),
        ("paced_responses", COUNTER, "Segments held to a rate by steady", one(metrics.paced.get())),
        (
            "fetched_ahead",
            COUNTER,
            "Segments that steady fetched before their request",
            one(metrics.fetched_ahead.get()),
        ),
        ("disk_errors", COUNTER, "Failed reads, writes and deletions, and damaged files", one(store.disk_errors())),
        ("titles", GAUGE, "Known titles", one(admin.titles.count() as u64)),
        ("unreadable_manifests", COUNTER, "Manifests passed on unread", one(metrics.unreadable_manifests.get())),
        ("upstream_requests", COUNTER, "Requests sent upstream", one(metrics.upstream_requests.get())),
        ("upstream_failures", COUNTER, "Fetches that broke or timed out", one(metrics.upstream_failures.get())),
        ("upstream_up", GAUGE, "1 unless the last request to it failed", upstreams),
        ("connections", GAUGE, "Open client connections", one(metrics.open_connections.load(Ordering::Relaxed) as u64)),
        ("refused_connections", COUNTER, "Connections over the limit", one(metrics.refused_connections.get())),
        ("dropped_log_lines", COUNTER, "Access log lines not written in time", one(metrics.dropped_log_lines.get())),
    ];

    let families = families.map(|(name, kind, help, samples)| family(name, kind, help, samples));
    TextEncoder::new().encode_to_string(&families).expect("each family has a name and a sample")
}

fn family(name: &str, kind: MetricType, help: &str, samples: Vec<Sample<'_>>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("riffle_{name}{}", if kind == COUNTER { "_total" } else { "" }));
    family.set_help(format!("{help}."));
    family.set_field_type(kind);
    family.set_metric(samples.into_iter().map(|sample| metric(kind, sample)).collect());
    family
}

fn metric(kind: MetricType, (labels, value): Sample<'_>) -> Metric {
    let pair = |(name, value): (&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    let mut metric = Metric::from_label(labels.into_iter().map(pair).collect());
    if kind == COUNTER {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        metric.set_counter(counter);
    } else {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value as f64);
        metric.set_gauge(gauge);
    }
    metric
}
