use std::fmt;

/// A non-empty run of bytes, with both ends included as in HTTP and in manifests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteRange {
    first: u64,
    last: u64,
}

impl ByteRange {
    /// The last byte of a range that was written with an open end.
    pub const OPEN_END: u64 = i64::MAX as u64 - 1;

    /// The bytes `first..=last`, unless that is empty or beyond any real file.
    pub fn new(first: u64, last: u64) -> Option<Self> {
        (first <= last && last <= Self::OPEN_END).then_some(Self { first, last })
    }

    /// `size` bytes from `first` on, unless that is empty or beyond any real file.
    pub fn sized(first: u64, size: u64) -> Option<Self> {
        Self::new(first, first.checked_add(size.checked_sub(1)?)?)
    }

    /// Reads `first-last` or `first-`.
    pub fn parse(text: &str) -> Option<Self> {
        let (first, last) = text.split_once('-')?;
        let last = if last.trim().is_empty() { Self::OPEN_END } else { last.trim().parse().ok()? };
        Self::new(first.trim().parse().ok()?, last)
    }

    /// The offset of the first byte.
    pub fn first(self) -> u64 {
        self.first
    }

    /// The offset of the last byte.
    pub fn last(self) -> u64 {
        self.last
    }

    /// The offset after the last byte.
    pub fn end(self) -> u64 {
        self.last + 1
    }

    /// The number of bytes.
    pub fn size(self) -> u64 {
        self.end() - self.first
    }

    /// Whether all of `other` lies in this range.
    pub fn contains(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last {
            Self::OPEN_END => write!(f, "{}-", self.first),
            last => write!(f, "{}-{last}", self.first),
        }
    }
}
