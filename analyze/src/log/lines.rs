//! The lines of a log, however it was compressed or encoded.

use std::borrow::Cow;
use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use riffle_dash::ByteSize;

use super::array::{self, ObjectLines};

/// A longer line is skipped.
pub(super) const MAX_LINE: ByteSize = ByteSize::kib(64);
const BUFFER: usize = 2 * MAX_LINE.0 as usize;
const GZIP: &[u8] = b"\x1f\x8b";
/// Containers that are not read, by their first bytes.
const FOREIGN: [(&[u8], &str); 5] = [
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"BZh9", "bzip2"),
    (b"\xfd7zX", "xz"),
    (b"PK\x03\x04", "zip"),
    (b"PAR1", "Parquet"),
];

type Source<'a> = Box<dyn Read + 'a>;

pub(super) struct Lines<'a> {
    source: Source<'a>,
    buffer: Vec<u8>,
    /// The part of the buffer that has been read and not yet returned.
    start: usize,
    end: usize,
    /// Whether the last line ended in CR, so that an LF after it ends no further line.
    after_return: bool,
    /// Whether the rest of a line that is too long has still to be passed.
    is_skipping: bool,
}

pub(super) enum Line<'a> {
    Text(Cow<'a, str>),
    TooLong,
    /// A further stretch of the line that was too long.
    Skipped,
}

impl<'a> Lines<'a> {
    pub(super) fn new(source: impl Read + 'a) -> io::Result<Self> {
        let (mut start, mut source) = peek(Box::new(source), 4)?;
        if start.starts_with(GZIP) {
            (start, source) = peek(Box::new(MultiGzDecoder::new(source)), 4)?;
        }
        if let Some((_, name)) = FOREIGN.iter().find(|(mark, _)| start == *mark) {
            return Err(io::Error::other(format!("this is a {name} file; unpack it to text, or pipe that text to -")));
        }
        let wide = match start[..] {
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127] => Some(UTF_16BE),
            _ => None,
        };
        if wide.is_some() {
            source = Box::new(DecodeReaderBytesBuilder::new().encoding(wide).build(source));
        }
        (start, source) = peek(source, 32)?;
        if array::needs_lines(&start) {
            source = Box::new(ObjectLines::new(source));
        }
        Ok(Self { source, buffer: vec![0; BUFFER], start: 0, end: 0, after_return: false, is_skipping: false })
    }

    /// The next line without its end, which is LF, CR LF or CR. Bytes that are not UTF-8 are replaced.
    pub(super) fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        loop {
            if self.start < self.end && std::mem::take(&mut self.after_return) && self.buffer[self.start] == b'\n' {
                self.start += 1;
            }
            let start = self.start;
            if let Some(length) = memchr::memchr2(b'\n', b'\r', &self.buffer[start..self.end]) {
                self.after_return = self.buffer[start + length] == b'\r';
                self.start += length + 1;
                return Ok(Some(self.finish(start, length)));
            }
            let length = self.end - start;
            if length as u64 > MAX_LINE.0 {
                self.start = self.end;
                return Ok(Some(if std::mem::replace(&mut self.is_skipping, true) {
                    Line::Skipped
                } else {
                    Line::TooLong
                }));
            }
            if self.refill()? == 0 {
                self.start = self.end;
                return Ok((length > 0).then(|| self.finish(0, length)));
            }
        }
    }

    fn finish(&mut self, start: usize, length: usize) -> Line<'_> {
        if std::mem::take(&mut self.is_skipping) {
            return Line::Skipped;
        }
        if length as u64 > MAX_LINE.0 {
            return Line::TooLong;
        }
        let bytes = &self.buffer[start..start + length];
        // Files that were joined can have a byte-order mark on any line.
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        Line::Text(str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed))
    }

    fn refill(&mut self) -> io::Result<usize> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        loop {
            match self.source.read(&mut self.buffer[self.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => return read.inspect(|count| self.end += count),
            }
        }
    }
}

/// The first bytes, and a source that still has them.
fn peek(mut source: Source<'_>, count: u64) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut start = Vec::new();
    source.by_ref().take(count).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}
