//! What `riffle plan` is asked to solve.

use std::path::PathBuf;

use crate::scenario::Setting;

/// What to solve in a scenario. The fields after `settings` apply only to `ic`, `lcc` and `femtocaching`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Question {
    /// The policies to solve; if empty, all that suit the catalogue.
    pub policies: Vec<String>,
    /// Keys to override.
    pub settings: Vec<Setting>,
    /// A table of each video's layer sizes, in place of the catalogue.
    pub sizes: Option<PathBuf>,
    /// A table of requests by operator, video and quality, in place of the scenario's demand.
    pub demand: Option<PathBuf>,
    /// The share of the videos, the most popular, that are withdrawn after placing. The others move up, and as many new
    /// ones come last.
    pub aged: f64,
    /// The routers whose caches fail after placing.
    pub failed: Vec<String>,
}
