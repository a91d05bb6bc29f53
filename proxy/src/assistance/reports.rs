//! The task that keeps a controller's map of this cache true.
//!
//! After any failure, on either side, it starts over: an empty report of sequence 0, and then all that is held.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http_body_util::Full;
use riffle_dash::TitleId;
use riffle_net::client::{Client, Dialer};
use riffle_net::server::whole;
use riffle_net::signature::RECEIPT;
use riffle_net::tls::Trust;
use riffle_net::{BoxError, fields, root_cause};
use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::{Change, Orders, REPORT_PATH, Report};
use tokio::task::JoinSet;

use super::{Assistance, errands, under};
use crate::node::Node;
use crate::rules::Role;

const CHANGES_AT_ONCE: usize = 20_000;
/// Their paths may be 8 KiB each, and a report 8 MiB.
const TITLES_AT_ONCE: usize = 512;
const MAX_ORDERS: usize = 64 << 20;
const PATIENCE: Duration = Duration::from_secs(5);
/// Until the controller has said.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);

struct Reporter<'a> {
    node: &'a Arc<Node>,
    assistance: &'a Assistance,
    client: Client<Full<Bytes>>,
    sequence: u64,
    backlog: VecDeque<(Change, SegmentKey)>,
    /// The titles of which the controller knows, each with its path and its count of segments. They may have been
    /// forgotten here by the time that those go.
    titles: HashMap<TitleId, (Arc<str>, u64)>,
    copies: JoinSet<()>,
}

/// Returns at once if there is no controller.
pub(crate) async fn run(node: Arc<Node>) {
    let Some(assistance) = &node.assistance else { return };
    let client = Dialer::new(Trust::default(), PATIENCE, 64 << 10).client();
    let (backlog, titles, copies) = Default::default();
    let mut reporter = Reporter { node: &node, assistance, client, sequence: 0, backlog, titles, copies };
    let (mut interval, mut has_complained) = (FIRST_INTERVAL / node.initial.plan.speed, false);
    loop {
        let started = tokio::time::Instant::now();
        node.store.sweep();
        let report = reporter.next_report();
        let answer = tokio::time::timeout(PATIENCE, reporter.send(&report)).await;
        match answer.unwrap_or(Err("it does not answer in time".into())) {
            Ok(orders) if orders.resync => {
                reporter.sequence = 0;
                continue;
            }
            Ok(orders) => {
                if has_complained {
                    tracing::info!("the controller at {} is answering again", assistance.url);
                }
                (interval, has_complained) = (Duration::from_millis(orders.interval_ms.clamp(1, 60_000)), false);
                reporter.obey(orders);
            }
            Err(error) => {
                if !std::mem::replace(&mut has_complained, true) {
                    tracing::warn!("the controller at {} is failing: {}", assistance.url, root_cause(&*error));
                }
                assistance.outlooks.store(None);
                node.store.stop_journal();
                (reporter.sequence, reporter.backlog) = (0, VecDeque::new());
            }
        }
        if reporter.backlog.is_empty() {
            tokio::time::sleep_until(started + interval).await;
        }
    }
}

impl Reporter<'_> {
    fn next_report(&mut self) -> Report {
        if self.sequence > 0 && self.backlog.is_empty() {
            match self.node.store.take_journal() {
                Some(changes) => self.backlog = changes.into(),
                None => self.sequence = 0,
            }
        }
        let (config, metrics) = (&self.node.initial, &self.node.metrics);
        let mut report =
            Report::new(config.name.as_deref().unwrap_or_default(), config.cache.policy.spread(), self.sequence);
        while self.copies.try_join_next().is_some() {}
        (report.sent_bytes, report.received_bytes, report.copying) =
            (metrics.sent_bytes(), metrics.received_bytes.get(), self.copies.len());
        while self.sequence > 0 && report.changes.len() < CHANGES_AT_ONCE && report.titles.len() < TITLES_AT_ONCE {
            let Some((change, mut segment)) = self.backlog.pop_front() else { break };
            let Some(path) = self.path_of(segment.title, change) else { continue };
            segment.title = TitleId::of(&path);
            report.titles.extend((change == Change::Missed).then_some((segment.title, path)));
            report.changes.push((change, segment));
        }
        report
    }

    fn path_of(&mut self, title: TitleId, change: Change) -> Option<Arc<str>> {
        let (path, count) = self.titles.remove(&title).or_else(|| Some((self.node.titles.path_of(title)?, 0)))?;
        let count = if change == Change::Lost { count.saturating_sub(1) } else { count + 1 };
        self.titles.extend((count > 0).then(|| (title, (Arc::clone(&path), count))));
        Some(path)
    }

    async fn send(&self, report: &Report) -> Result<Orders, BoxError> {
        let (Assistance { url, signer, .. }, body) = (self.assistance, serde_json::to_vec(report)?);
        let authorization = signer.authorization(&body, SystemTime::now());
        let request = http::Request::post(under(url, REPORT_PATH).as_str())
            .header(AUTHORIZATION, &authorization)
            .header(CONTENT_TYPE, "application/json");
        let (response, answer) = self.client.request(request.body(body.into())?).await?.into_parts();
        let answer = whole(answer, MAX_ORDERS).await.ok_or("its answer is cut short or too long")?;
        if !response.status.is_success() {
            let said = String::from_utf8_lossy(&answer[..answer.len().min(200)]);
            return Err(format!("{}: {}", response.status, riffle_dash::text::printable(said.trim())).into());
        }
        let receipt = fields::text(&response.headers, RECEIPT).unwrap_or_default();
        let orders: Orders = signer
            .is_receipt(&authorization, &answer, receipt)
            .then(|| serde_json::from_slice(&answer))
            .ok_or("it does not have the secret")??;
        if orders.resync && report.sequence == 0 { Err("it refuses to start over".into()) } else { Ok(orders) }
    }

    fn obey(&mut self, orders: Orders) {
        let store = &self.node.store;
        if self.sequence == 0 {
            (self.backlog, self.titles) = (store.start_journal().into(), HashMap::new());
        }
        self.sequence += 1;
        if self.assistance.take(&orders) {
            let manifests =
                store.entries().into_iter().filter(|entry| matches!(entry.head.role, Role::Manifest { .. }));
            manifests.for_each(|entry| store.remove(&entry));
        }
        if !orders.titles.is_empty() {
            let node = Arc::clone(self.node);
            self.copies.spawn(async move {
                for path in orders.titles {
                    errands::learn(&node, &path).await;
                }
            });
        }
        for errand in orders.errands {
            match errand.from.map(|place| orders.pathways.get(place)) {
                Some(Some(holder)) => {
                    drop(self.copies.spawn(errands::copy(Arc::clone(self.node), errand, holder.clone())))
                }
                Some(None) => {}
                None => errands::discard(self.node, &errand),
            }
        }
    }
}
