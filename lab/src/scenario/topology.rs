//! Reading `[topology]`, `[links]`, `[[link]]` and `[[node]]` into a [`Network`].

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};

use super::keys::{Keys, Read, Table};
use super::network::{Link, Network, Node};
use super::shapes::Shape;
use super::spelling::nearest;

const MAX_ROUTERS: u64 = 10_000;
const MAX_ORIGINS: u64 = 64;
const MAX_VIEWERS: u64 = 1_000_000;
const MAX_DEPTH: usize = 64;
pub(super) const RATES: RangeInclusive<Bitrate> = Bitrate(1_000)..=Bitrate(1_000_000_000_000);
pub(super) const DELAYS: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Chain,
    Tree,
    BarabasiAlbert,
    Explicit,
}

const KINDS: [(&str, Kind); 4] = [
    ("chain", Kind::Chain),
    ("tree", Kind::Tree),
    ("barabasi-albert", Kind::BarabasiAlbert),
    ("explicit", Kind::Explicit),
];

/// The network, with its viewers but without capacities.
pub(super) fn read(keys: &Keys<'_>) -> Read<Network> {
    let (topology, defaults) = (keys.table("topology"), keys.table("links"));
    let usual = Link {
        ends: [0, 0],
        rate: defaults.within("rate", RATES)?.unwrap_or(Bitrate(20_000_000)),
        delay: defaults.within("delay", DELAYS)?.unwrap_or(Duration::from_millis(2)),
    };
    let is_drawn =
        topology.has("paths") || !topology.has("routers") && !topology.has("levels") && keys.tables("link").count() > 0;
    let kind = topology.choice("shape", &KINDS)?.unwrap_or(match () {
        () if is_drawn => Kind::Explicit,
        () if topology.has("levels") || topology.has("fanout") => Kind::Tree,
        () => Kind::Chain,
    });
    let (mut network, edges) = match kind {
        Kind::Explicit => (explicit(keys, usual)?, None),
        _ => generated(shape(&topology, kind)?, usual),
    };
    let leaves = |network: &Network| {
        let routes = network.routes(|_| false);
        let hops = (0..network.origins).flat_map(|origin| network.routers().map(move |node| (origin, node)));
        let forwarding: HashSet<_> =
            hops.filter_map(|(origin, node)| Some(routes.arrival(origin, node)?.from)).collect();
        network.routers().filter(|node| !forwarding.contains(node)).collect::<Vec<_>>()
    };
    if topology.get("siblings")?.unwrap_or(false) {
        link_siblings(&mut network, usual);
    }
    keys.tables("link").try_for_each(|table| adjust_link(&table, &mut network, usual))?;
    check_routes(&topology, &network)?;
    let edges = match edges {
        Some(edges) => edges,
        None => routers(&topology, "edges", &network)?.unwrap_or_else(|| leaves(&network)),
    };
    place_viewers(keys, &mut network, edges)?;
    Ok(network)
}

/// The router that a key names.
pub(super) fn router(table: &Table<'_>, key: &str, name: &str, network: &Network) -> Read<usize> {
    let found = node(table, key, name, network)?;
    if found < network.origins {
        Err(table.error(key, format_args!("{name} is an origin, not a router")))
    } else {
        Ok(found)
    }
}

/// The routers that a key lists, if it is given.
pub(super) fn routers(table: &Table<'_>, key: &str, network: &Network) -> Read<Option<Vec<usize>>> {
    table
        .has(key)
        .then(|| names(table, key)?.iter().map(|name| router(table, key, name, network)).collect())
        .transpose()
}

/// The two nodes that a key names, and the link between them if there is one.
pub(super) fn link(table: &Table<'_>, key: &str, network: &Network) -> Read<([usize; 2], Option<usize>)> {
    let ends = match &names(table, key)?[..] {
        [a, b] if a != b => [node(table, key, a, network)?, node(table, key, b, network)?],
        _ => return Err(table.error(key, "name the two ends of a link, as in \"r1 r2\"")),
    };
    Ok((ends, network.links.iter().position(|link| link.ends == ends || link.ends == [ends[1], ends[0]])))
}

fn node(table: &Table<'_>, key: &str, name: &str, network: &Network) -> Read<usize> {
    let all = || network.nodes.iter().map(|node| &*node.name);
    let found = all().position(|known| known.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        table.error(key, format_args!("there is no node {name:?}; the nearest is {}", nearest(name, all())))
    })
}

fn names(table: &Table<'_>, key: &str) -> Read<Vec<String>> {
    Ok(table.list::<String>(key)?.iter().flatten().flat_map(|item| words(item)).collect())
}

fn words(text: &str) -> Vec<String> {
    let words = text.split(|c: char| c.is_whitespace() || ",;>".contains(c)).map(|word| word.trim_matches('-'));
    words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

fn shape(topology: &Table<'_>, kind: Kind) -> Read<Shape> {
    let count = |key, most, default| Ok(topology.within(key, 1..=most)?.map_or(default, |count| count as usize));
    let origins = count("origins", MAX_ORIGINS, 1)?;
    if kind == Kind::Tree && topology.one_of(&["routers", "levels"])? == Some("levels") {
        let widths = topology.list::<u64>("levels")?.unwrap_or_default();
        if widths[0] != 1
            || widths.contains(&0)
            || widths.iter().fold(0, |sum, width| width.saturating_add(sum)) > MAX_ROUTERS
        {
            let cause = format!("the first level has 1 router, no level has none, and all have up to {MAX_ROUTERS}");
            return Err(topology.error("levels", cause));
        }
        return Ok(Shape::levels(&widths.iter().map(|width| *width as usize).collect::<Vec<_>>(), origins));
    }
    let routers = count("routers", MAX_ROUTERS, 1)?;
    Ok(match kind {
        Kind::Tree => Shape::tree(routers, count("fanout", MAX_ROUTERS, 2)?, origins),
        Kind::BarabasiAlbert => {
            let (attach, edges) = (count("attach", 16, 2)?, count("edges", routers as u64, routers.div_ceil(2))?);
            Shape::barabasi_albert(routers, attach, edges, origins, topology.get("seed")?.unwrap_or(1))
        }
        _ => Shape::tree(routers, 1, origins),
    })
}

fn generated(Shape { routers, links, gateways, edges }: Shape, usual: Link) -> (Network, Option<Vec<usize>>) {
    let origins = gateways.len();
    let origin_name = |number| if origins == 1 { "origin".to_owned() } else { format!("origin{number}") };
    let names = (1..=origins).map(origin_name).chain((1..=routers).map(|number| format!("r{number}")));
    let uplinks = gateways.iter().enumerate().map(|(origin, router)| [origin, origins + router]);
    let ends = uplinks.chain(links.iter().map(|ends| ends.map(|router| origins + router)));
    (assemble(names, origins, ends, usual), edges.map(|edges| edges.iter().map(|router| origins + router).collect()))
}

/// The nodes are those that paths and links name. A name that starts with `origin` is an origin's.
fn explicit(keys: &Keys<'_>, usual: Link) -> Read<Network> {
    let topology = keys.table("topology");
    let drawn = topology.list::<String>("paths")?.unwrap_or_default();
    let mut paths: Vec<_> = drawn.iter().map(|path| (words(path), topology.clone(), "paths")).collect();
    for table in keys.tables("link") {
        paths.push((names(&table, "between")?, table, "between"));
    }
    let (mut all, mut seen) = (Vec::new(), HashSet::new());
    for (path, table, key) in &paths {
        let is_name = |name: &&String| {
            let allowed = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
            allowed && name.len() <= 32 && name.starts_with(char::is_alphabetic)
        };
        if let Some(name) = path.iter().find(|name| !is_name(name)) {
            return Err(table
                .error(key, format_args!("{name:?} is not a name: a letter, then up to 31 letters, digits, _ or -")));
        }
        if path.len() < 2 || path.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(table.error(key, format_args!("{:?} does not lead from one node to another", path.join(" "))));
        }
        all.extend(path.iter().filter(|name| seen.insert(*name)).cloned());
    }
    all.sort_by_key(|name| !name.starts_with("origin"));
    let origins = all.iter().filter(|name| name.starts_with("origin")).count();
    if !(1..=MAX_ORIGINS).contains(&(origins as u64)) || !(1..=MAX_ROUTERS).contains(&((all.len() - origins) as u64)) {
        let cause = format!("there must be 1 to {MAX_ORIGINS} nodes named origin..., and 1 to {MAX_ROUTERS} routers");
        return Err(topology.error("paths", cause));
    }
    let (numbers, mut linked): (HashMap<_, _>, _) = (all.iter().zip(0..).collect(), HashSet::new());
    let ends = paths.iter().flat_map(|(path, ..)| path.windows(2)).map(|pair| [numbers[&pair[0]], numbers[&pair[1]]]);
    let ends = ends.filter(|[a, b]: &[usize; 2]| linked.insert((*a.min(b), *a.max(b))));
    Ok(assemble(all.iter().cloned(), origins, ends, usual))
}

fn assemble(
    names: impl Iterator<Item = String>,
    origins: usize,
    ends: impl Iterator<Item = [usize; 2]>,
    usual: Link,
) -> Network {
    let nodes = names.map(|name| Node { name: name.into(), viewers: 0, capacity: ByteSize(0) }).collect();
    Network { nodes, origins, links: ends.map(|ends| Link { ends, ..usual }).collect(), homes: Vec::new() }
}

/// Links each router to the next one that has the same parent on the way to the first origin.
fn link_siblings(network: &mut Network, usual: Link) {
    let (routes, mut last_child) = (network.routes(|_| false), HashMap::new());
    let linked: HashSet<_> = network.hops().map(|hop| [hop.from, hop.to]).collect();
    for hop in network.routers().filter_map(|node| routes.arrival(0, node)) {
        let ends = last_child.insert(hop.from, hop.to).map(|elder| [elder, hop.to]);
        network.links.extend(ends.filter(|ends| !linked.contains(ends)).map(|ends| Link { ends, ..usual }));
    }
}

/// Changes a link, or adds it.
fn adjust_link(table: &Table<'_>, network: &mut Network, usual: Link) -> Read<()> {
    let (ends, existing) = link(table, "between", network)?;
    let number = existing.unwrap_or(network.links.len());
    network.links.extend(existing.is_none().then_some(Link { ends, ..usual }));
    let link = &mut network.links[number];
    link.rate = table.within("rate", RATES)?.unwrap_or(link.rate);
    link.delay = table.within("delay", DELAYS)?.unwrap_or(link.delay);
    Ok(())
}

fn check_routes(topology: &Table<'_>, network: &Network) -> Read<()> {
    let routes = network.routes(|_| false);
    for (origin, node) in (0..network.origins).flat_map(|origin| network.routers().map(move |node| (origin, node))) {
        let (from, to) = (&network.nodes[origin].name, &network.nodes[node].name);
        match routes.climb(origin, node).take(MAX_DEPTH + 1).count() {
            0 => return Err(topology.error("paths", format_args!("no route leads from {from} to {to}"))),
            1..=MAX_DEPTH => {}
            _ => {
                return Err(
                    topology.error("routers", format_args!("{to} is over the limit of {MAX_DEPTH} hops from {from}"))
                );
            }
        }
    }
    Ok(())
}

/// Gives each router its viewers: as many as its `[[node]]` says, or else an even share of `demand.viewers`.
fn place_viewers(keys: &Keys<'_>, network: &mut Network, mut edges: Vec<usize>) -> Read<()> {
    for table in keys.tables("node") {
        let node = router(&table, "name", &table.required::<String>("name")?, network)?;
        if let Some(viewers) = table.within("viewers", 0..=MAX_VIEWERS)? {
            network.nodes[node].viewers = viewers as usize;
            edges.retain(|edge| *edge != node);
        }
    }
    let (demand, seated) = (keys.table("demand"), network.nodes.iter().map(|node| node.viewers).sum::<usize>());
    let dealt =
        demand.within("viewers", 1..=MAX_VIEWERS)?.map_or(if seated > 0 { 0 } else { 4 * edges.len() }, |n| n as usize);
    if edges.is_empty() && dealt > 0 || !(1..=MAX_VIEWERS as usize).contains(&(seated + dealt)) {
        let cause = format!(
            "there must be 1 to {MAX_VIEWERS} viewers, and an edge router without a count of its own for these"
        );
        return Err(demand.error("viewers", cause));
    }
    edges.iter().cycle().take(dealt).for_each(|edge| network.nodes[*edge].viewers += 1);
    network.homes = network.routers().flat_map(|node| std::iter::repeat_n(node, network.nodes[node].viewers)).collect();
    Ok(())
}
