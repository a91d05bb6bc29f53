//! The header of an HTTP/1.1 response to a `GET`, and how its body is marked off.

use std::time::SystemTime;

use http::header::{CONTENT_LENGTH, DATE};

use crate::model::Response;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Framing {
    Length(u64),
    Chunked,
}

pub(super) fn head(response: &Response, closing: bool) -> (Vec<u8>, Framing) {
    let status = response.status;
    let mut out = Vec::with_capacity(1024);
    let mut write = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend_from_slice(part));
    write(&[
        b"HTTP/1.1 ",
        status.as_str().as_bytes(),
        b" ",
        status.canonical_reason().unwrap_or("Unknown").as_bytes(),
        b"\r\n",
    ]);
    let mut is_dated = false;
    for (name, value) in response.lines().filter(|(name, _)| *name != CONTENT_LENGTH) {
        is_dated |= name == DATE;
        write(&[name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"]);
    }
    if !is_dated {
        write(&[b"date: ", httpdate::fmt_http_date(SystemTime::now()).as_bytes(), b"\r\n"]);
    }
    let framing = match response.content.length().or_else(|| response.declared_length()) {
        _ if matches!(status.as_u16(), ..200 | 204 | 304) => Framing::Length(0),
        Some(length) => {
            write(&[b"content-length: ", itoa::Buffer::new().format(length).as_bytes(), b"\r\n"]);
            Framing::Length(length)
        }
        None => {
            write(&[b"transfer-encoding: chunked\r\n"]);
            Framing::Chunked
        }
    };
    if closing {
        write(&[b"connection: close\r\n"]);
    }
    out.extend_from_slice(b"\r\n");
    (out, framing)
}
