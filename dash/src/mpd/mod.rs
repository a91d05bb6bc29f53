//! Reading and editing the XML of a manifest.

mod addressing;
mod attributes;
mod rewrite;
mod steering;
mod structure;
mod xml;

pub use rewrite::{Form, rewrite_links, rewrite_urls};
pub use steering::Steering;
pub(crate) use structure::parse;
pub use xml::{Sniffed, is_patch, sniff, sniff_part};

use crate::ByteSize;

/// The largest manifest that is read.
pub const MAX_SIZE: ByteSize = ByteSize::mib(8);
/// The largest segment index that is read.
pub const MAX_INDEX: ByteSize = ByteSize::mib(16);

/// Reads a date as manifests and time servers write it. Without a zone it is UTC.
pub fn parse_date(text: &str) -> Option<std::time::SystemTime> {
    attributes::Value::parse(text.trim())
}

/// What is wrong with a manifest, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {cause}")]
pub struct MpdError {
    line: usize,
    column: usize,
    cause: String,
}

/// An error whose position is still a byte offset, not yet a line and column.
#[derive(Debug)]
struct Flaw {
    offset: usize,
    cause: String,
}

impl Flaw {
    fn located_in(self, text: &str) -> MpdError {
        let before = &text[..text.floor_char_boundary(self.offset)];
        let line_start = before.rfind(['\n', '\r']).map_or(0, |at| at + 1);
        let line = before.matches('\n').count().max(before.matches('\r').count()) + 1;
        let cause = crate::text::printable(&self.cause[..self.cause.floor_char_boundary(300)]);
        MpdError { line, column: before[line_start..].chars().count() + 1, cause }
    }
}

fn decode(bytes: &[u8]) -> Result<std::borrow::Cow<'_, str>, MpdError> {
    if bytes.len() as u64 > MAX_SIZE.0 {
        return Err(MpdError { line: 1, column: 1, cause: format!("the manifest is over the limit of {MAX_SIZE}") });
    }
    crate::text::decode(bytes).map_err(|error| MpdError { line: error.line, column: 1, cause: error.to_string() })
}
