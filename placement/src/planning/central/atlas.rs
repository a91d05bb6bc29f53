//! The network that the reports describe.

use crate::planning::key::NodeId;
use crate::planning::payloads::central::Facts;
use crate::planning::scheme::Heard;

/// A model has tables of nodes by nodes.
const MAX_NODES: usize = 512;

/// Nodes and trees are numbered by their places here.
pub(super) struct Atlas {
    /// The nodes' ids, sorted.
    pub(super) ids: Vec<NodeId>,
    pub(super) capacities: Vec<u64>,
    trees: Vec<u64>,
    /// Each node's parent in each tree.
    pub(super) parents: Vec<Vec<Option<usize>>>,
}

impl Atlas {
    /// Returns the atlas and each node's facts. A parent that has not reported counts as the origin.
    pub(super) fn new(heard: &Heard<NodeId, Facts>) -> (Self, Vec<&Facts>) {
        let (ids, facts): (Vec<NodeId>, Vec<&Facts>) = heard.iter().take(MAX_NODES).unzip();
        let mut trees: Vec<_> = facts.iter().flat_map(|facts| &facts.uplinks).map(|uplink| uplink.tree).collect();
        trees.sort_unstable();
        trees.dedup();
        let capacities = facts.iter().map(|facts| facts.capacity).collect();
        let mut atlas = Self { parents: vec![vec![None; ids.len()]; trees.len()], ids, capacities, trees };
        for (node, uplink) in
            facts.iter().enumerate().flat_map(|(node, facts)| facts.uplinks.iter().map(move |uplink| (node, uplink)))
        {
            let (tree, parent) =
                (atlas.tree(uplink.tree), uplink.parent.and_then(|id| atlas.ids.binary_search(&id).ok()));
            // Reports of different ages could make a ring.
            let is_ring = std::iter::successors(parent, |above| atlas.parents[tree][*above]).any(|above| above == node);
            atlas.parents[tree][node] = if is_ring { None } else { parent };
        }
        (atlas, facts)
    }

    pub(super) fn tree(&self, name: u64) -> usize {
        self.trees.partition_point(|known| *known < name)
    }

    /// From a node up to its root.
    pub(super) fn path(&self, tree: usize, node: usize) -> Vec<usize> {
        std::iter::successors(Some(node), |node| self.parents[tree][*node]).collect()
    }
}
