//! The requests that are refused, or answered, before an origin is chosen (RFC 9110 and 9112).

use http::header::{ALLOW, MAX_FORWARDS, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use percent_encoding::percent_decode_str;
use riffle_dash::ByteSize;
use riffle_net::fields;
use riffle_net::server::{is_host, plain};

use crate::model::{Failure, Field, Request, Response};

pub(crate) const MAX_TARGET: usize = 8192;
/// Any method but `CONNECT` and `TRACE` is forwarded.
pub(crate) const ALLOWED: HeaderValue = HeaderValue::from_static("GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE");

/// `is_secure` tells whether the request came over TLS, or from a proxy that is trusted to have seen to that.
pub(crate) fn check(request: &Request, header_limit: ByteSize, is_secure: bool) -> Result<(), Failure> {
    let Request { method, uri, version, fields } = request;
    let refuse = |status, text| Err(Failure::new(status, text));
    if matches!(*method, Method::CONNECT | Method::TRACE) {
        refuse(StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy")
    } else if uri.path().len() + uri.query().map_or(0, str::len) > MAX_TARGET {
        refuse(StatusCode::URI_TOO_LONG, "the URL is over the limit of 8192 bytes")
    } else if !(uri.path().starts_with('/') || method == Method::OPTIONS && uri == "*") || climbs(uri.path()) {
        refuse(StatusCode::BAD_REQUEST, "the path must start with / and hold no ..")
    } else if fields.size() as u64 > header_limit.0 {
        // The listener stops reading at about the limit, but lets through a header that arrived in one piece.
        refuse(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request's headers are over the limit")
    } else if !names_one_host(request) {
        refuse(StatusCode::BAD_REQUEST, "the request needs one valid Host")
    } else if uri.scheme_str().is_some_and(|scheme| !matches!(scheme, "http" | "https")) {
        refuse(StatusCode::MISDIRECTED_REQUEST, "the URL's scheme is not http or https")
    } else if uri.scheme_str() == Some("https") && !is_secure && *version < Version::HTTP_2 {
        // Balancers that end TLS keep the scheme when they speak HTTP/2.
        refuse(StatusCode::MISDIRECTED_REQUEST, "an https URL has to come over TLS")
    } else if fields.has(Field::Framing) && fields::list(&fields.only(Field::Framing), TRANSFER_ENCODING).count() > 1 {
        refuse(StatusCode::NOT_IMPLEMENTED, "the only transfer coding that is read is chunked")
    } else {
        Ok(())
    }
}

/// The answer to an `OPTIONS` that is meant for the proxy itself (RFC 9110, 7.6.2 and 9.3.7).
pub(crate) fn own_options(request: &Request) -> Option<Response> {
    let is_own =
        request.method == Method::OPTIONS && (request.uri == "*" || max_forwards(&request.fields.to_map()) == Some(0));
    is_own.then(|| {
        let mut response = plain(StatusCode::OK, "");
        response.headers_mut().insert(ALLOW, ALLOWED);
        Response::own(response)
    })
}

pub(crate) fn max_forwards(headers: &HeaderMap) -> Option<u64> {
    let digits = fields::text(headers, MAX_FORWARDS)?;
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())).then(|| digits.parse().unwrap_or(u64::MAX))
}

/// An origin may decode and then resolve `..`, which would lead out of its configured path.
fn climbs(path: &str) -> bool {
    let is_parent = |name: &str| name.split(';').next() == Some("..");
    (path.contains("..") || path.contains('%'))
        && percent_decode_str(path).decode_utf8_lossy().split(['/', '\\']).any(is_parent)
}

/// RFC 9112, 3.2, and RFC 9113, 8.3.1.
fn names_one_host(Request { uri, version, fields, .. }: &Request) -> bool {
    let authority = uri.authority().map(|authority| authority.as_str().as_bytes());
    let mut hosts = fields.values(Field::Host);
    let is_named = match (hosts.next(), *version) {
        (Some(host), Version::HTTP_2) => {
            is_host(host) && authority.is_none_or(|named| named.eq_ignore_ascii_case(host))
        }
        (Some(host), _) => is_host(host),
        (None, Version::HTTP_2) => authority.is_some(),
        (None, version) => version == Version::HTTP_10,
    };
    is_named && hosts.next().is_none() && authority.is_none_or(is_host) && uri.host() != Some("")
}
