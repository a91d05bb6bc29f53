//! What an exchange with an upstream comes to, in whichever version of HTTP.

use std::fmt;
use std::time::Duration;

use http::HeaderMap;

use crate::model::Pieces;

/// The limits on an upstream's response header. The size also bounds what a slow client's relay holds over HTTP/1.1.
pub(super) const MAX_HEADER_SIZE: usize = 128 * 1024;
pub(super) const MAX_HEADER_FIELDS: usize = 1000;

/// A response's body.
pub(super) struct Payload {
    pub(super) pieces: Pieces,
    pub(super) length: Option<u64>,
}

#[derive(Debug)]
pub(super) enum SendError {
    /// There was no connection to send it on.
    Unreachable(String),
    /// An open connection turned it away before the server acted on it, so any method may be sent again.
    Unsent(String),
    Broken(String),
    TimedOut(Duration),
}

/// The two libraries count a header's size differently, so the limits are checked again here.
pub(super) fn check_header(headers: &HeaderMap) -> Result<(), SendError> {
    let size: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if size > MAX_HEADER_SIZE || headers.len() > MAX_HEADER_FIELDS {
        return Err(SendError::Broken("the response's header is over the limit".to_owned()));
    }
    Ok(())
}

impl fmt::Display for SendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(cause) | Self::Unsent(cause) | Self::Broken(cause) => f.write_str(cause),
            Self::TimedOut(timeout) => write!(f, "no response in {timeout:?}"),
        }
    }
}
