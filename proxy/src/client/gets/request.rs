//! Telling a plain `GET` from everything else.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Uri};
use httparse::Header;

/// As many as hyper takes.
const MAX_FIELDS: usize = 100;

pub(super) enum Parsed<H> {
    /// With the length of its header.
    Hit(H, usize),
    Get(Box<Parts>, usize),
    Incomplete,
    /// Anything that has or could have a body, changes the connection, or is malformed.
    Other,
}

/// `shortcut` is shown the target, the fields and the length of a `GET` first.
pub(super) fn parse<H>(input: &Bytes, shortcut: impl FnOnce(&str, &[Header<'_>], usize) -> Option<H>) -> Parsed<H> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let length = match request.parse_with_uninit_headers(input, &mut fields) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return Parsed::Incomplete,
        Err(_) => return Parsed::Other,
    };
    let is_get = request.method == Some("GET") && request.version == Some(1);
    let Some(target) = request.path.filter(|target| is_get && target.starts_with('/')) else { return Parsed::Other };
    match shortcut(target, request.headers, length) {
        Some(hit) => Parsed::Hit(hit, length),
        None => {
            plain_get(target, request.headers, input).map_or(Parsed::Other, |parts| Parsed::Get(parts.into(), length))
        }
    }
}

fn plain_get(target: &str, fields: &[Header<'_>], input: &Bytes) -> Option<Parts> {
    let mut parts = Request::new(()).into_parts().0;
    parts.uri = Uri::from_maybe_shared(input.slice_ref(target.as_bytes())).ok()?;
    parts.headers.reserve(fields.len());
    for field in fields {
        match HeaderName::from_bytes(field.name.as_bytes()).ok()? {
            CONNECTION if field.value.eq_ignore_ascii_case(b"keep-alive") => {}
            CONNECTION | CONTENT_LENGTH | EXPECT | TRANSFER_ENCODING | UPGRADE => return None,
            name => _ = parts.headers.append(name, HeaderValue::from_maybe_shared(input.slice_ref(field.value)).ok()?),
        }
    }
    Some(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_get_that_cannot_have_a_body_is_taken() {
        let parse = |text: &str| parse(&Bytes::from(text.replace('\n', "\r\n")), |_, _, _| None::<()>);
        let Parsed::Get(parts, length) = parse("GET /a?b HTTP/1.1\nHost: x\nConnection: Keep-Alive\nEmpty:\n\nGET /")
        else {
            panic!()
        };
        assert_eq!((parts.uri.to_string().as_str(), parts.headers.len(), length), ("/a?b", 2, 62));
        assert!(matches!(parse("GET /a HTTP/1.1\nHost: x\n"), Parsed::Incomplete));
        let starts =
            ["HEAD / HTTP/1.1", "get / HTTP/1.1", "GET / HTTP/1.0", "GET http://x/ HTTP/1.1", "GET  / HTTP/1.1"];
        let fields = [
            "Content-Length: 0",
            "TRANSFER-encoding: chunked",
            "Content-Length : 5",
            "Connection: close",
            "Connection: keep-alive, x",
            "Upgrade: h2c",
            "Expect: 100-continue",
            "A: b\n folded",
        ];
        for head in starts.map(str::to_owned).into_iter().chain(fields.map(|field| format!("GET / HTTP/1.1\n{field}")))
        {
            assert!(matches!(parse(&format!("{head}\n\n")), Parsed::Other), "{head}");
        }
    }
}
