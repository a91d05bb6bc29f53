//! Placing items on the nodes of trees, within capacities, for the most gain: the model of every central planner.

mod embedded;
#[cfg(feature = "highs")]
mod highs;
mod linear;
mod problem;
#[cfg(test)]
mod tests;
mod tree;

use std::str::FromStr;
use std::time::Duration;

pub use self::problem::Problem;
pub(crate) use self::problem::{Demand, Item, Profile, Sense};

/// What solves a [`Problem`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Solver {
    /// Lagrangian relaxation and local search. It leaves out RippleClassic's popularity constraint.
    #[default]
    Embedded,
    /// The exact model, by HiGHS.
    #[cfg(feature = "highs")]
    Highs,
}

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
    /// Its value.
    pub objective: f64,
    /// No placement is better than this.
    pub bound: f64,
    /// The solver, and the constraints that it kept.
    pub method: &'static str,
    /// For each item.
    pub(crate) holders: Vec<Vec<usize>>,
    /// Of a byte at each node, where the embedded planner has found them.
    prices: Vec<f64>,
}

impl Solver {
    /// `like` is the solution of a problem with the same nodes and nearly the same gains.
    pub(crate) fn solve(
        self,
        problem: &Problem,
        effort: Effort,
        like: Option<&Solution>,
        #[allow(unused)] time_limit: Duration,
    ) -> Solution {
        match self {
            Self::Embedded => embedded::solve(problem, effort, like),
            #[cfg(feature = "highs")]
            Self::Highs => highs::solve(problem, effort, time_limit),
        }
    }
}

impl FromStr for Solver {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name.trim().to_ascii_lowercase().as_str() {
            "embedded" => Ok(Self::Embedded),
            #[cfg(feature = "highs")]
            "highs" => Ok(Self::Highs),
            #[cfg(not(feature = "highs"))]
            "highs" => Err("this riffle was built without HiGHS; build it with --features highs".to_owned()),
            _ => Err(format!("{name:?} is not one of embedded, highs")),
        }
    }
}
