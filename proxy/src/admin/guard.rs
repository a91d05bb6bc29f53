//! Who may use the admin listener.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::uri::Authority;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::Full;
use riffle_net::fields;
use riffle_net::server::plain;
use subtle::ConstantTimeEq;
use tower_http::validate_request::ValidateRequest;

use crate::settings::Current;

/// The one path that is open to anyone, such as a load balancer.
pub(super) const HEALTH: &str = "/health";

/// The check for tower-http's layer. Its own bearer check neither takes constant time nor follows a reload.
#[derive(Clone)]
pub(super) struct Guard(pub(super) Current);

impl<B> ValidateRequest<B> for Guard {
    type ResponseBody = Full<Bytes>;

    fn validate(&mut self, request: &mut Request<B>) -> Result<(), Response<Full<Bytes>>> {
        if request.uri().path() == HEALTH {
            return Ok(());
        }
        refusal(self.0.load().admin_token.as_deref(), request).map_or(Ok(()), |response| Err(response.map(Full::new)))
    }
}

/// The answer to a request that is not allowed.
fn refusal<B>(token: Option<&str>, request: &Request<B>) -> Option<Response<Bytes>> {
    // A page in the operator's browser can reach loopback too: by a form, or under a name that resolves there.
    let from_a_page = !request.method().is_safe() && request.headers().contains_key(ORIGIN);
    if from_a_page || token.is_none() && !names_loopback(request.headers()) {
        return Some(plain(StatusCode::FORBIDDEN, "requests from web pages and under other host names are refused"));
    }
    if credential(request.headers())
        .is_some_and(|given| token.is_some_and(|token| given.ct_eq(token.as_bytes()).into()))
    {
        return None;
    }
    token.map(|_| {
        let mut response = plain(StatusCode::UNAUTHORIZED, "send the admin token as a bearer token or as the password");
        response.headers_mut().insert(WWW_AUTHENTICATE, fields::value("Basic realm=\"riffle\""));
        response
    })
}

/// Browsers cannot send a bearer token, so the password of basic authentication will do too.
fn credential(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = fields::text(headers, AUTHORIZATION)?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from),
        _ => None,
    }
}

fn names_loopback(headers: &HeaderMap) -> bool {
    let Some(host) = fields::text(headers, HOST) else { return true };
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    })
}
