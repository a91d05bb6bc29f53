//! Driving the playback machine over HTTP.

mod agent;
mod assist;
mod chunks;
mod download;
mod manifest;
mod retry;
mod viewing;
mod wall_clock;

use std::time::Duration;

use http::{HeaderName, HeaderValue};
use riffle_dash::Presentation;
use riffle_net::clock::Clock;
use riffle_net::tls::Trust;
use url::Url;

pub(crate) use self::agent::{Agent, Commons};
pub use self::assist::Assist;
pub use self::viewing::Viewer;
pub(crate) use self::viewing::watch;
use crate::event::Ending;

/// How players talk to servers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HttpSettings {
    /// Headers for every request. `{player}` in a value becomes the player's number.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Whether `Authorization`, `Cookie` and `Host` among them go to other servers than the manifest's too.
    pub credentials_anywhere: bool,
    /// The authorities trusted for HTTPS.
    pub trust: Trust,
    /// How CMCD is sent.
    pub cmcd: CmcdMode,
    /// The longest wait for a connection, a response, or more of a body.
    pub timeout: Duration,
    /// How often a failed request is made again.
    pub retries: u32,
}

/// How CMCD is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CmcdMode {
    /// Not at all.
    Off,
    /// In the four `CMCD-` headers.
    Headers,
    /// In the `CMCD` query parameter.
    Query,
}

/// Why a title could not be fetched or played.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{url}: {cause}")]
pub struct ViewingError {
    url: String,
    cause: String,
    bad_input: bool,
}

/// Fetches a manifest, and those indexes of its single files that are on the same server. An index that cannot be read
/// is logged and left out. `base` takes the place of the manifest's own URL.
pub async fn fetch_presentation(
    url: &Url,
    base: Option<&Url>,
    settings: HttpSettings,
) -> Result<Presentation, ViewingError> {
    let commons = Commons::new(settings, 1, Clock::start(1), Box::new(drop));
    let mut agent = Agent::new(commons.into(), Default::default(), None);
    agent.home = Some(url.origin());
    manifest::inspect(&agent, url, base).await
}

impl ViewingError {
    /// Whether the content is at fault, and not the network or a server.
    pub fn is_bad_input(&self) -> bool {
        self.bad_input
    }

    fn new(url: &str, cause: impl ToString) -> Self {
        let (url, cause) = (riffle_dash::text::printable(url), riffle_dash::text::printable(&cause.to_string()));
        Self { url, cause, bad_input: false }
    }

    fn bad_input(url: &str, cause: impl ToString) -> Self {
        Self { bad_input: true, ..Self::new(url, cause) }
    }
}

impl From<ViewingError> for Ending {
    fn from(ViewingError { url, cause, bad_input }: ViewingError) -> Self {
        Self::Failed { cause, url, bad_input }
    }
}

impl Default for HttpSettings {
    fn default() -> Self {
        let timeout = Duration::from_secs(10);
        Self {
            headers: Vec::new(),
            credentials_anywhere: false,
            trust: Trust::default(),
            cmcd: CmcdMode::Headers,
            timeout,
            retries: 3,
        }
    }
}
