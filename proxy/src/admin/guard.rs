//! Who may use the admin listener.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::request::Parts;
use http::uri::Authority;
use http::{Response, StatusCode};
use riffle_net::fields;
use riffle_net::server::plain;
use subtle::ConstantTimeEq;

/// The answer to a request that is not allowed.
pub(super) fn refusal(token: Option<&str>, request: &Parts) -> Option<Response<Bytes>> {
    // A page in the operator's browser can reach loopback too: by a form, or under a name that resolves there.
    let from_a_page = !request.method.is_safe() && request.headers.contains_key(ORIGIN);
    if from_a_page || token.is_none() && !names_loopback(request) {
        return Some(plain(StatusCode::FORBIDDEN, "requests from web pages and under other host names are refused"));
    }
    if credential(request).is_some_and(|given| token.is_some_and(|token| given.ct_eq(token.as_bytes()).into())) {
        return None;
    }
    token.map(|_| {
        let mut response = plain(StatusCode::UNAUTHORIZED, "send the admin token as a bearer token or as the password");
        response.headers_mut().insert(WWW_AUTHENTICATE, fields::value("Basic realm=\"riffle\""));
        response
    })
}

/// Browsers cannot send a bearer token, so the password of basic authentication will do too.
fn credential(request: &Parts) -> Option<Vec<u8>> {
    let (scheme, value) = fields::text(&request.headers, AUTHORIZATION)?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from),
        _ => None,
    }
}

fn names_loopback(request: &Parts) -> bool {
    let Some(host) = fields::text(&request.headers, HOST) else { return true };
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    })
}
