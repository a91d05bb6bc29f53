//! Where to put one item when each node has a price and no capacity: facility location on a tree, solved exactly by
//! the dynamic programme of Kolen (1983). Those whom one node serves are connected, which is what makes it work.

use super::problem::{Item, Problem};

/// The part of a tree that matters to an item. Children come before their parents, so a subtree is a range.
pub(super) struct Subtree {
    pub(super) nodes: Vec<usize>,
    parents: Vec<Option<usize>>,
    /// Where each one's range starts.
    starts: Vec<usize>,
}

/// Room for the programme's tables.
#[derive(Default)]
pub(super) struct Scratch {
    /// For each node and each server, the origin last: the most that the node's subtree gains if that serves it.
    values: Vec<f64>,
    /// For each node, the best server within its subtree.
    inner: Vec<usize>,
    servers: Vec<usize>,
}

impl Subtree {
    pub(super) fn new(problem: &Problem, tree: usize, edges: &[usize]) -> Self {
        let (count, parents) = (problem.capacities.len(), &problem.trees[tree]);
        let mut matters = vec![problem.off_path; count];
        edges.iter().flat_map(|edge| problem.climb(tree, *edge)).for_each(|node| matters[node] = true);
        let path = |node: &usize| {
            let mut path: Vec<_> = problem.climb(tree, *node).collect();
            path.reverse();
            // After all that start with the same nodes.
            path.push(usize::MAX);
            path
        };
        let mut nodes: Vec<_> = (0..count).filter(|node| matters[*node]).collect();
        nodes.sort_by_cached_key(path);
        let parents: Vec<_> =
            nodes.iter().map(|node| nodes.iter().position(|other| Some(*other) == parents[*node])).collect();
        let mut starts: Vec<_> = (0..nodes.len()).collect();
        for (child, parent) in parents.iter().enumerate().filter_map(|(child, parent)| Some((child, (*parent)?))) {
            starts[parent] = starts[parent].min(starts[child]);
        }
        Self { nodes, parents, starts }
    }

    /// The most gain less prices. `holders` gets the nodes that give it.
    pub(super) fn best(
        &self,
        problem: &Problem,
        item: &Item,
        price: impl Fn(usize) -> f64,
        scratch: &mut Scratch,
        holders: &mut Vec<usize>,
    ) -> f64 {
        holders.clear();
        if let [only] = item.demands[..] {
            let profit = |node: &usize| only.weight * problem.profiles[only.profile].gains[*node] - price(*node);
            let best = self
                .nodes
                .iter()
                .map(|node| (profit(node), *node))
                .max_by(|a, b| a.0.total_cmp(&b.0))
                .filter(|(profit, _)| *profit > 0.0);
            holders.extend(best.map(|(_, node)| node));
            return best.map_or(0.0, |(profit, _)| profit);
        }
        let (count, Scratch { values, inner, servers }) = (self.nodes.len(), scratch);
        let (origin, width) = (count, count + 1);
        values.clear();
        values.resize(count * width, 0.0);
        for demand in &item.demands {
            let profile = &problem.profiles[demand.profile];
            let row = self.nodes.iter().position(|node| *node == profile.edge).expect("the subtree has every edge");
            values[row * width..]
                .iter_mut()
                .zip(&self.nodes)
                .for_each(|(value, node)| *value += demand.weight * profile.gains[*node]);
        }
        inner.clear();
        for place in 0..count {
            let ((done, later), inside) = (values.split_at_mut((place + 1) * width), self.starts[place]..=place);
            let row = &mut done[place * width..];
            row[place] -= price(self.nodes[place]);
            inner.push(inside.clone().max_by(|a, b| row[*a].total_cmp(&row[*b])).expect("it has itself"));
            let Some(parent) = self.parents[place] else { continue };
            for (server, value) in later[(parent - place - 1) * width..][..width].iter_mut().enumerate() {
                *value += if inside.contains(&server) { row[server] } else { row[server].max(row[inner[place]]) };
            }
        }
        let mut total = 0.0;
        servers.resize(count, origin);
        for place in (0..count).rev() {
            let (row, offered) =
                (&values[place * width..], self.parents[place].map_or(origin, |parent| servers[parent]));
            let keeps = (self.starts[place]..=place).contains(&offered) || row[offered] >= row[inner[place]];
            servers[place] = if keeps { offered } else { inner[place] };
            holders.extend((servers[place] == place).then_some(self.nodes[place]));
            total += if self.parents[place].is_none() { row[servers[place]] } else { 0.0 };
        }
        total
    }
}
