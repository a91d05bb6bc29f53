//! What a solver returns, and how hard it tries.

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    /// As much as a plan that is soon replaced is worth.
    Round,
    Thorough,
}

/// A placement.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// The placement's value under the problem's objective.
    pub objective: f64,
    /// No placement is better than this.
    pub bound: f64,
    /// The solver, and the constraints that it kept.
    pub method: &'static str,
    /// The nodes that hold each item.
    pub(crate) holders: Vec<Vec<usize>>,
    /// The price of a byte at each node, if the embedded planner has found them.
    pub(super) prices: Vec<f64>,
}
