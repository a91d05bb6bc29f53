//! Telling a plain `GET` from everything else.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Uri};

/// As many as hyper takes.
const MAX_FIELDS: usize = 100;

pub(super) enum Parsed {
    /// With the length of its header.
    Get(Parts, usize),
    Incomplete,
    /// Anything that has or could have a body, changes the connection, or is malformed.
    Other,
}

pub(super) fn parse(input: &Bytes) -> Parsed {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    match request.parse_with_uninit_headers(input, &mut fields) {
        Ok(httparse::Status::Complete(length)) => {
            plain_get(&request, input).map_or(Parsed::Other, |parts| Parsed::Get(parts, length))
        }
        Ok(httparse::Status::Partial) => Parsed::Incomplete,
        Err(_) => Parsed::Other,
    }
}

fn plain_get(request: &httparse::Request<'_, '_>, input: &Bytes) -> Option<Parts> {
    let target = request
        .path
        .filter(|target| request.method == Some("GET") && request.version == Some(1) && target.starts_with('/'))?;
    let mut parts = Request::new(()).into_parts().0;
    parts.uri = Uri::from_maybe_shared(input.slice_ref(target.as_bytes())).ok()?;
    parts.headers.reserve(request.headers.len());
    for field in &*request.headers {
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
        let parse = |text: &str| parse(&Bytes::from(text.replace('\n', "\r\n")));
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
