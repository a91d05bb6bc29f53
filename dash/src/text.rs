//! Turning the bytes of a text file into text, however an editor saved it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Bytes that are not text in the encoding that the file has.
#[derive(Debug, thiserror::Error)]
#[error("the text is not valid {encoding}; save the file as UTF-8")]
pub struct DecodeError {
    /// The line of the first bad byte, from 1.
    pub line: usize,
    encoding: &'static str,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, or the encoding that an XML declaration names.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    let (encoding, mark) = detect(bytes);
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if damaged {
        let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
        return Err(DecodeError { line: before.matches('\n').count() + 1, encoding: encoding.name() });
    }
    Ok(text)
}

/// Makes control characters visible, so that outside text cannot steer a terminal or forge a line.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// The encoding, and the length of the byte-order mark.
pub(crate) fn detect(bytes: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        // A declaration that reads as ASCII is wrong if it says UTF-16, which `output_encoding` turns into UTF-8.
        _ => (declared(bytes).map_or(UTF_8, Encoding::output_encoding), 0),
    })
}

/// Encodes `text` the way that `original` was encoded.
pub(crate) fn encode_like(original: &[u8], text: &str) -> Vec<u8> {
    let (encoding, mark) = detect(original);
    let mut bytes = original[..mark].to_vec();
    if encoding == UTF_16LE {
        bytes.extend(text.encode_utf16().flat_map(u16::to_le_bytes));
    } else if encoding == UTF_16BE {
        bytes.extend(text.encode_utf16().flat_map(u16::to_be_bytes));
    } else {
        bytes.extend_from_slice(&encoding.encode(text).0);
    }
    bytes
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let (declaration, _) = start.trim_start().strip_prefix("<?xml")?.split_once("?>")?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes())
}
