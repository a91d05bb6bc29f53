//! The REST API's responses: JSON documents, and refusals in a line of text.

use std::convert::Infallible;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use riffle_net::server::plain;
use serde::Serialize;

pub(super) type Body = BoxBody<Bytes, Infallible>;

/// A status, and the line that explains it.
pub(super) type Refusal = (StatusCode, String);

pub(super) fn json(document: &impl Serialize) -> Response<Bytes> {
    let body = serde_json::to_vec(document).expect("every key is a string or a number");
    let mut response = plain(StatusCode::OK, "").map(|_| body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

pub(super) fn bad_request(cause: impl ToString) -> Refusal {
    (StatusCode::BAD_REQUEST, cause.to_string())
}

pub(super) fn unknown(kind: &str, name: &str) -> Refusal {
    (StatusCode::NOT_FOUND, format!("there is no {kind} {:?}", &name[..name.floor_char_boundary(130)]))
}

/// The response to send for what a handler has returned.
pub(super) fn finish(result: Result<Response<Bytes>, Refusal>) -> Response<Body> {
    let response = result.unwrap_or_else(|(status, cause)| plain(status, &riffle_dash::text::printable(&cause)));
    response.map(|body| Full::new(body).boxed())
}
