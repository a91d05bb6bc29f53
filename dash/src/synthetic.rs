//! Segment bytes that an origin can make on demand, and a player can check, from any offset.
//!
//! A synthetic manifest carries a `SupplementalProperty` with [`SCHEME`] and a seed. A segment is then
//! `bandwidth × duration / 8` bytes of a SplitMix64 stream keyed by the seed, the representation and the number. A
//! layer counts only the bandwidth that it adds.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Marks a manifest whose segments follow this module.
pub const SCHEME: &str = "urn:riffle:synthetic:1";

/// The bytes of one segment.
#[derive(Clone, Copy, Debug)]
pub struct Pattern(u64);

impl Pattern {
    /// The pattern of media segment `number`, or of the initialization segment for `None`.
    pub fn new(seed: u64, representation_id: &str, number: Option<u64>) -> Self {
        Self(xxh3_64_with_seed(format!("{representation_id}/{number:?}").as_bytes(), seed))
    }

    /// Writes the bytes from `offset` on.
    pub fn fill(self, offset: u64, buffer: &mut [u8]) {
        let skip = (offset % 8) as usize;
        let (head, rest) = buffer.split_at_mut(((8 - skip) % 8).min(buffer.len()));
        head.copy_from_slice(&self.word(offset / 8)[skip..skip + head.len()]);
        let first = offset.div_ceil(8);
        let (words, tail) = rest.as_chunks_mut::<8>();
        for (position, word) in words.iter_mut().enumerate() {
            *word = self.word(first + position as u64);
        }
        tail.copy_from_slice(&self.word(first + words.len() as u64)[..tail.len()]);
    }

    /// Whether `bytes` are the ones that stand at `offset`.
    pub fn matches(self, offset: u64, bytes: &[u8]) -> bool {
        let mut expected = [0; 2048];
        (offset..).step_by(expected.len()).zip(bytes.chunks(expected.len())).all(|(offset, chunk)| {
            let expected = &mut expected[..chunk.len()];
            self.fill(offset, expected);
            expected == chunk
        })
    }

    fn word(self, position: u64) -> [u8; 8] {
        let z = self.0.wrapping_add(position.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (z ^ (z >> 31)).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_window_agrees_with_the_whole_and_with_nothing_else() {
        let pattern = Pattern::new(1, "v0", Some(3));
        let mut whole = vec![0; 5000];
        pattern.fill(0, &mut whole);
        for (offset, length) in (0..20).flat_map(|offset| [0, 1, 7, 8, 9, 4500].map(|length| (offset, length))) {
            assert!(pattern.matches(offset as u64, &whole[offset..offset + length]), "{offset}+{length}");
        }
        assert!(!pattern.matches(8, &whole));
        for other in [Pattern::new(2, "v0", Some(3)), Pattern::new(1, "v1", Some(3)), Pattern::new(1, "v0", None)] {
            assert!(!other.matches(0, &whole));
        }
        whole[4999] ^= 1;
        assert!(!pattern.matches(0, &whole));
    }
}
