//! The titles of a synthetic catalogue.

use std::path::Path;
use std::time::Duration;

use riffle_dash::MediaKind;
use riffle_net::file::FileError;
use riffle_origin::Synthetic;
use riffle_player::programme::{Layering, MediaTrack, SizeTable, Span, Track};

use super::keys::{Read, Table};
use super::title::Strip;

const MAX_TITLES: u64 = 1_000_000;
const MAX_SEGMENTS: u64 = 100_000;

/// A synthetic catalogue whose titles have the ladder and the sizes of a size table.
pub fn synthetic_with_sizes(file: &Path) -> Result<Synthetic, FileError> {
    let (table, mut titles) = (SizeTable::read(file)?, Synthetic::default());
    (titles.segments, titles.segment_duration) = (vec![table.sizes().len() as u32], table.segment_duration());
    (titles.bitrates, titles.sizes) = (table.ladder().to_vec(), Some(table.sizes().to_vec()));
    Ok(titles)
}

pub(super) fn read(catalogue: &Table<'_>, size_table: Option<&Path>) -> Read<Synthetic> {
    let mut titles = size_table
        .map_or(Ok(Synthetic::default()), synthetic_with_sizes)
        .map_err(|error| catalogue.error("sizes", error))?;
    titles.titles = catalogue.within("titles", 1..=MAX_TITLES)?.unwrap_or(titles.titles);
    if size_table.is_none() {
        let counts = catalogue.list::<u64>("segments")?;
        if counts.iter().flatten().any(|count| !(1..=MAX_SEGMENTS).contains(count)) {
            return Err(catalogue.error("segments", format_args!("it must be from 1 to {MAX_SEGMENTS}")));
        }
        titles.segments =
            counts.map_or(titles.segments, |counts| counts.into_iter().map(|count| count as u32).collect());
        titles.scales = catalogue.list("scales")?.unwrap_or(titles.scales);
        let durations = Duration::from_millis(10)..=Duration::from_secs(600);
        titles.segment_duration = catalogue.within("segment_duration", durations)?.unwrap_or(titles.segment_duration);
        titles.bitrates = catalogue.list("bitrates")?.unwrap_or(titles.bitrates);
    } else if u64::from(titles.segments[0]) > MAX_SEGMENTS {
        return Err(catalogue.error("sizes", format_args!("there are more segments than the limit of {MAX_SEGMENTS}")));
    }
    titles.layered = catalogue.get("layered")?.unwrap_or(false);
    let blamed = if size_table.is_some() {
        "sizes"
    } else if catalogue.has("scales") {
        "scales"
    } else {
        "bitrates"
    };
    titles.checked().map_err(|error| catalogue.error(blamed, error))
}

/// `title` counts from 1.
pub(super) fn strip_of(titles: &Synthetic, title: u64) -> Strip {
    let (duration, ladder, length) = (titles.segment_duration, titles.ladder_of(title), titles.length_of(title));
    let span = |index: u32| {
        let start = duration * index;
        Span {
            index: index.into(),
            number: u64::from(index) + 1,
            start,
            end: start + duration,
            available: Duration::ZERO,
        }
    };
    let cells = (1..=length.into()).flat_map(|number| (0..ladder.len()).map(move |level| (level, number)));
    Strip {
        track: Track::Main,
        kind: MediaKind::Video,
        layering: Layering::new(&ladder, |_, _| titles.layered),
        segment_duration: duration,
        spans: (0..length).map(span).collect(),
        sizes: cells.map(|(level, number)| titles.size(&ladder, level, number)).collect(),
        ladder,
        resources: Vec::new(),
        announced: None,
    }
}
