//! A title known only by the sizes of its segments.

use std::path::Path;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize, MediaKind};
use riffle_net::file::{FileError, read_text};
use riffle_net::table::Table;
use serde::Deserialize;

use super::{MediaTrack, Next, Programme, Span, Track};

const MAX_FILE: ByteSize = ByteSize::mib(32);
const MAX_SEGMENT_BYTES: f64 = 1e9;
const HEADER_HELP: &str = "the header must be duration_s and each bitrate with its unit, as in duration_s,300k,1.2M";

/// Segments of one duration, each with its size at every bitrate.
#[derive(Debug, PartialEq)]
pub struct SizeTable {
    segment_duration: Duration,
    ladder: Vec<Bitrate>,
    /// The sizes by segment, then by level.
    sizes: Vec<Vec<ByteSize>>,
    means: Vec<ByteSize>,
}

impl SizeTable {
    /// Reads Sabre's JSON or a CSV table; see `docs/formats.md`.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::parse(&read_text(path, MAX_FILE)?).map_err(|cause| FileError::new(path, cause))
    }

    /// The sizes by segment, then by level.
    pub fn sizes(&self) -> &[Vec<ByteSize>] {
        &self.sizes
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        if text.trim_start().starts_with(['{', '[']) {
            Self::from_sabre(text)
        } else {
            Self::from_table(&Table::parse(text)?)
        }
    }

    fn from_sabre(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Movie {
            segment_duration_ms: f64,
            bitrates_kbps: Vec<f64>,
            segment_sizes_bits: Vec<Vec<f64>>,
        }
        let movie: Movie = serde_json::from_str(text).map_err(|error| error.to_string())?;
        let ladder = movie.bitrates_kbps.iter().map(|kbps| Bitrate::from_kbps(*kbps)).collect();
        let rows = (1..)
            .zip(movie.segment_sizes_bits)
            .map(|(n, bits)| (format!("segment {n}"), bits.iter().map(|b| b / 8.0).collect()));
        Self::new(movie.segment_duration_ms / 1e3, ladder, rows)
    }

    /// Columns that are neither the duration nor a bitrate, such as a segment's number, are passed over.
    fn from_table(table: &Table<'_>) -> Result<Self, String> {
        let names = table.header();
        let duration = names.iter().position(|name| ["duration_s", "duration"].contains(&name.to_lowercase().as_str()));
        let is_bitrate = |(_, name): &(usize, &&str)| name.starts_with(|c: char| c.is_ascii_digit());
        let (mut ladder, mut columns) = (Vec::new(), Vec::new());
        for (column, name) in names.iter().enumerate().filter(is_bitrate) {
            if !name.ends_with(char::is_alphabetic) {
                return Err(HEADER_HELP.into());
            }
            ladder.push(name.parse().map_err(|_| HEADER_HELP)?);
            columns.push(table.counts(column)?);
        }
        if ladder.is_empty() {
            return Err(HEADER_HELP.into());
        }
        let seconds = table.numbers(duration.ok_or(HEADER_HELP)?)?;
        if let Some(row) = seconds.iter().position(|own| *own != seconds[0]) {
            return Err(format!(
                "line {}: every segment must last {} s, as the first does",
                table.line(row),
                seconds[0]
            ));
        }
        let row =
            |row: usize| (format!("line {}", table.line(row)), columns.iter().map(|column| column[row]).collect());
        Self::new(seconds[0], ladder, (0..seconds.len()).map(row))
    }

    /// Each row is its place in the file and its sizes in bytes. The bitrates may come in any order.
    fn new(seconds: f64, given: Vec<Bitrate>, rows: impl Iterator<Item = (String, Vec<f64>)>) -> Result<Self, String> {
        let mut order: Vec<_> = (0..given.len()).collect();
        order.sort_by_key(|column| given[*column]);
        let ladder: Vec<_> = order.iter().map(|column| given[*column]).collect();
        if !(1..=64).contains(&ladder.len()) || ladder[0].0 == 0 || ladder.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err("there must be from 1 to 64 different bitrates, all above 0".to_owned());
        }
        if !(0.01..=600.0).contains(&seconds) {
            return Err("a segment must last from 10 ms to 10 minutes".to_owned());
        }
        let row = |(place, bytes): (String, Vec<f64>)| {
            if bytes.len() != ladder.len() || !bytes.iter().all(|size| (1.0..=MAX_SEGMENT_BYTES).contains(size)) {
                return Err(format!("{place}: expected {} sizes, each from 1 byte to 1 GB", ladder.len()));
            }
            Ok(order.iter().map(|column| ByteSize(bytes[*column].round() as u64)).collect::<Vec<_>>())
        };
        let sizes = rows.map(row).collect::<Result<Vec<_>, _>>()?;
        let mean = |level: usize| {
            sizes.iter().map(|row| row[level].0).sum::<u64>().checked_div(sizes.len() as u64).map(ByteSize)
        };
        let means = (0..ladder.len()).map(mean).collect::<Option<_>>().ok_or("there are no segments")?;
        Ok(Self { segment_duration: Duration::from_secs_f64(seconds), ladder, sizes, means })
    }
}

impl Programme for SizeTable {
    fn at(&self, track: Track, position: Duration) -> Next<'_> {
        if track == Track::Main && Some(position) < self.end() { Next::Reel(self) } else { Next::End }
    }

    fn end(&self) -> Option<Duration> {
        Some(self.segment_duration * self.sizes.len() as u32)
    }
}

impl MediaTrack for SizeTable {
    fn kind(&self) -> MediaKind {
        MediaKind::Video
    }

    fn ladder(&self) -> &[Bitrate] {
        &self.ladder
    }

    fn segment_duration(&self) -> Duration {
        self.segment_duration
    }

    fn span(&self, _: usize, position: Duration) -> Option<Span> {
        let index = (position.as_nanos() / self.segment_duration.as_nanos()) as u64;
        let start = self.sizes.get(index as usize).map(|_| self.segment_duration * index as u32)?;
        Some(Span { index, number: index + 1, start, end: start + self.segment_duration, available: Duration::ZERO })
    }

    fn size(&self, level: usize, index: u64) -> Option<ByteSize> {
        Some(self.sizes.get(index as usize)?[level])
    }

    fn mean_size(&self, level: usize) -> Option<ByteSize> {
        Some(self.means[level])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_formats_can_say_the_same() {
        let json = r#"{"segment_duration_ms": 2000, "bitrates_kbps": [300, 1200], "segment_sizes_bits": [[80, 160], [240, 320]]}"#;
        assert_eq!(
            SizeTable::parse("name;1.2M;Duration_s;300k\na;20;2;10\nb;40;2;30").unwrap(),
            SizeTable::parse(json).unwrap()
        );
    }

    #[test]
    fn says_what_is_wrong() {
        let cases = [
            ("2,10", "the header must be"),
            ("duration_s,300\n2,10", "with its unit"),
            ("duration_s,1k\n2,10\n3,10", "line 3: every segment"),
            ("duration_s,1k\n2,0", "line 2: expected 1 sizes"),
            ("duration_s,1k,1k\n2,1,1", "different bitrates"),
            (r#"{"segment_duration_ms": 2000, "bitrates_kbps": [1], "segment_sizes_bits": []}"#, "no segments"),
        ];
        for (text, expected) in cases {
            assert!(SizeTable::parse(text).unwrap_err().contains(expected), "{text}");
        }
    }
}
