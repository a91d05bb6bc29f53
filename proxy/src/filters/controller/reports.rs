//! The task that keeps a controller's map of this cache true.
//!
//! After any failure, on either side, it starts over: an empty report of sequence 0, and then all that is held.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use riffle_dash::TitleId;
use riffle_net::client::{control_client, limited_body};
use riffle_net::signature::{RECEIPT, Signer};
use riffle_net::tls::Trust;
use riffle_net::{BoxError, fields, root_cause};
use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::{Change, Orders, REPORT_PATH, Report};
use tokio::task::JoinSet;
use url::Url;

use super::forecasts::Forecasts;
use super::replication::Replicator;
use crate::config::Config;
use crate::error::ProxyError;
use crate::filters::pathways::{Pathways, under};
use crate::filters::subrequests::Subrequests;
use crate::metrics::Metrics;
use crate::store::Store;
use crate::titles::Titles;

const CHANGES_AT_ONCE: usize = 20_000;
/// Their paths may be 8 KiB each, and a report 8 MiB.
const TITLES_AT_ONCE: usize = 512;
const MAX_ORDERS: usize = 64 << 20;
const PATIENCE: Duration = Duration::from_secs(5);
/// The time between reports until the controller has set one.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Reporter {
    pub(crate) forecasts: Arc<Forecasts>,
    /// As it was at start-up.
    config: Config,
    url: Url,
    signer: Signer,
    client: reqwest::Client,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    pathways: Arc<Pathways>,
    replicator: Replicator,
    sequence: u64,
    backlog: VecDeque<(Change, SegmentKey)>,
    /// The titles of which the controller knows, each with its path and its count of segments. They may have been
    /// forgotten here by the time that those go.
    titles: HashMap<TitleId, (Arc<str>, u64)>,
    copies: JoinSet<()>,
}

impl Reporter {
    /// `None` if there is no controller.
    pub(crate) fn open(
        config: &Config,
        store: &Arc<Store>,
        titles: &Arc<Titles>,
        pathways: &Arc<Pathways>,
        subrequests: &Arc<Subrequests>,
        metrics: &Arc<Metrics>,
    ) -> Result<Option<Self>, ProxyError> {
        let Some(url) = config.controller.url.clone() else { return Ok(None) };
        Ok(config.plan.signer()?.map(|signer| Self {
            forecasts: Arc::new(Forecasts::new(Arc::clone(titles))),
            config: config.clone(),
            url,
            signer,
            client: control_client(Trust::default(), PATIENCE, PATIENCE),
            store: Arc::clone(store),
            metrics: Arc::clone(metrics),
            pathways: Arc::clone(pathways),
            replicator: Replicator {
                store: Arc::clone(store),
                titles: Arc::clone(titles),
                subrequests: Arc::clone(subrequests),
            },
            sequence: 0,
            backlog: VecDeque::new(),
            titles: HashMap::new(),
            copies: JoinSet::new(),
        }))
    }

    /// Reports for ever.
    pub(crate) async fn run(mut self) {
        let mut interval = FIRST_INTERVAL / self.config.plan.speed;
        let mut has_complained = false;
        loop {
            let started = tokio::time::Instant::now();
            self.store.sweep();
            let report = self.next_report();
            let answer = tokio::time::timeout(PATIENCE, self.send(&report)).await;
            match answer.unwrap_or(Err("it does not answer in time".into())) {
                Ok(orders) if orders.resync => {
                    self.sequence = 0;
                    continue;
                }
                Ok(orders) => {
                    if std::mem::take(&mut has_complained) {
                        tracing::info!("the controller at {} is answering again", self.url);
                    }
                    interval = Duration::from_millis(orders.interval_ms.clamp(1, 60_000));
                    self.obey(orders);
                }
                Err(error) => {
                    if !std::mem::replace(&mut has_complained, true) {
                        tracing::warn!("the controller at {} is failing: {}", self.url, root_cause(&*error));
                    }
                    self.forecasts.update(None);
                    self.store.stop_journal();
                    self.sequence = 0;
                    self.backlog = VecDeque::new();
                }
            }
            if self.backlog.is_empty() {
                tokio::time::sleep_until(started + interval).await;
            }
        }
    }

    fn next_report(&mut self) -> Report {
        if self.sequence > 0 && self.backlog.is_empty() {
            match self.store.take_journal() {
                Some(changes) => self.backlog = changes.into(),
                None => self.sequence = 0,
            }
        }
        let (config, metrics) = (&self.config, &self.metrics);
        let mut report =
            Report::new(config.name.as_deref().unwrap_or_default(), config.cache.policy.replication(), self.sequence);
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
        let (path, count) = self.titles.remove(&title).or_else(|| Some((self.replicator.titles.path_of(title)?, 0)))?;
        let count = if change == Change::Lost { count.saturating_sub(1) } else { count + 1 };
        self.titles.extend((count > 0).then(|| (title, (Arc::clone(&path), count))));
        Some(path)
    }

    async fn send(&self, report: &Report) -> Result<Orders, BoxError> {
        let body = serde_json::to_vec(report)?;
        let authorization = self.signer.authorization(&body, SystemTime::now());
        let request = self.client.post(under(&self.url, REPORT_PATH)).body(body);
        let response =
            request.header(AUTHORIZATION, &authorization).header(CONTENT_TYPE, "application/json").send().await?;
        let status = response.status();
        let receipt = fields::text(response.headers(), RECEIPT).unwrap_or_default().to_owned();
        let answer = limited_body(response, MAX_ORDERS).await.ok_or("its answer is cut short or too long")?;
        if !status.is_success() {
            let said = String::from_utf8_lossy(&answer[..answer.len().min(200)]);
            return Err(format!("{status}: {}", riffle_dash::text::printable(said.trim())).into());
        }
        if !self.signer.is_receipt(&authorization, &answer, &receipt) {
            return Err("it does not have the secret".into());
        }
        let orders: Orders = serde_json::from_slice(&answer)?;
        if orders.resync && report.sequence == 0 { Err("it refuses to start over".into()) } else { Ok(orders) }
    }

    fn obey(&mut self, orders: Orders) {
        let store = &self.store;
        if self.sequence == 0 {
            (self.backlog, self.titles) = (store.start_journal().into(), HashMap::new());
        }
        self.sequence += 1;
        self.forecasts.update(Some(&orders));
        if self.pathways.replace(&orders.pathways) {
            let manifests = store.entries().into_iter().filter(|entry| entry.head.role.is_manifest());
            manifests.for_each(|entry| store.remove(&entry));
        }
        if !orders.titles.is_empty() {
            let replicator = self.replicator.clone();
            self.copies.spawn(async move {
                for path in orders.titles {
                    replicator.learn(&path).await;
                }
            });
        }
        for command in orders.errands {
            match command.from.map(|place| orders.pathways.get(place)) {
                Some(Some(holder)) => drop(self.copies.spawn(self.replicator.clone().copy(command, holder.clone()))),
                Some(None) => {}
                None => self.replicator.discard(&command),
            }
        }
    }
}
