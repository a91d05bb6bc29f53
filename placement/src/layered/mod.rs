//! Caching layered video in the caches of one region (Poularakis, Iosifidis, Argyriou, Koutsopoulos and Tassiulas,
//! IEEE TMC 2019).
//!
//! A quality needs its layer and all below it. They come side by side, so its delay is that of the slowest. The paper
//! takes layers to shrink as they rise, and then only the lowest few of a video are worth keeping. Real ones often
//! grow, so here every subset is valued.

mod femtocaching;
mod knapsack;
mod lcc;
mod region;
#[cfg(test)]
mod tests;

use std::str::FromStr;

use riffle_dash::Rung;

pub use self::region::{Cache, Holdings, Region, Service, Video};

/// A video's layers are the bits of a byte.
pub const MAX_LAYERS: usize = 8;
/// The most caches in a region.
pub const MAX_CACHES: usize = 32;

/// How layers are placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// IC: each cache for its own viewers, with no help from the others.
    Independent,
    /// LCC: a share of each cache for the region, and the rest for its own viewers.
    Cooperative,
    /// Femtocaching: again and again, the layer and cache that save the most.
    Greedy,
}

/// LCC's F, the share of each cache that is filled for the whole region.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Sharing {
    /// A given share, from 0 to 1.
    Given(f64),
    /// The one for which theorem 3 promises most.
    Bound,
    /// The best of 0, 0.1 and so on up to 1.
    #[default]
    Sweep,
}

/// What a [`Method`] has come to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The placement.
    pub holdings: Holdings,
    /// How the placement was found.
    pub solver: String,
    /// The share F that LCC used.
    pub shared: Option<f64>,
}

impl Method {
    /// The method of a policy, by its name.
    pub fn of(policy: &str) -> Option<Self> {
        [("ic", Self::Independent), ("lcc", Self::Cooperative), ("femtocaching", Self::Greedy)]
            .into_iter()
            .find(|(name, _)| *name == policy)
            .map(|(_, method)| method)
    }

    /// Whether caches fetch from each other under it.
    pub fn cooperates(self) -> bool {
        self != Self::Independent
    }

    /// Each knapsack is packed to within `epsilon` of its best; at 0, exactly.
    pub fn place(self, region: &Region, sharing: Sharing, epsilon: f64) -> Outcome {
        if self == Self::Greedy {
            return Outcome { holdings: femtocaching::place(region), solver: "greedy".to_owned(), shared: None };
        }
        let shares = match sharing {
            _ if !self.cooperates() || region.caches.len() < 2 => vec![0.0],
            Sharing::Given(share) => vec![share],
            Sharing::Bound => vec![lcc::Guarantee::of(region).best_share()],
            Sharing::Sweep => (0..=10).map(|tenths| f64::from(tenths) / 10.0).collect(),
        };
        let mut stages = lcc::Stages::new(region, epsilon);
        let tried = shares.into_iter().map(|share| {
            let holdings = stages.place(share);
            (Service::total(&region.serve(&holdings, self.cooperates())).delay, share, holdings)
        });
        let (_, share, holdings) = tried.min_by(|a, b| a.0.total_cmp(&b.0)).expect("a share was tried");
        let knapsacks = match stages.worst_gap {
            gap if gap <= knapsack::ROUNDING => "exact knapsacks".to_owned(),
            gap => format!("knapsacks within {:.4}% of their best", 100.0 * gap),
        };
        let shared = self.cooperates().then_some(share);
        Outcome {
            holdings,
            solver: knapsacks + &shared.map(|share| format!(", F = {share:.2}")).unwrap_or_default(),
            shared,
        }
    }

    /// No placement has a lower mean delay. Caches that cooperate are taken as one, with no delay between them.
    pub fn bound(self, region: &Region) -> f64 {
        let nothing = Service::total(&region.serve(&Holdings::none(region), false));
        let saved = lcc::Stages::new(region, 0.0).most_saved(self.cooperates());
        Service { delay: (nothing.delay - saved).max(0.0), ..nothing }.mean_delay()
    }
}

impl FromStr for Sharing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "bound" => Ok(Self::Bound),
            "sweep" => Ok(Self::Sweep),
            share => share
                .parse()
                .ok()
                .filter(|share| (0.0..=1.0).contains(share))
                .map(Self::Given)
                .ok_or_else(|| format!("{text:?} is not bound, sweep or a share from 0 to 1")),
        }
    }
}

impl std::fmt::Display for Sharing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Given(share) => write!(f, "{share}"),
            Self::Bound => f.write_str("bound"),
            Self::Sweep => f.write_str("sweep"),
        }
    }
}

/// A title's representations as videos: each base with the layers over it. One without layers is a video by itself.
pub fn videos_of(mut rungs: Vec<Rung>) -> Vec<Vec<Rung>> {
    let track = |rung: &Rung| (rung.first.period, rung.first.kind.as_str());
    rungs.sort_by_key(|rung| (track(rung), rung.first.bitrate));
    let stacks = rungs.chunk_by(|lower, upper| track(lower) == track(upper) && upper.first.layer > 0);
    stacks.flat_map(|layers| layers.chunks(MAX_LAYERS)).map(<[_]>::to_vec).collect()
}
