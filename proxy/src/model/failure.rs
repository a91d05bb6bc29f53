//! The errors with which the proxy itself answers.

use std::io;

use http::StatusCode;

/// Why the proxy has to answer with an error of its own. The text goes to the client, so it names no upstream.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    pub(crate) status: StatusCode,
    pub(crate) text: &'static str,
}

impl Failure {
    pub(crate) const UNREACHABLE: Self = Self::new(StatusCode::BAD_GATEWAY, "the upstream cannot be reached");
    pub(crate) const BROKEN: Self = Self::new(StatusCode::BAD_GATEWAY, "the upstream sent no valid response");
    pub(crate) const CUT_SHORT: Self = Self::new(StatusCode::BAD_GATEWAY, "the upstream's response was cut short");
    pub(crate) const TIMED_OUT: Self = Self::new(StatusCode::GATEWAY_TIMEOUT, "the upstream did not answer in time");
    pub(crate) const OVERLOADED: Self = Self::new(StatusCode::SERVICE_UNAVAILABLE, "the proxy is out of memory");
    pub(crate) const NOT_CACHED: Self = Self::new(StatusCode::GATEWAY_TIMEOUT, "this is not cached");

    pub(crate) const fn new(status: StatusCode, text: &'static str) -> Self {
        Self { status, text }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::TIMED_OUT } else { Self::CUT_SHORT }
    }
}
