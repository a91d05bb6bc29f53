//! The settings of planners.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::Bitrate;

use super::Model;
use crate::layered::Sharing;
use crate::solver::Solver;

/// What can be set of a planner. The defaults are the papers', where they give one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tuning {
    /// How often a new plan is made.
    pub round: Duration,
    /// The time after which a request counts half.
    pub half_life: Duration,
    /// Whether nothing is kept but what a plan names.
    pub strict: bool,
    /// Whether `streamcache` fetches from its neighbours, as in the dissertation.
    pub off_path: bool,
    /// η of the reward function: more of it trades bitrate for stability.
    pub eta: f64,
    /// The `p` of `probcache-ripple`.
    pub filter: f64,
    /// What solves the central models.
    pub solver: Solver,
    /// The longest that HiGHS may take over one model.
    pub time_limit: Duration,
    /// The F of `lcc`.
    pub sharing: Sharing,
    /// How far from its best a knapsack of `ic` or `lcc` may be packed.
    pub epsilon: f64,
    /// The rate at which one layer comes from the origin, in place of what is measured.
    pub origin_rate: Option<Bitrate>,
    /// The same from a peer.
    pub peer_rate: Option<Bitrate>,
    /// What `predictive-ripple` has learnt.
    pub model: Option<Arc<Model>>,
    /// The share of the steps in which it explores. At 0 it learns nothing.
    pub explore: f64,
    /// Its rounds in an episode.
    pub steps: u32,
    /// Its rounds of plain LFU before the first partition, if it has no model.
    pub first_rounds: u32,
    /// Whether statistics are gathered and sent, but no plan is made.
    pub observe_only: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            round: Duration::from_secs(60),
            half_life: Duration::from_secs(3600),
            strict: false,
            off_path: false,
            eta: 1.0,
            filter: 0.2,
            solver: Solver::default(),
            time_limit: Duration::from_secs(20),
            sharing: Sharing::default(),
            epsilon: 0.0,
            origin_rate: None,
            peer_rate: None,
            model: None,
            explore: 0.0,
            steps: 8,
            first_rounds: 10,
            observe_only: false,
        }
    }
}

impl Tuning {
    /// Names a setting that is out of its range, and the range.
    pub fn check(&self) -> Result<(), (&'static str, &'static str)> {
        let (day, share) = (Duration::from_secs(86_400), 0.0..=1.0);
        let rules = [
            ((Duration::from_millis(100)..=day).contains(&self.round), "round", "from 100ms to 1d"),
            ((Duration::from_secs(1)..=day * 365).contains(&self.half_life), "half_life", "from 1s to 365d"),
            ((0.0..=1000.0).contains(&self.eta), "eta", "from 0 to 1000"),
            (share.contains(&self.filter), "filter", "from 0 to 1"),
            ((0.0..=0.9).contains(&self.epsilon), "epsilon", "from 0 to 0.9"),
            (share.contains(&self.explore), "explore", "from 0 to 1"),
            ((Duration::from_millis(10)..=day).contains(&self.time_limit), "time_limit", "from 10ms to 1d"),
            ((1..=1000).contains(&self.steps), "steps", "from 1 to 1000"),
        ];
        rules.into_iter().find(|(holds, ..)| !holds).map_or(Ok(()), |(_, key, range)| Err((key, range)))
    }
}
