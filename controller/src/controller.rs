//! What the controller knows, and what it answers. Time is an argument.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::advice::{Advice, Source};
use riffle_dash::{Bitrate, TitleId};
use riffle_placement::sabr::{self, BandwidthForecast, Change, Orders, Replication, Report};

use crate::cache_map::{CacheMap, Caches, members};
use crate::config::Config;
use crate::gauge::{Gauge, Meter};
use crate::network::Network;
use crate::replication::{Miss, Replicator};

/// A cache that is silent for so many intervals is down.
const PATIENCE: u32 = 3;
/// A new flow gets something even of a full link, so this share of one always counts as free.
const LEAST_FREE: f64 = 0.01;
/// The bandwidth of a path with no links.
const UNLIMITED_KBPS: u64 = 1_000_000_000;

/// The controller's state and decisions. Caches, groups and links are named by their indexes in the configuration.
pub struct Controller {
    pub(crate) config: Config,
    pub(crate) network: Network,
    /// The load of each hop.
    pub(crate) gauges: Vec<Gauge>,
    pub(crate) caches: Vec<Cache>,
    pub(crate) groups: Vec<Group>,
    pub(crate) map: CacheMap,
    replicator: Replicator,
}

/// Which segments of a title's video a player wants to know about.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    /// [`TitleId::of`] its manifest's path.
    pub title: TitleId,
    /// The period's place in the manifest.
    pub period: u32,
    /// The first segment's number.
    pub from: u64,
    /// The number of segments.
    pub count: usize,
}

pub(crate) struct Cache {
    pub(crate) name: Arc<str>,
    pub(crate) url: Arc<str>,
    /// The sequence of the last report that was taken, and when that came.
    heard: Option<(u64, Duration)>,
    replication: Option<Replication>,
    /// Whether an operator wants no players there.
    pub(crate) drained: bool,
}

pub(crate) struct Group {
    pub(crate) name: Arc<str>,
    networks: Arc<[String]>,
    /// The caches that it may use and can reach, the nearest first.
    pub(crate) prospects: Vec<Prospect>,
}

#[derive(Clone, Copy)]
pub(crate) struct Prospect {
    pub(crate) cache: usize,
    distance: (usize, Duration),
    pub(crate) kbps: u64,
    pub(crate) miss_kbps: u64,
}

impl Controller {
    /// The error tells what is wrong with the configuration.
    pub fn new(config: Config) -> Result<Self, String> {
        let network = Network::new(&config)?;
        let cache = |cache: &crate::config::Cache| Cache {
            name: cache.name.as_str().into(),
            url: cache.site().into(),
            heard: None,
            replication: None,
            drained: false,
        };
        let group = |group: &crate::config::Group| Group {
            name: group.name.as_str().into(),
            networks: group.networks.iter().map(ToString::to_string).collect(),
            prospects: Vec::new(),
        };
        let mut controller = Self {
            network,
            gauges: vec![Gauge::default(); 2 * config.links.len()],
            caches: config.caches.iter().map(cache).collect(),
            groups: config.groups.iter().map(group).collect(),
            map: CacheMap::new(config.caches.len(), config.max_segments),
            replicator: Replicator::new(&config),
            config,
        };
        controller.forecast(Duration::ZERO);
        Ok(controller)
    }

    /// The links, and the paths over them.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Gives a link a new rate. At 0 it is down.
    pub fn set_rate(&mut self, link: usize, rate: Bitrate) {
        self.network.set_rate(link, rate);
    }

    /// Takes a reading of a [hop](Network)'s counter: all the bytes that it has carried so far.
    pub fn count(&mut self, hop: usize, bytes: u64, now: Duration) {
        self.read(hop, Meter::Api, bytes, now);
    }

    /// Forecasts each link, and from that each path (equation 1). Call it at every interval.
    pub fn forecast(&mut self, now: Duration) {
        self.gauges.iter_mut().for_each(|gauge| gauge.forecast(now, &self.config));
        let from_origins = |cache| {
            let each = self.network.origins().map(|origin| self.free_kbps(origin, self.network.node_of(cache)));
            each.map(|kbps| kbps.unwrap_or(0)).min().unwrap_or(UNLIMITED_KBPS)
        };
        let from_origins: Vec<_> = (0..self.caches.len()).map(from_origins).collect();
        for group in 0..self.groups.len() {
            let (node, allowed) =
                (self.network.groups[group], |cache: &usize| self.config.may_use(&self.config.groups[group], *cache));
            let prospect = |cache| {
                let (kbps, distance) = self.free_kbps(cache, node).zip(self.network.distance(cache, node))?;
                Some(Prospect { cache, distance, kbps, miss_kbps: kbps.min(from_origins[cache]) })
            };
            let mut prospects: Vec<_> = (0..self.caches.len()).filter(allowed).filter_map(prospect).collect();
            prospects.sort_by_key(|prospect| prospect.distance);
            self.groups[group].prospects = prospects;
        }
    }

    /// Takes a cache's report and answers with its orders; `None` if there is no cache of that name.
    pub fn hear(&mut self, report: &Report, now: Duration) -> Option<Orders> {
        let cache = self.config.cache_named(&report.cache)?;
        let mut orders = Orders::default();
        orders.interval_ms = (self.config.interval / self.config.speed).as_millis().max(1) as u64;
        orders.resync =
            report.sequence > 0 && self.caches[cache].heard.is_none_or(|(last, _)| last + 1 != report.sequence);
        if orders.resync {
            return Some(orders);
        }
        if report.sequence == 0 {
            self.map.forget(cache);
        }
        (self.caches[cache].heard, self.caches[cache].replication) = (Some((report.sequence, now)), report.spread);
        for (hop, bytes) in self.network.ports_of(cache).into_iter().zip([report.sent_bytes, report.received_bytes]) {
            hop.into_iter().for_each(|hop| self.read(hop, Meter::Cache, bytes, now));
        }
        let up = self.caches_where(|other| self.is_up(other, now));
        self.take_changes(cache, report, up, now);

        let (node, mut sources) = (self.network.node_of(cache), members(up).collect::<Vec<_>>());
        sources.retain(|other| self.network.hops(*other, node).is_some());
        sources.sort_by_key(|other| std::cmp::Reverse(self.free_kbps(*other, node)));
        let best = |holders: Caches| sources.iter().copied().find(|other| holders >> other & 1 == 1);
        orders.errands =
            self.replicator.commands(cache, sabr::MAX_COPIES.saturating_sub(report.copying), &self.map, best, now);
        orders.pathways = self.caches.iter().map(|cache| (Arc::clone(&cache.name), Arc::clone(&cache.url))).collect();
        let forecast = |(group, Prospect { kbps, miss_kbps, .. }): (usize, Prospect)| BandwidthForecast {
            networks: Arc::clone(&self.groups[group].networks),
            kbps,
            miss_kbps,
        };
        orders.outlooks = self.users_of(cache).into_iter().map(forecast).collect();
        Some(orders)
    }

    /// The cache map and the forecasts for a player of this group.
    pub fn advise(&self, group: usize, Question { title, period, from, count }: Question, now: Duration) -> Advice {
        let places: Vec<_> =
            (0..count as u64).map(|ahead| self.map.at((title, period, false, from.saturating_add(ahead)))).collect();
        let source = |&Prospect { cache, kbps, miss_kbps, .. }: &Prospect| {
            let held = |all: &&[(Bitrate, Caches)]| {
                all.iter().filter(|(_, caches)| caches >> cache & 1 == 1).map(|(bitrate, _)| *bitrate).collect()
            };
            let Cache { name, url, .. } = &self.caches[cache];
            Source::new(Arc::clone(name), Arc::clone(url), kbps, miss_kbps, places.iter().map(held).collect())
        };
        let Group { name, prospects, .. } = &self.groups[group];
        Advice::new(
            Arc::clone(name),
            from,
            prospects.iter().filter(|one| self.is_open(one.cache, now)).map(source).collect(),
        )
    }

    /// The group with the narrowest network that holds `client`; else the one nearest to the cache, by name or URL,
    /// `via` which the manifest came; else the first.
    pub(crate) fn group_of(&self, client: IpAddr, via: Option<&str>) -> usize {
        let networks = self
            .config
            .groups
            .iter()
            .enumerate()
            .flat_map(|(place, group)| group.networks.iter().map(move |network| (place, network)));
        let by_address =
            networks.filter(|(_, network)| network.contains(&client)).max_by_key(|(_, network)| network.prefix_len());
        let by_cache = || {
            let cache = self
                .config
                .cache_named(via?)
                .or_else(|| self.caches.iter().position(|cache| Some(&*cache.url) == via))?;
            Some(self.users_of(cache).first()?.0)
        };
        by_address.map(|(place, _)| place).or_else(by_cache).unwrap_or(0)
    }

    pub(crate) fn read(&mut self, hop: usize, meter: Meter, bytes: u64, now: Duration) {
        self.gauges[hop].read(meter, bytes, now, &self.config);
    }

    pub(crate) fn is_up(&self, cache: usize, now: Duration) -> bool {
        self.caches[cache].heard.is_some_and(|(_, at)| now <= at + PATIENCE * self.config.interval)
    }

    pub(crate) fn is_open(&self, cache: usize, now: Duration) -> bool {
        self.is_up(cache, now) && !self.caches[cache].drained
    }

    fn take_changes(&mut self, cache: usize, report: &Report, up: Caches, now: Duration) {
        let (team, was_full) =
            (up & self.caches_where(|other| self.caches[other].replication == report.spread), self.map.is_full());
        for &(change, segment) in &report.changes {
            match change {
                Change::Lost => self.map.lose(cache, segment),
                Change::Gained | Change::Missed => self.map.gain(cache, segment),
            }
            if let (Change::Missed, Some(replication)) = (change, report.spread) {
                let (title, holders) =
                    (report.titles.get(&segment.title).cloned().unwrap_or_default(), self.map.holders(segment) & up);
                self.replicator.on_miss(Miss { cache, segment, title, replication, team, holders }, now, &self.config);
            }
        }
        if self.map.is_full() && !was_full {
            tracing::warn!("the map is at max_segments, and leaves further ones out");
        }
    }

    /// The groups that may use a cache, the nearest first.
    fn users_of(&self, cache: usize) -> Vec<(usize, Prospect)> {
        let own =
            |(place, group): (usize, &Group)| Some((place, *group.prospects.iter().find(|one| one.cache == cache)?));
        let mut users: Vec<_> = self.groups.iter().enumerate().filter_map(own).collect();
        users.sort_by_key(|(_, prospect)| prospect.distance);
        users
    }

    fn caches_where(&self, holds: impl Fn(usize) -> bool) -> Caches {
        (0..self.caches.len()).filter(|cache| holds(*cache)).map(|cache| 1 << cache).sum()
    }

    /// The free bandwidth at the bottleneck of the path from `source` to `node`.
    fn free_kbps(&self, source: usize, node: usize) -> Option<u64> {
        let free = |hop: usize| {
            let rate = self.network.rate(hop).0 as f64;
            ((rate - self.gauges[hop].load).max(LEAST_FREE * rate) / 1e3).round() as u64
        };
        Some(self.network.hops(source, node)?.map(free).min().unwrap_or(UNLIMITED_KBPS))
    }
}
