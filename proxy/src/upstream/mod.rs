//! The way out: which origin a request belongs to, and fetching from its servers.

mod body;
mod route;
mod send;

use std::io;

use http::StatusCode;

pub(crate) use self::body::{Pieces, pieces};
pub(crate) use self::route::{Route, Routes};
pub(crate) use self::send::{Received, send};

const RELAYED: &str = "the upstream reported an error";

/// Why the proxy has to answer with an error of its own. The text goes to the client, so it names no upstream.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) status: StatusCode,
    pub(crate) text: &'static str,
}

impl Failure {
    pub(crate) const UNREACHABLE: Self = Self::new(StatusCode::BAD_GATEWAY, "the upstream cannot be reached");
    pub(crate) const BROKEN: Self = Self::new(StatusCode::BAD_GATEWAY, "the upstream sent no valid response");
    pub(crate) const TIMED_OUT: Self = Self::new(StatusCode::GATEWAY_TIMEOUT, "the upstream did not answer in time");
    pub(crate) const OVERLOADED: Self = Self::new(StatusCode::SERVICE_UNAVAILABLE, "the proxy is out of memory");
    pub(crate) const NOT_CACHED: Self = Self::new(StatusCode::GATEWAY_TIMEOUT, "this is not cached");

    pub(crate) const fn new(status: StatusCode, text: &'static str) -> Self {
        Self { status, text }
    }

    /// Stands for an upstream's own error, towards those who waited for the same fetch.
    pub(crate) fn relayed(status: StatusCode) -> Self {
        Self::new(status, RELAYED)
    }

    pub(crate) fn is_relayed(&self) -> bool {
        self.text == RELAYED
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::TIMED_OUT } else { Self::BROKEN }
    }
}
