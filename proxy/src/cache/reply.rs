//! A response that is ready to be written.

use std::sync::Arc;

use bytes::Bytes;
use http::header::AGE;
use http::{HeaderMap, Response, StatusCode};
use riffle_net::fields;

use super::Content;
use super::status::{CacheStatus, Outcome};
use crate::class::Class;
use crate::rules::Head;
use crate::rules::headers::CACHE_STATUS;
use crate::upstream::Failure;

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) fields: Fields,
    pub(crate) content: Content,
    pub(crate) class: Class,
    pub(crate) outcome: Outcome,
}

pub(crate) enum Fields {
    Own(HeaderMap),
    /// Those of a stored response, which a plain hit only adds to and so need not copy. Times are in seconds.
    Hit {
        head: Arc<Head>,
        age: u64,
        ttl: i64,
    },
}

impl Reply {
    /// One that the proxy itself has made.
    pub(crate) fn own(response: Response<Bytes>) -> Self {
        let (parts, body) = response.into_parts();
        Self {
            status: parts.status,
            fields: Fields::Own(parts.headers),
            content: Content::Whole(body),
            class: Class::OTHER,
            outcome: Outcome::Pass,
        }
    }

    pub(crate) fn failure(failure: &Failure, status_name: &str) -> Self {
        let mut response = riffle_net::server::plain(failure.status, failure.text);
        let forwarded = if matches!(failure.status.as_u16(), 502 | 504) { "; fwd=miss" } else { "" };
        response.headers_mut().insert(CACHE_STATUS, fields::value(format!("{status_name}{forwarded}; detail=error")));
        Self { outcome: Outcome::Error, ..Self::own(response) }
    }
}

impl Fields {
    pub(crate) fn into_map(self, status_name: &str) -> HeaderMap {
        match self {
            Self::Own(headers) => headers,
            Self::Hit { head, age, ttl } => {
                let mut headers = head.headers.clone();
                headers.insert(AGE, age.into());
                headers.insert(CACHE_STATUS, CacheStatus::HIT.entry(status_name, ttl));
                headers
            }
        }
    }

    /// All but those that [`Self::write_added`] writes.
    pub(crate) fn listed(&self) -> &HeaderMap {
        match self {
            Self::Own(headers) => headers,
            Self::Hit { head, .. } => &head.headers,
        }
    }

    /// As lines of HTTP/1.1.
    pub(crate) fn write_added(&self, status_name: &str, out: &mut Vec<u8>) {
        if let Self::Hit { age, ttl, .. } = self {
            out.extend_from_slice(b"age: ");
            out.extend_from_slice(itoa::Buffer::new().format(*age).as_bytes());
            out.extend_from_slice(b"\r\ncache-status: ");
            CacheStatus::HIT.write(status_name, *ttl, out);
            out.extend_from_slice(b"\r\n");
        }
    }
}
