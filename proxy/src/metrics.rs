//! The proxy's counters. Those that every hit adds to are kept for each thread, and summed when they are read.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crate::model::{Class, Outcome};
use crate::per_thread::PerThread;

#[derive(Default)]
pub(crate) struct Metrics {
    served: PerThread<[[Served; Outcome::ALL.len()]; Class::COUNT]>,
    pub(crate) zero_copy_bytes: PerThread<Counter>,
    pub(crate) upstream_requests: Counter,
    pub(crate) upstream_failures: Counter,
    pub(crate) received_bytes: Counter,
    pub(crate) unreadable_manifests: Counter,
    pub(crate) refused_connections: Counter,
    pub(crate) open_connections: AtomicUsize,
    pub(crate) dropped_log_lines: Counter,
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

    pub(crate) fn requests(&self, class: Class, outcome: Outcome) -> u64 {
        self.served.all().map(|served| served[class.index()][outcome as usize].requests.get()).sum()
    }

    pub(crate) fn sent_bytes(&self) -> u64 {
        self.served.all().flatten().flatten().map(|served| served.bytes.get()).sum()
    }

    pub(crate) fn bytes(&self, class: Class, outcome: Outcome) -> u64 {
        self.served.all().map(|served| served[class.index()][outcome as usize].bytes.get()).sum()
    }
}
