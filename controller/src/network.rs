//! The links, and the paths over them.
//!
//! A *hop* is one direction of a link. Its number is twice the link's, plus the place of the end that sends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::Bitrate;

use crate::config::Config;

/// The paths from each cache and origin: by the fewest hops, then the least delay, over the links that are up.
#[derive(Debug)]
pub struct Network {
    /// Each node's number, by its name in lower case.
    nodes: HashMap<String, usize>,
    links: Vec<Link>,
    /// The hops that leave each node.
    leaving: Vec<Vec<usize>>,
    /// The nodes of the caches, and then of the origins.
    sources: Vec<usize>,
    caches: usize,
    /// For each source, the hop by which its bytes arrive at each node.
    arrivals: Vec<Vec<Option<usize>>>,
    pub(crate) groups: Vec<usize>,
    /// How often the paths have been worked out.
    pub(crate) edition: u64,
}

#[derive(Debug)]
struct Link {
    ends: [usize; 2],
    rate: Bitrate,
    delay: Duration,
    /// Whether the switch at each end has its port down.
    down: [bool; 2],
}

impl Network {
    /// The error tells what is wrong with the configuration.
    pub fn new(config: &Config) -> Result<Self, String> {
        config.validate()?;
        let mut nodes = HashMap::default();
        let mut node = |name: &String| {
            let next = nodes.len();
            *nodes.entry(name.to_lowercase()).or_insert(next)
        };
        let link = |link: &crate::config::Link| Link {
            ends: link.between.each_ref().map(&mut node),
            rate: link.rate,
            delay: link.delay,
            down: [false; 2],
        };
        let links: Vec<_> = config.links.iter().map(link).collect();
        let names = || config.caches.iter().map(|cache| &cache.name).chain(config.origins.iter().map(|one| &one.name));
        let (sources, groups) =
            (names().map(&mut node).collect(), config.groups.iter().map(|group| node(&group.name)).collect());
        let mut leaving = vec![Vec::new(); nodes.len()];
        (0..2 * links.len()).for_each(|hop| leaving[links[hop / 2].ends[hop % 2]].push(hop));
        let mut network = Self {
            nodes,
            links,
            leaving,
            sources,
            caches: config.caches.len(),
            arrivals: Vec::new(),
            groups,
            edition: 0,
        };
        network.route();
        network.check(config).map(|()| network)
    }

    /// The hops from a cache, by its place in the configuration, to a node: the last hop first. `None` if there
    /// is no path.
    pub fn path(&self, cache: usize, to: &str) -> Option<Vec<usize>> {
        Some(self.hops(cache, self.node(to)?)?.collect())
    }

    /// Gives a link, by its place in the configuration, a new rate. At 0 it is down.
    pub fn set_rate(&mut self, link: usize, rate: Bitrate) {
        self.change(link, |link| link.rate = rate);
    }

    /// Marks the switch port by which `hop` leaves as down or up.
    pub(crate) fn set_port(&mut self, hop: usize, is_down: bool) {
        self.change(hop / 2, |link| link.down[hop % 2] = is_down);
    }

    pub(crate) fn rate(&self, hop: usize) -> Bitrate {
        let link = &self.links[hop / 2];
        if link.down.contains(&true) { Bitrate(0) } else { link.rate }
    }

    pub(crate) fn hop(&self, from: &str, to: &str) -> Option<usize> {
        let (from, to) = (self.node(from)?, self.node(to)?);
        self.leaving[from].iter().copied().find(|hop| self.sender(hop ^ 1) == to)
    }

    /// As [`Self::path`], from any source.
    pub(crate) fn hops(&self, source: usize, node: usize) -> Option<impl Iterator<Item = usize>> {
        let arrivals = &self.arrivals[source];
        let is_reached = node == self.sources[source] || arrivals[node].is_some();
        is_reached.then(|| std::iter::successors(arrivals[node], |hop| arrivals[self.sender(*hop)]))
    }

    /// The number of hops and the delay from a source to a node.
    pub(crate) fn distance(&self, source: usize, node: usize) -> Option<(usize, Duration)> {
        let add = |(hops, delay), hop: usize| (hops + 1, delay + self.links[hop / 2].delay);
        Some(self.hops(source, node)?.fold((0, Duration::ZERO), add))
    }

    pub(crate) fn node_of(&self, source: usize) -> usize {
        self.sources[source]
    }

    /// The origins' indexes among the sources.
    pub(crate) fn origins(&self) -> std::ops::Range<usize> {
        self.caches..self.sources.len()
    }

    /// The hop that all a cache sends must take, and the one by which all that it fetches must come, if there are such.
    pub(crate) fn ports_of(&self, cache: usize) -> [Option<usize>; 2] {
        let node = self.sources[cache];
        let leaving = &self.leaving[node];
        if let [only] = leaving[..] {
            return [Some(only), Some(only ^ 1)];
        }
        // A cache between its clients and its upstream.
        let inward =
            self.origins().next().and_then(|origin| self.arrivals[origin][node]).filter(|_| leaving.len() == 2);
        [inward.and_then(|inward| leaving.iter().copied().find(|hop| *hop != inward ^ 1)), inward]
    }

    fn node(&self, name: &str) -> Option<usize> {
        self.nodes.get(name).or_else(|| self.nodes.get(&name.to_lowercase())).copied()
    }

    fn sender(&self, hop: usize) -> usize {
        self.links[hop / 2].ends[hop % 2]
    }

    fn change(&mut self, link: usize, change: impl FnOnce(&mut Link)) {
        let was_up = self.rate(2 * link).0 > 0;
        change(&mut self.links[link]);
        if was_up != (self.rate(2 * link).0 > 0) {
            self.route();
        }
    }

    fn route(&mut self) {
        self.arrivals = self.sources.iter().map(|source| self.arrivals_from(*source)).collect();
        self.edition += 1;
    }

    /// Dijkstra's algorithm. No path leads through an origin.
    fn arrivals_from(&self, start: usize) -> Vec<Option<usize>> {
        let mut arrivals = vec![None; self.leaving.len()];
        let mut frontier = BinaryHeap::from([Reverse((0, Duration::ZERO, None::<usize>))]);
        while let Some(Reverse((hops, delay, hop))) = frontier.pop() {
            let node = hop.map_or(start, |hop| self.sender(hop ^ 1));
            if hop.is_some() && (node == start || arrivals[node].is_some()) {
                continue;
            }
            arrivals[node] = hop;
            if node == start || !self.sources[self.caches..].contains(&node) {
                let open = self.leaving[node].iter().filter(|hop| self.rate(**hop).0 > 0);
                frontier.extend(open.map(|hop| Reverse((hops + 1, delay + self.links[hop / 2].delay, Some(*hop)))));
            }
        }
        arrivals
    }

    fn check(&self, config: &Config) -> Result<(), String> {
        for (number, link) in config.links.iter().enumerate() {
            if self.hop(&link.between[0], &link.between[1]) != Some(2 * number) {
                return Err(format!("link {}: an earlier one has the same ends", number + 1));
            }
        }
        let lost = |from: &str, to: &str| Err(format!("no links lead from {from} to {to}"));
        for (place, cache) in config.caches.iter().enumerate() {
            let users = config.groups.iter().zip(&self.groups).filter(|(group, _)| config.may_use(group, place));
            if let Some((group, _)) = users.into_iter().find(|(_, node)| self.hops(place, **node).is_none()) {
                return lost(&cache.name, &group.name);
            }
            let mut origins = config.origins.iter().zip(self.origins());
            if let Some((origin, _)) = origins.find(|(_, source)| self.hops(*source, self.sources[place]).is_none()) {
                return lost(&origin.name, &cache.name);
            }
        }
        Ok(())
    }
}
