//! A request as it came, in any version of HTTP.

use http::request::Parts;
use http::{Method, Uri, Version};

use super::content::Pieces;
use super::fields::{Field, Fields};

pub(crate) struct Request {
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) version: Version,
    pub(crate) fields: Fields,
}

/// A request's body, which has yet to be read.
#[derive(Default)]
pub(crate) struct RequestBody {
    /// What `Content-Length` says, or else 0.
    pub(crate) declared_length: u64,
    /// `None` if there is no body.
    pub(crate) pieces: Option<Pieces>,
}

impl Request {
    /// The host and port by which the client says that it reached the proxy.
    pub(crate) fn host(&self) -> &str {
        let in_url = self.uri.authority().map(|authority| authority.as_str());
        in_url.or_else(|| self.fields.text(Field::Host)).unwrap_or_default()
    }
}

impl From<Parts> for Request {
    fn from(Parts { method, uri, version, headers, .. }: Parts) -> Self {
        Self { method, uri, version, fields: Fields::copied_from(&headers) }
    }
}
