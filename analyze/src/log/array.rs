//! JSON that is not a line for each object, as an export's array or `jq`'s output is, made into such lines.

use std::io::{self, Read};

/// Puts each outermost object on a line of its own, by changing only the white space and the commas.
pub(super) struct ObjectLines<R> {
    source: R,
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
    has_just_closed: bool,
}

/// Whether a text that starts so is JSON whose objects share a line or run over several.
pub(super) fn needs_lines(start: &[u8]) -> bool {
    let start = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start).trim_ascii_start();
    let after_bracket = start.strip_prefix(b"[").unwrap_or(start);
    let Some(inside) = after_bracket.trim_ascii_start().strip_prefix(b"{") else { return false };
    let ends_line = |text: &[u8]| matches!(text.iter().find(|byte| **byte != b' '), Some(b'\n' | b'\r'));
    ends_line(inside) || start.starts_with(b"[") && !ends_line(after_bracket)
}

impl<R> ObjectLines<R> {
    pub(super) fn new(source: R) -> Self {
        Self { source, depth: 0, is_in_string: false, is_escaped: false, has_just_closed: false }
    }
}

impl<R: Read> Read for ObjectLines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        for byte in &mut buffer[..count] {
            let follows_object = std::mem::take(&mut self.has_just_closed);
            let is_escaped = std::mem::take(&mut self.is_escaped);
            match *byte {
                b'"' if !is_escaped => self.is_in_string = !self.is_in_string,
                b'\\' => self.is_escaped = !is_escaped,
                _ if self.is_in_string => {}
                b',' | b' ' | b'\n' | b'\r' if follows_object => *byte = b'\n',
                b'\n' | b'\r' => *byte = b' ',
                b'{' => self.depth += 1,
                b'}' => {
                    self.depth = self.depth.saturating_sub(1);
                    self.has_just_closed = self.depth == 0;
                }
                _ => {}
            }
        }
        Ok(count)
    }
}
