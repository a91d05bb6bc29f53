//! The segment index box (ISO/IEC 14496-12, 8.16.3).

use crate::ByteRange;

const MAX_DEPTH: usize = 8;
const MAX_REFERENCES: usize = 1_000_000;

/// Why a segment index could not be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SidxError {
    /// The range holds other boxes, or is not MP4 at all.
    #[error("the index range holds no sidx box (only MP4 indexes are read)")]
    Missing,
    /// The box needs more bytes than the range has.
    #[error("the sidx box is cut short")]
    Truncated,
    /// A field has a value that cannot be right, or a limit was passed.
    #[error("the sidx box {0}")]
    Invalid(&'static str),
}

#[derive(Debug, Default)]
pub(crate) struct Sidx {
    pub(crate) timescale: u64,
    pub(crate) earliest_time: u64,
    /// Each subsegment's bytes, and its duration in ticks.
    pub(crate) subsegments: Vec<(ByteRange, u64)>,
    references: usize,
}

/// Reads the first `sidx` in `bytes`, which stand at `file_offset` in their file.
pub(crate) fn parse(bytes: &[u8], file_offset: u64) -> Result<Sidx, SidxError> {
    let mut sidx = Sidx::default();
    sidx.read(bytes, file_offset, 0)?;
    Ok(sidx)
}

impl Sidx {
    fn read(&mut self, bytes: &[u8], file_offset: u64, depth: usize) -> Result<(), SidxError> {
        let (mut fields, box_end) = find_box(bytes)?;
        let time_width = if fields.take(1)? == 0 { 4 } else { 8 };
        fields.take(7)?; // flags, reference_ID
        let timescale = fields.take(4)?;
        let earliest_time = fields.take(time_width)?;
        let mut offset = file_offset.saturating_add(box_end as u64).saturating_add(fields.take(time_width)?);
        if depth == 0 {
            (self.timescale, self.earliest_time) = (timescale, earliest_time);
        }
        if timescale == 0 || timescale != self.timescale {
            return Err(SidxError::Invalid("has a timescale of 0, or several timescales"));
        }
        fields.take(2)?; // reserved
        for _ in 0..fields.take(2)? {
            let (reference, duration, _access_point) = (fields.take(4)?, fields.take(4)?, fields.take(4)?);
            let range = if duration > 0 { ByteRange::sized(offset, reference & 0x7fff_ffff) } else { None };
            let range = range.ok_or(SidxError::Invalid("lists a subsegment that is empty or out of reach"))?;
            self.references += 1;
            if self.references > MAX_REFERENCES || depth > MAX_DEPTH {
                return Err(SidxError::Invalid("has over 1,000,000 references or 8 levels"));
            }
            if reference >> 31 == 0 {
                self.subsegments.push((range, duration));
            } else {
                let nested = usize::try_from(offset - file_offset).ok().and_then(|start| bytes.get(start..));
                let nested = nested.filter(|nested| nested.get(4..8) == Some(b"sidx"));
                let nested = nested.ok_or(SidxError::Invalid("points to another one outside the index range"))?;
                self.read(nested, offset, depth + 1)?;
            }
            offset = range.end();
        }
        Ok(())
    }
}

/// The payload of the first `sidx`, and the offset at which that box ends.
fn find_box(bytes: &[u8]) -> Result<(Fields<'_>, usize), SidxError> {
    let mut start = 0;
    while let Some(header) = bytes.get(start..).filter(|rest| rest.len() >= 8) {
        let mut fields = Fields(header);
        let (mut size, _kind) = (fields.take(4)?, fields.take(4)?);
        if size == 1 {
            size = fields.take(8)?;
        }
        let payload = bytes.len() - fields.0.len();
        let end = start.saturating_add(usize::try_from(size).unwrap_or(usize::MAX));
        if end < payload {
            break;
        }
        if &header[4..8] == b"sidx" {
            return Ok((Fields(bytes.get(payload..end).ok_or(SidxError::Truncated)?), end));
        }
        start = end;
    }
    Err(SidxError::Missing)
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take(&mut self, width: usize) -> Result<u64, SidxError> {
        let (field, rest) = self.0.split_at_checked(width).ok_or(SidxError::Truncated)?;
        self.0 = rest;
        Ok(field.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// A version 0 box at 1000 ticks a second, from `(reference, duration)` pairs.
    fn sidx(first_offset: u32, references: &[(u32, u32)]) -> Vec<u8> {
        let count = references.len() as u32;
        let mut words = vec![32 + 12 * count, u32::from_be_bytes(*b"sidx"), 0, 1, 1000, 500, first_offset, count];
        words.extend(references.iter().flat_map(|&(reference, duration)| [reference, duration, 0]));
        words.into_iter().flat_map(u32::to_be_bytes).collect()
    }

    fn spans(bytes: &[u8], file_offset: u64) -> Vec<(String, u64)> {
        let sidx = parse(bytes, file_offset).unwrap();
        sidx.subsegments.iter().map(|(range, duration)| (range.to_string(), *duration)).collect()
    }

    #[test]
    fn counts_offsets_from_the_end_of_the_box() {
        let bytes = [b"\0\0\0\x08free".to_vec(), sidx(6, &[(100, 2000), (50, 1000)])].concat();
        assert_eq!(spans(&bytes, 700), [("770-869".to_owned(), 2000), ("870-919".to_owned(), 1000)]);
    }

    #[test]
    fn follows_a_nested_index() {
        let bytes = [sidx(0, &[(1 << 31 | 144, 2000)]), sidx(0, &[(100, 2000)])].concat();
        assert_eq!(spans(&bytes, 0), [("88-187".to_owned(), 2000)]);
        assert!(matches!(parse(&bytes[..44], 0), Err(SidxError::Invalid(_))));
    }

    #[test]
    fn names_what_is_wrong() {
        assert_eq!(parse(b"\x1a\x45\xdf\xa3 a WebM file", 0).unwrap_err(), SidxError::Missing);
        assert_eq!(parse(&sidx(0, &[(1, 1)])[..40], 0).unwrap_err(), SidxError::Truncated);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn damage_gives_an_error_or_adjoining_ranges(at in 0..68usize, byte: u8, file_offset in 0..u64::MAX) {
            let mut bytes = sidx(0, &[(10, 1), (20, 2), (30, 3)]);
            bytes[at] = byte;
            if let Ok(sidx) = parse(&bytes, file_offset) {
                prop_assert!(sidx.subsegments.windows(2).all(|pair| pair[0].0.end() == pair[1].0.first()));
            }
        }
    }
}
