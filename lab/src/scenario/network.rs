//! Origins, routers, the links between them, and the routes over those links.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};

#[derive(Debug, Default)]
pub(crate) struct Network {
    /// The origins, then the routers.
    pub(crate) nodes: Vec<Node>,
    pub(crate) origins: usize,
    pub(crate) links: Vec<Link>,
    /// Each viewer's router.
    pub(crate) homes: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) name: Arc<str>,
    /// A router with viewers is an edge.
    pub(crate) viewers: usize,
    pub(crate) capacity: ByteSize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) ends: [usize; 2],
    /// The rate in each direction.
    pub(crate) rate: Bitrate,
    /// The one-way delay.
    pub(crate) delay: Duration,
}

/// One direction of a link. Hops are numbered twice the link's number, plus the place of the sending end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    pub(crate) number: usize,
    pub(crate) from: usize,
    pub(crate) to: usize,
}

/// For each origin and router, the hop by which that origin's bytes arrive there.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Routes(Vec<Vec<Option<Hop>>>);

impl Hop {
    pub(crate) fn link(self) -> usize {
        self.number / 2
    }
}

impl Network {
    pub(crate) fn routers(&self) -> std::ops::Range<usize> {
        self.origins..self.nodes.len()
    }

    /// Every hop, in the order of their numbers.
    pub(crate) fn hops(&self) -> impl Iterator<Item = Hop> {
        (0..2 * self.links.len()).map(|number| self.hop(number))
    }

    pub(crate) fn hop(&self, number: usize) -> Hop {
        let ends = self.links[number / 2].ends;
        Hop { number, from: ends[number % 2], to: ends[1 - number % 2] }
    }

    /// The hops to a router from the routers next to it.
    pub(crate) fn peers_of(&self, node: usize) -> impl Iterator<Item = Hop> {
        self.hops().filter(move |hop| hop.to == node && hop.from >= self.origins)
    }

    /// Titles are dealt out among the origins.
    pub(crate) fn origin_of(&self, title: u32) -> usize {
        title as usize % self.origins
    }

    /// Routes by the fewest hops, then the least delay. A link that is cut is used only where there is no other route,
    /// and
    /// no route leads through an origin.
    pub(crate) fn routes(&self, is_cut: impl Fn(usize) -> bool) -> Routes {
        let mut leaving = vec![Vec::new(); self.nodes.len()];
        self.hops().filter(|hop| hop.to >= self.origins).for_each(|hop| leaving[hop.from].push(hop));
        let from_origin = |origin: usize| {
            let mut arrivals = vec![None; self.nodes.len()];
            let mut frontier = BinaryHeap::from([Reverse(((0, 0, Duration::ZERO), None::<(usize, usize)>))]);
            while let Some(Reverse(((cuts, hops, delay), step))) = frontier.pop() {
                let hop = step.map(|(from, place)| -> Hop { leaving[from][place] });
                let node = hop.map_or(origin, |hop| hop.to);
                if arrivals[node].is_some() {
                    continue;
                }
                arrivals[node] = hop;
                for (place, next) in leaving[node].iter().enumerate() {
                    let link = next.link();
                    let cost = (cuts + u32::from(is_cut(link)), hops + 1, delay + self.links[link].delay);
                    frontier.push(Reverse((cost, Some((node, place)))));
                }
            }
            arrivals
        };
        Routes((0..self.origins).map(from_origin).collect())
    }
}

impl Routes {
    /// `None` at an origin, and where there is no route.
    pub(crate) fn arrival(&self, origin: usize, node: usize) -> Option<Hop> {
        self.0[origin][node]
    }

    /// The hops from `node` up to the origin.
    pub(crate) fn climb(&self, origin: usize, node: usize) -> impl Iterator<Item = Hop> {
        std::iter::successors(self.arrival(origin, node), move |hop| self.arrival(origin, hop.from))
    }
}
