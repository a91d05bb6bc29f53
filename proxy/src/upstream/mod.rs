//! The way out: which origin a request belongs to, and fetching from its servers.

mod body;
mod client;
mod connect;
mod http1;
mod http2;
pub(crate) mod peers;
mod pool;
mod relocate;
mod route;
mod send;
mod server;
mod wire;

use std::io;

use http::StatusCode;

pub(crate) use self::body::{Pieces, pieces};
pub(crate) use self::peers::{Detour, Peers};
pub(crate) use self::relocate::Relocator;
pub(crate) use self::route::{Route, Routes};
pub(crate) use self::send::{Received, send};
pub(crate) use self::wire::Payload;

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
