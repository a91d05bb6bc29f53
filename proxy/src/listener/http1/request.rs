//! Telling a plain `GET` from everything else.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::{Method, Uri, Version};

use crate::model::{Field, Fields, Request};

/// As many as hyper takes.
const MAX_FIELDS: usize = 100;

pub(super) enum Parsed {
    /// With the length of its header.
    Get(Request, usize),
    Incomplete,
    /// Anything that has or could have a body, changes the connection, or is malformed.
    Other,
}

/// The request shares `input`, and copies none of it.
pub(super) fn parse(input: &Bytes) -> Parsed {
    let mut lines = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let length = match request.parse_with_uninit_headers(input, &mut lines) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return Parsed::Incomplete,
        Err(_) => return Parsed::Other,
    };
    let target = request.path.unwrap_or_default();
    if request.method != Some("GET") || request.version != Some(1) || !target.starts_with('/') {
        return Parsed::Other;
    }
    let fields = Fields::within(input, request.headers.iter().map(|line| (line.name.as_bytes(), line.value)));
    let keeps_alive = fields.values(Field::Connection).all(|value| value.eq_ignore_ascii_case(b"keep-alive"));
    match Uri::from_maybe_shared(input.slice_ref(target.as_bytes())) {
        Ok(uri) if keeps_alive && !fields.has(Field::Framing) => {
            Parsed::Get(Request { method: Method::GET, uri, version: Version::HTTP_11, fields }, length)
        }
        _ => Parsed::Other,
    }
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
        assert_eq!((parts.uri.to_string().as_str(), parts.fields.to_map().len(), length), ("/a?b", 3, 62));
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
