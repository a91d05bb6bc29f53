//! The model itself.

/// Items to place. A demand gains by the best node that holds its item, and nothing if only the origin does.
#[derive(Clone, Debug)]
pub struct Problem {
    pub(crate) capacities: Vec<u64>,
    /// For each tree, each node's parent.
    pub(crate) trees: Vec<Vec<Option<usize>>>,
    pub(crate) profiles: Vec<Profile>,
    pub(crate) items: Vec<Item>,
    /// The objective when nothing is placed.
    pub(crate) base: f64,
    pub(crate) sense: Sense,
    /// Whether a demand can be served from a node that is not on its way to the origin.
    pub(crate) off_path: bool,
    /// RippleClassic's constraint (9): of two demands with one profile that are next to each other by weight, the
    /// heavier one's item is not held further up the path than the lighter one's.
    pub(crate) by_popularity: bool,
}

/// Whether gains are added to the base, or taken off it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sense {
    Maximise,
    Minimise,
}

/// What a unit of demand at an edge gains from each node. It falls with the distance along the tree.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub(crate) edge: usize,
    pub(crate) gains: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub(crate) size: u64,
    pub(crate) tree: usize,
    pub(crate) demands: Vec<Demand>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) profile: usize,
    pub(crate) weight: f64,
}

impl Problem {
    /// The segments that it could place.
    pub fn items(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn new(capacities: Vec<u64>, trees: Vec<Vec<Option<usize>>>, sense: Sense) -> Self {
        Self {
            capacities,
            trees,
            profiles: Vec::new(),
            items: Vec::new(),
            base: 0.0,
            sense,
            off_path: false,
            by_popularity: false,
        }
    }

    pub(crate) fn add_profile(&mut self, profile: Profile) -> usize {
        self.profiles.push(profile);
        self.profiles.len() - 1
    }

    /// From a node up to its root.
    pub(crate) fn climb(&self, tree: usize, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), move |node| self.trees[tree][*node])
    }

    /// A demand's edge and the holder that serves it, unless the origin does.
    pub(crate) fn service(&self, demand: &Demand, holders: &[usize]) -> Option<(usize, usize)> {
        let Profile { edge, gains } = &self.profiles[demand.profile];
        holders
            .iter()
            .filter(|node| gains[**node] > 0.0)
            .max_by(|a, b| gains[**a].total_cmp(&gains[**b]))
            .map(|node| (*edge, *node))
    }

    pub(crate) fn objective(&self, holders: &[Vec<usize>]) -> f64 {
        self.objective_at(self.gain(holders))
    }

    /// By what share one objective is better than another.
    pub(crate) fn improvement(&self, from: f64, to: f64) -> f64 {
        (if self.sense == Sense::Maximise { to - from } else { from - to }) / from.abs().max(f64::MIN_POSITIVE)
    }

    pub(super) fn objective_at(&self, gain: f64) -> f64 {
        if self.sense == Sense::Maximise { self.base + gain } else { (self.base - gain).max(0.0) }
    }

    pub(super) fn gain(&self, holders: &[Vec<usize>]) -> f64 {
        let held = self.items.iter().zip(holders).filter(|(_, holders)| !holders.is_empty());
        held.flat_map(|(item, holders)| item.demands.iter().map(|demand| self.gain_of(demand, holders.iter().copied())))
            .sum()
    }

    pub(super) fn gain_of(&self, demand: &Demand, holders: impl Iterator<Item = usize>) -> f64 {
        demand.weight * holders.map(|node| self.profiles[demand.profile].gains[node]).fold(0.0, f64::max)
    }

    /// The pairs of constraint (9): a profile, its heavier demand's item and its lighter one's.
    pub(super) fn popularity_pairs(&self) -> Vec<(usize, usize, usize)> {
        let mut rankings = vec![Vec::new(); if self.by_popularity { self.profiles.len() } else { 0 }];
        for (number, demand) in self
            .items
            .iter()
            .enumerate()
            .flat_map(|(number, item)| item.demands.iter().map(move |demand| (number, demand)))
        {
            rankings.get_mut(demand.profile).into_iter().for_each(|ranking| ranking.push((demand.weight, number)));
        }
        rankings.iter_mut().for_each(|ranking| ranking.sort_by(|a, b| b.0.total_cmp(&a.0)));
        let pairs = rankings
            .iter()
            .enumerate()
            .flat_map(|(profile, ranking)| ranking.windows(2).map(move |pair| (profile, pair[0], pair[1])));
        pairs.filter(|(_, more, less)| more.0 > less.0).map(|(profile, more, less)| (profile, more.1, less.1)).collect()
    }
}
