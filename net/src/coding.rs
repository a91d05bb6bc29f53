//! Content codings, with a bound on what they expand to.

use std::io::{self, Read, Write};

use bytes::Bytes;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use flate2::write::GzEncoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use riffle_dash::ByteSize;

use crate::fields;

/// The coding that a message's `Content-Encoding` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Coding {
    /// No coding.
    Identity,
    /// `gzip`.
    Gzip,
    /// `deflate`.
    Deflate,
    /// `br`.
    Brotli,
}

impl Coding {
    /// The coding that these headers name; `None` for one that is not known, or for several.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        match fields::joined(headers, CONTENT_ENCODING).to_ascii_lowercase().as_str() {
            "" | "identity" => Some(Self::Identity),
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Deflate),
            "br" => Some(Self::Brotli),
            _ => None,
        }
    }

    /// Decodes a whole body, which must come to no more than `limit`.
    pub fn decode(self, body: &Bytes, limit: ByteSize) -> io::Result<Bytes> {
        let mut decoded = Vec::new();
        self.reader(body).take(limit.0 + 1).read_to_end(&mut decoded)?;
        if decoded.len() as u64 > limit.0 {
            return Err(io::Error::other(format!("the body is over the limit of {limit}")));
        }
        Ok(decoded.into())
    }

    /// As much as the start of a body decodes to, up to `limit`.
    pub fn decode_start(self, start: &[u8], limit: ByteSize) -> Vec<u8> {
        let mut decoded = Vec::new();
        // The missing rest shows as an error, after everything before it has been read.
        let _ = self.reader(start).take(limit.0).read_to_end(&mut decoded);
        decoded
    }

    fn reader<'a>(self, body: &'a [u8]) -> Box<dyn Read + 'a> {
        match self {
            Self::Identity => Box::new(body),
            Self::Gzip => Box::new(MultiGzDecoder::new(body)),
            Self::Deflate => Box::new(ZlibDecoder::new(body)),
            Self::Brotli => Box::new(brotli_decompressor::Decompressor::new(body, 4096)),
        }
    }
}

/// Compresses a body.
pub fn gzip(body: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(body).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deflate_and_brotli_are_read() {
        // Each is "abc" in one stored block.
        let cases = [
            (Coding::Deflate, &b"\x78\x01\x01\x03\x00\xfc\xffabc\x02\x4d\x01\x27"[..]),
            (Coding::Brotli, b"\x0b\x01\x80abc\x03"),
        ];
        for (coding, body) in cases {
            assert_eq!(coding.decode(&Bytes::from_static(body), ByteSize(3)).unwrap(), "abc", "{coding:?}");
        }
    }

    #[test]
    fn a_body_cannot_expand_past_the_limit() {
        let body = Bytes::from(gzip(&[7; 100_000]));
        assert_eq!(Coding::Gzip.decode(&body, ByteSize(100_000)).unwrap().len(), 100_000);
        assert!(Coding::Gzip.decode(&body, ByteSize(99_999)).is_err());
        assert!(Coding::Gzip.decode(&body.slice(..60), ByteSize(100_000)).is_err());
        assert_eq!(Coding::Gzip.decode_start(&body[..60], ByteSize(4)), [7; 4]);
    }
}
