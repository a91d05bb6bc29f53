//! What the ranges of a file are: its segments if they lie side by side, or else parts of a download.

use foldhash::HashMap;

use crate::log::Extent;
use crate::objects::Objects;

#[derive(Clone, Copy, Debug)]
pub(super) enum Piece {
    /// The header or the index at the start of a file of segments.
    Init,
    Segment(u64),
    /// Bytes from `first` on, of a file whose ranges overlap.
    Download {
        first: u64,
        file_size: u64,
    },
    /// A range that cannot be placed.
    Unknown,
}

/// The piece that each object is, if it is one of several in its file.
pub(super) fn arrange(objects: &Objects) -> HashMap<u32, Piece> {
    let parts = (0..).zip(&objects.all).filter(|(_, object)| object.extent != Extent::Whole);
    let mut parts: Vec<(u64, u32)> = parts.map(|(index, object)| (object.file, index)).collect();
    parts.sort_unstable();
    let mut pieces = HashMap::default();
    for file in parts.chunk_by(|a, b| a.0 == b.0) {
        let mut ranges = Vec::new();
        for &(_, index) in file {
            let object = &objects.all[index as usize];
            match object.extent {
                Extent::Range(range) if object.size > 0 => ranges.push((range.first(), object.size, index)),
                Extent::Numbered(_) if file.len() == 1 => {}
                Extent::Numbered(number) => drop(pieces.insert(index, Piece::Segment(number))),
                _ => drop(pieces.insert(index, Piece::Unknown)),
            }
        }
        if !ranges.is_empty() {
            let whole = objects.whole(file[0].0).filter(|whole| objects.all[*whole].size > 0);
            ranges.extend(whole.map(|whole| (0, objects.all[whole].size, whole as u32)));
            ranges.sort_unstable();
            place(&ranges, &mut pieces);
        }
    }
    pieces
}

/// `ranges` are the offset, size and object of each, in order.
fn place(ranges: &[(u64, u64, u32)], pieces: &mut HashMap<u32, Piece>) {
    let mut file_size = 0;
    let mut total = 0u64;
    let mut twice = 0u64;
    for &(first, size, _) in ranges {
        twice = twice.saturating_add(size.min(u64::saturating_sub(file_size, first)));
        total = total.saturating_add(size);
        file_size = file_size.max(first + size);
    }
    // A little overlap comes from players that ask for the header in different ways, or resume a segment.
    if twice > total / 10 {
        return pieces.extend(ranges.iter().map(|&(first, _, index)| (index, Piece::Download { first, file_size })));
    }
    let mut sizes: Vec<_> = ranges.iter().map(|(_, size, _)| *size).collect();
    sizes.sort_unstable();
    let typical = sizes[sizes.len() / 2];
    let mut end = 0;
    let mut number = 0u64;
    for &(first, size, index) in ranges {
        let is_header = number == 0 && (first == 0 || first < typical / 4) && size < (typical / 4).max(4096);
        if !is_header && (number == 0 || first >= end) {
            // Segments that nobody asked for leave a gap, of about so many.
            number += 1 + (first.saturating_sub(end) + typical / 2) / typical;
        }
        pieces.insert(index, if is_header { Piece::Init } else { Piece::Segment(number) });
        end = end.max(first + size);
    }
}
