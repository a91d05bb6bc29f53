//! The `[plan]` and `[[peer]]` tables.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_net::file::{FileError, read_text};
use riffle_net::settings::require;
use riffle_net::signature::{MIN_SECRET, Signer};
use riffle_placement::layered::Sharing;
use riffle_placement::planning::{Model, Tuning};
use serde::{Deserialize, Serialize};
use url::Url;

use super::spelling;

const MAX_MODEL: ByteSize = ByteSize::mib(512);
/// The default share of the steps in which a proxy that goes on learning explores.
const EXPLORE: f64 = 0.05;

/// Defines `Plan` from the keys that planners read, which `riffle_placement` lists, and from those that follow here.
macro_rules! define_plan {
    ($($(#[$doc:meta])* $key:ident: $kind:ty = $default:expr $(, $bounds:expr => $range:literal)?;)*) => {
        /// The `[plan]` table, of a proxy's file and of the lab's scenarios.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct Plan {
            $($(#[$doc])* #[serde(with = "spelling")] pub $key: $kind,)*
            /// The secret with which neighbours sign their messages. Without it, the proxy plans alone.
            pub secret: Option<String>,
            /// A file that holds the secret.
            pub secret_file: Option<PathBuf>,
            /// The rate at which planned segments are fetched before anyone asks.
            #[serde(with = "spelling")]
            pub prefetch: Option<Bitrate>,
            /// How long a peer may take to answer.
            #[serde(with = "spelling")]
            pub peer_timeout: Duration,
            /// The F of `lcc`: the share of each cache that holds layers for the whole region.
            #[serde(with = "spelling")]
            pub f: Sharing,
            /// The file with the model that `predictive-ripple` starts from.
            pub model: Option<PathBuf>,
            /// A model in memory, used if no file is named.
            #[serde(skip)]
            pub learnt: Option<Arc<Model>>,
            /// The file in which `predictive-ripple` saves what it learns. If it exists, it replaces `model`.
            pub learn: Option<PathBuf>,
            /// The share of the steps in which `predictive-ripple` explores.
            pub explore: Option<f64>,
            /// How many times faster than real time the planner's clock runs, for the lab.
            pub speed: u32,
        }

        impl Default for Plan {
            fn default() -> Self {
                let tuning = Tuning::default();
                Self {
                    $($key: tuning.$key,)*
                    secret: None,
                    secret_file: None,
                    prefetch: None,
                    peer_timeout: Duration::from_millis(500),
                    f: tuning.sharing,
                    model: None,
                    learnt: None,
                    learn: None,
                    explore: None,
                    speed: 1,
                }
            }
        }

        impl Plan {
            /// The settings for a planner. They have no model, since that may have to be read from a file.
            pub fn tuning(&self) -> Tuning {
                let mut tuning = Tuning::default();
                $(tuning.$key = self.$key;)*
                tuning.sharing = self.f;
                tuning.explore = self.explore.unwrap_or(if self.learn.is_some() { EXPLORE } else { 0.0 });
                tuning
            }
        }
    };
}

riffle_placement::with_tuning_keys!(define_plan);

/// A neighbour from which planned segments may be fetched.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Peer {
    /// The `name` in the peer's own configuration.
    pub name: String,
    /// Where the peer listens.
    #[serde(with = "spelling")]
    pub url: Url,
    /// The rate of the link to the peer, which is assumed until fetches have been timed.
    #[serde(default, with = "spelling")]
    pub link_rate: Option<Bitrate>,
}

impl Plan {
    pub(super) fn validate(&self) -> Result<(), String> {
        self.tuning().check().map_err(|(key, range)| format!("plan.{key} must be {range}"))?;
        require(
            self.secret.as_ref().is_none_or(|secret| secret.trim().len() >= MIN_SECRET),
            "a secret has 16 characters at least",
        )?;
        require((1..=100).contains(&self.speed), "plan.speed must be from 1 to 100")?;
        require(
            (Duration::from_millis(10)..=Duration::from_secs(60)).contains(&self.peer_timeout),
            "plan.peer_timeout must be from 10ms to 1m",
        )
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
