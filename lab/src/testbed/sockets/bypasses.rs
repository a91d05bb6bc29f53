//! The routes by which viewers and caches reach any cache, past the caches that lie between.
//!
//! Each cache has a relay at every node, which leads one link nearer to it and shares that link with all other traffic.

use std::net::SocketAddr;
use std::sync::Arc;

use riffle_controller::Network as Paths;
use riffle_dash::Bitrate;
use riffle_net::BoxError;

use super::relay::Relay;
use crate::scenario::{Assist, Network};

pub(super) struct Bypasses {
    paths: Paths,
    /// For each cache, the relays that lead to it.
    trees: Vec<Tree>,
}

struct Tree {
    /// The cache's node, and where its proxy listens.
    node: usize,
    server: Option<SocketAddr>,
    /// A relay at each node, and then one for each viewer.
    relays: Vec<Arc<Relay>>,
}

impl Bypasses {
    pub(super) fn new(
        assist: &Assist,
        network: &Network,
        mut open: impl FnMut() -> Result<Arc<Relay>, BoxError>,
    ) -> Result<Self, BoxError> {
        let tree = |&node: &usize| {
            let relays = (0..network.nodes.len() + network.homes.len()).map(|_| open()).collect::<Result<_, _>>()?;
            Ok::<_, BoxError>(Tree { node, server: None, relays })
        };
        Ok(Self {
            paths: Paths::new(&assist.config)?,
            trees: assist.caches.iter().map(tree).collect::<Result<_, _>>()?,
        })
    }

    /// `from` is a node, or the number of nodes plus a viewer's.
    pub(super) fn address(&self, cache: usize, from: usize) -> SocketAddr {
        self.trees[cache].relays[from].address
    }

    pub(super) fn on_start(&mut self, node: usize, server: SocketAddr, network: &Network) {
        self.trees.iter_mut().filter(|tree| tree.node == node).for_each(|tree| tree.server = Some(server));
        self.lay(network);
    }

    pub(super) fn set_rate(&mut self, link: usize, rate: Bitrate, network: &Network) {
        self.paths.set_rate(link, rate);
        self.lay(network);
    }

    /// Where no path is left, a relay stays on its cut link.
    fn lay(&self, network: &Network) {
        for (cache, Tree { node: own, server, relays }) in self.trees.iter().enumerate() {
            let Some(server) = *server else { continue };
            let at = |node: usize| if node == *own { server } else { relays[node].address };
            for node in network.routers() {
                if let Some(&hop) = self.paths.path(cache, &network.nodes[node].name).unwrap_or_default().first() {
                    relays[node].lead(at(network.hop(hop).from), hop);
                }
            }
            for (viewer, (relay, home)) in relays[network.nodes.len()..].iter().zip(&network.homes).enumerate() {
                relay.lead(at(*home), 2 * network.links.len() + viewer);
            }
        }
    }
}
