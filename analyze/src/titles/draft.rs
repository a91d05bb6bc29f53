//! A representation as the URLs show it, while its title, numbers and bitrate are worked out.

use std::time::Duration;

use riffle_dash::{Bitrate, MediaKind, SegmentIdentity, TitleId};

use super::words::Reading;

pub(super) struct Draft {
    pub(super) host: u32,
    pub(super) reading: Reading,
    /// What a player said of it in CMCD.
    pub(super) reported: Option<SegmentIdentity>,
    /// The index of each segment's object, with its position, which becomes its number.
    pub(super) segments: Vec<(u32, u64)>,
    pub(super) bytes: u64,
    pub(super) title: TitleId,
}

impl Draft {
    pub(super) fn new(host: u32, reading: Reading) -> Self {
        Self { host, reading, reported: None, segments: Vec::new(), bytes: 0, title: TitleId(0) }
    }

    pub(super) fn kind(&self) -> MediaKind {
        self.reported.map(|reported| reported.kind).or(self.reading.kind).unwrap_or(MediaKind::Video)
    }

    pub(super) fn stated_bitrate(&self) -> Option<Bitrate> {
        self.reading.bitrate.or(self.reported.map(|reported| reported.bitrate)).filter(|bitrate| bitrate.0 > 0)
    }

    pub(super) fn stated_duration(&self) -> Option<Duration> {
        let is_plausible = |duration: &Duration| !duration.is_zero() && duration.as_secs() <= 60;
        self.reported.map(|reported| reported.duration).filter(is_plausible)
    }

    pub(super) fn mean_size(&self) -> f64 {
        self.bytes as f64 / self.segments.len() as f64
    }
}

/// The middle value, or the lower of the two.
pub(super) fn median<T: Copy + PartialOrd>(values: &mut [T]) -> Option<T> {
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable_by(middle, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal)).1)
}
