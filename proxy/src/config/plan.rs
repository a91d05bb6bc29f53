//! The `[plan]` and `[[peer]]` tables.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_net::file::{FileError, read_text};
use riffle_net::settings;
use riffle_net::signature::Signer;
use riffle_placement::layered::Sharing;
use riffle_placement::planning::{Model, Tuning};
use riffle_placement::solver::Solver;
use serde::Deserialize;
use url::Url;

const MAX_MODEL: ByteSize = ByteSize::mib(512);
/// The share of the steps in which a proxy that goes on learning explores, if not said otherwise.
const EXPLORE: f64 = 0.05;

/// How a policy that plans does so.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Plan {
    /// What neighbours prove themselves by. Without it, the proxy plans alone.
    pub secret: Option<String>,
    /// A file that holds the secret.
    pub secret_file: Option<PathBuf>,
    /// How often a new plan is made.
    #[serde(deserialize_with = "settings::one")]
    pub round: Duration,
    /// The time after which a request counts half.
    #[serde(deserialize_with = "settings::one")]
    pub half_life: Duration,
    /// Whether nothing is kept but what the plan names.
    pub strict: bool,
    /// The rate at which planned segments are fetched before anyone asks.
    #[serde(deserialize_with = "settings::some")]
    pub prefetch: Option<Bitrate>,
    /// Whether `streamcache` fetches from its peers.
    pub off_path: bool,
    /// How long a peer may take to answer.
    #[serde(deserialize_with = "settings::one")]
    pub peer_timeout: Duration,
    /// η of the reward function.
    pub eta: f64,
    /// The `p` of `probcache-ripple`.
    pub filter: f64,
    /// What solves the central models.
    #[serde(deserialize_with = "settings::parsed")]
    pub solver: Solver,
    /// The longest that HiGHS may take over one model.
    #[serde(deserialize_with = "settings::one")]
    pub time_limit: Duration,
    /// The F of `lcc`.
    #[serde(deserialize_with = "settings::parsed")]
    pub f: Sharing,
    /// How far from its best a knapsack of `ic` or `lcc` may be packed.
    pub epsilon: f64,
    /// The rate at which one layer comes from the origin, in place of what is measured.
    #[serde(deserialize_with = "settings::some")]
    pub origin_rate: Option<Bitrate>,
    /// The same from a peer.
    #[serde(deserialize_with = "settings::some")]
    pub peer_rate: Option<Bitrate>,
    /// The file that `predictive-ripple` starts from.
    pub model: Option<PathBuf>,
    /// Or the model itself.
    #[serde(skip)]
    pub learnt: Option<Arc<Model>>,
    /// The file in which it keeps what it goes on to learn. If that exists, it takes the place of `model`.
    pub learn: Option<PathBuf>,
    /// The share of the steps in which it explores.
    pub explore: Option<f64>,
    /// Its rounds in an episode.
    pub steps: u32,
    /// How many times faster than real time the planner's clock runs, for the lab.
    pub speed: u32,
}

/// A neighbour from which planned segments may be fetched.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Peer {
    /// Its own `name`.
    pub name: String,
    /// Where it listens.
    #[serde(deserialize_with = "settings::one")]
    pub url: Url,
    /// The rate of the link to it, which stands in until fetches have been timed.
    #[serde(default, deserialize_with = "settings::some")]
    pub link_rate: Option<Bitrate>,
}

impl Plan {
    /// Without the model.
    pub(crate) fn tuning(&self) -> Tuning {
        let mut tuning = Tuning::default();
        (tuning.round, tuning.half_life, tuning.strict, tuning.off_path) =
            (self.round, self.half_life, self.strict, self.off_path);
        (tuning.eta, tuning.filter, tuning.solver, tuning.time_limit) =
            (self.eta, self.filter, self.solver, self.time_limit);
        (tuning.sharing, tuning.epsilon, tuning.origin_rate, tuning.peer_rate) =
            (self.f, self.epsilon, self.origin_rate, self.peer_rate);
        (tuning.steps, tuning.explore) =
            (self.steps, self.explore.or(self.learn.as_ref().map(|_| EXPLORE)).unwrap_or(0.0));
        tuning
    }

    pub(crate) fn read_model(&self) -> Result<Option<Arc<Model>>, FileError> {
        let Some(path) = self.learn.as_ref().filter(|path| path.exists()).or(self.model.as_ref()) else {
            return Ok(self.learnt.clone());
        };
        Model::from_json(&read_text(path, MAX_MODEL)?)
            .map(|model| Some(Arc::new(model)))
            .map_err(|cause| FileError::new(path, cause))
    }

    pub(crate) fn signer(&self) -> Result<Option<Signer>, FileError> {
        Signer::of(self.secret.as_deref(), self.secret_file.as_deref())
    }
}

impl Peer {
    /// Describes a neighbour.
    pub fn new(name: &str, url: Url) -> Self {
        Self { name: name.to_owned(), url, link_rate: None }
    }
}

impl Default for Plan {
    fn default() -> Self {
        let Tuning {
            round, half_life, strict, off_path, eta, filter, solver, time_limit, sharing, epsilon, steps, ..
        } = Tuning::default();
        Self {
            secret: None,
            secret_file: None,
            round,
            half_life,
            strict,
            prefetch: None,
            off_path,
            peer_timeout: Duration::from_millis(500),
            eta,
            filter,
            solver,
            time_limit,
            f: sharing,
            epsilon,
            origin_rate: None,
            peer_rate: None,
            model: None,
            learnt: None,
            learn: None,
            explore: None,
            steps,
            speed: 1,
        }
    }
}
