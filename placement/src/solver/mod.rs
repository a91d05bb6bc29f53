//! Placing items on the nodes of trees, within capacities, for the most gain: the model of every central planner.

mod embedded;
#[cfg(feature = "highs")]
mod highs;
mod linear;
mod problem;
mod solution;
#[cfg(test)]
mod tests;
mod tree;

use std::str::FromStr;
use std::time::Duration;

pub use self::problem::Problem;
pub(crate) use self::problem::{Demand, Item, Profile, Sense};
pub(crate) use self::solution::Effort;
pub use self::solution::Solution;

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
