//! Finding where the chunks of a low-latency segment end. A wait at such a place is for the encoder, not the network.

pub(super) enum Chunks {
    /// A synthetic segment: `count` chunks of equal size.
    Even { size: u64, count: u64, seen: u64 },
    /// MP4: a chunk ends with its `mdat` box.
    Boxes { header: Vec<u8>, payload_left: u64, complete: u32, at_end: bool },
}

impl Chunks {
    pub(super) fn even(size: u64, count: u64) -> Self {
        Self::Even { size: size.max(1), count: count.max(1), seen: 0 }
    }

    pub(super) fn boxes() -> Self {
        Self::Boxes { header: Vec::new(), payload_left: 0, complete: 0, at_end: true }
    }

    pub(super) fn feed(&mut self, mut piece: &[u8]) {
        let (header, payload_left, complete, at_end) = match self {
            Self::Even { seen, .. } => return *seen += piece.len() as u64,
            Self::Boxes { header, payload_left, complete, at_end } => (header, payload_left, complete, at_end),
        };
        while !piece.is_empty() {
            let taken =
                if header.len() < 8 { 8 - header.len() } else { usize::try_from(*payload_left).unwrap_or(usize::MAX) };
            let (part, rest) = piece.split_at(taken.min(piece.len()));
            piece = rest;
            if header.len() == 8 {
                *payload_left -= part.len() as u64;
            } else {
                header.extend_from_slice(part);
                // A box of no stated size, or of a 64-bit one, is taken to run to the end.
                let size = header.first_chunk().map_or(0, |size| u64::from(u32::from_be_bytes(*size)));
                *payload_left = size.checked_sub(8).unwrap_or(u64::MAX);
            }
            let box_ended = header.len() == 8 && *payload_left == 0;
            *at_end = box_ended && header.ends_with(b"mdat");
            *complete += u32::from(*at_end);
            if box_ended {
                header.clear();
            }
        }
    }

    pub(super) fn complete(&self) -> u32 {
        match *self {
            Self::Even { size, count, seen } => (((seen + 1) * count - 1) / size) as u32,
            Self::Boxes { complete, .. } => complete,
        }
    }

    pub(super) fn is_between_chunks(&self) -> bool {
        match *self {
            Self::Even { size, count, seen } => u64::from(self.complete()) * size / count == seen,
            Self::Boxes { at_end, .. } => at_end,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ends(mut chunks: Chunks, body: &[u8], piece: usize) -> Vec<(usize, u32)> {
        let feed = |(position, bytes): (usize, &[u8])| {
            chunks.feed(bytes);
            chunks.is_between_chunks().then(|| (position * piece + bytes.len(), chunks.complete()))
        };
        body.chunks(piece).enumerate().filter_map(feed).collect()
    }

    #[test]
    fn chunks_end_at_the_same_places_however_the_body_is_cut() {
        let body = b"\0\0\0\x08styp\0\0\0\x09moof.\0\0\0\x0cmdatmdat\0\0\0\x08moof\0\0\0\x08mdat";
        assert_eq!(ends(Chunks::boxes(), body, 1), [(29, 1), (45, 2)]);
        assert_eq!(ends(Chunks::boxes(), body, 7), [(45, 2)]);
        assert_eq!(ends(Chunks::even(10, 3), &[0; 10], 1), [(3, 1), (6, 2), (10, 3)]);
    }
}
