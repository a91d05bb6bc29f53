//! The links, and the paths over them.
//!
//! A *way* is one direction of a link. Its number is twice the link's, plus the place of the end that sends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::Bitrate;

use crate::config::Config;

/// The paths from each cache and origin: by the fewest hops, then the least delay, over the links that are up.
#[derive(Debug)]
pub struct Network {
    /// By their names in lower case.
    nodes: HashMap<String, usize>,
    links: Vec<Link>,
    /// For each node.
    leaving: Vec<Vec<usize>>,
    /// The nodes of the caches, and then of the origins.
    sources: Vec<usize>,
    caches: usize,
    /// For each of those, the way by which its bytes arrive at each node.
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
        (0..2 * links.len()).for_each(|way| leaving[links[way / 2].ends[way % 2]].push(way));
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

    /// The ways from a cache, by its place in the configuration, to a node: the last way first. `None` if none lead there.
    pub fn path(&self, cache: usize, to: &str) -> Option<Vec<usize>> {
        Some(self.ways(cache, self.node(to)?)?.collect())
    }

    /// Gives a link, by its place in the configuration, a new rate. At 0 it is down.
    pub fn set_rate(&mut self, link: usize, rate: Bitrate) {
        self.change(link, |link| link.rate = rate);
    }

    /// `way` leaves by that port.
    pub(crate) fn set_port(&mut self, way: usize, is_down: bool) {
        self.change(way / 2, |link| link.down[way % 2] = is_down);
    }

    pub(crate) fn rate(&self, way: usize) -> Bitrate {
        let link = &self.links[way / 2];
        if link.down.contains(&true) { Bitrate(0) } else { link.rate }
    }

    pub(crate) fn way(&self, from: &str, to: &str) -> Option<usize> {
        let (from, to) = (self.node(from)?, self.node(to)?);
        self.leaving[from].iter().copied().find(|way| self.sender(way ^ 1) == to)
    }

    /// As [`Self::path`], from any source.
    pub(crate) fn ways(&self, source: usize, node: usize) -> Option<impl Iterator<Item = usize>> {
        let arrivals = &self.arrivals[source];
        let is_reached = node == self.sources[source] || arrivals[node].is_some();
        is_reached.then(|| std::iter::successors(arrivals[node], |way| arrivals[self.sender(*way)]))
    }

    /// Hops, then delay.
    pub(crate) fn distance(&self, source: usize, node: usize) -> Option<(usize, Duration)> {
        let add = |(hops, delay), way: usize| (hops + 1, delay + self.links[way / 2].delay);
        Some(self.ways(source, node)?.fold((0, Duration::ZERO), add))
    }

    pub(crate) fn node_of(&self, source: usize) -> usize {
        self.sources[source]
    }

    /// Their places among the sources.
    pub(crate) fn origins(&self) -> std::ops::Range<usize> {
        self.caches..self.sources.len()
    }

    /// The way that all a cache sends must take, and the one by which all that it fetches must come, if there are such.
    pub(crate) fn ports_of(&self, cache: usize) -> [Option<usize>; 2] {
        let node = self.sources[cache];
        let leaving = &self.leaving[node];
        if let [only] = leaving[..] {
            return [Some(only), Some(only ^ 1)];
        }
        // A cache between its clients and its upstream.
        let inward =
            self.origins().next().and_then(|origin| self.arrivals[origin][node]).filter(|_| leaving.len() == 2);
        [inward.and_then(|inward| leaving.iter().copied().find(|way| *way != inward ^ 1)), inward]
    }

    fn node(&self, name: &str) -> Option<usize> {
        self.nodes.get(name).or_else(|| self.nodes.get(&name.to_lowercase())).copied()
    }

    fn sender(&self, way: usize) -> usize {
        self.links[way / 2].ends[way % 2]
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
        while let Some(Reverse((hops, delay, way))) = frontier.pop() {
            let node = way.map_or(start, |way| self.sender(way ^ 1));
            if way.is_some() && (node == start || arrivals[node].is_some()) {
                continue;
            }
            arrivals[node] = way;
            if node == start || !self.sources[self.caches..].contains(&node) {
                let open = self.leaving[node].iter().filter(|way| self.rate(**way).0 > 0);
                frontier.extend(open.map(|way| Reverse((hops + 1, delay + self.links[way / 2].delay, Some(*way)))));
            }
        }
        arrivals
    }

    fn check(&self, config: &Config) -> Result<(), String> {
        for (number, link) in config.links.iter().enumerate() {
            if self.way(&link.between[0], &link.between[1]) != Some(2 * number) {
                return Err(format!("link {}: an earlier one has the same ends", number + 1));
            }
        }
        let lost = |from: &str, to: &str| Err(format!("no links lead from {from} to {to}"));
        for (place, cache) in config.caches.iter().enumerate() {
            let users = config.groups.iter().zip(&self.groups).filter(|(group, _)| config.may_use(group, place));
            if let Some((group, _)) = users.into_iter().find(|(_, node)| self.ways(place, **node).is_none()) {
                return lost(&cache.name, &group.name);
            }
            let mut origins = config.origins.iter().zip(self.origins());
            if let Some((origin, _)) = origins.find(|(_, source)| self.ways(*source, self.sources[place]).is_none()) {
                return lost(&origin.name, &cache.name);
            }
        }
        Ok(())
    }
}
