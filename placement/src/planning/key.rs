//! The names that neighbours share: of segments, of classes of bitrate, and of themselves.

use riffle_dash::{Bitrate, MediaKind, Part, SegmentIdentity, TitleId};
use serde::{Deserialize, Serialize};

/// A hash map that iterates in the same order whenever it was filled in the same order, so that a simulation repeats.
pub(super) type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;

/// One segment at one bitrate. In a message it is a list, which is short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Fields", into = "Fields")]
#[non_exhaustive]
pub struct SegmentKey {
    /// The segment's title.
    pub title: TitleId,
    /// The index of the segment's period in the manifest.
    pub period: u32,
    /// Whether it is audio.
    pub audio: bool,
    /// The `bandwidth` of the segment's representation.
    pub bitrate: Bitrate,
    /// The segment's number in its representation.
    pub number: u64,
}

type Fields = (TitleId, u32, u8, Bitrate, u64);

/// Bitrates within half an octave. Titles have different ladders, and planners count them together by these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Class(u8);

/// A node, by its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl SegmentKey {
    /// `None` unless it is video or audio with a number.
    pub fn of(segment: &SegmentIdentity) -> Option<Self> {
        let (SegmentIdentity { title, period, kind, bitrate, .. }, Part::Media(number)) = (*segment, segment.part)
        else {
            return None;
        };
        matches!(kind, MediaKind::Video | MediaKind::Audio).then_some(Self {
            title,
            period,
            audio: kind == MediaKind::Audio,
            bitrate,
            number,
        })
    }

    pub(crate) fn class(self) -> Class {
        Class::of(self.bitrate)
    }

    /// What all the segments of its representation have in common.
    pub(crate) fn rung(self) -> Self {
        Self { number: 0, ..self }
    }
}

impl From<Fields> for SegmentKey {
    fn from((title, period, audio, bitrate, number): Fields) -> Self {
        Self { title, period, audio: audio > 0, bitrate, number }
    }
}

impl From<SegmentKey> for Fields {
    fn from(key: SegmentKey) -> Self {
        (key.title, key.period, key.audio.into(), key.bitrate, key.number)
    }
}

impl Class {
    /// The class of a bitrate.
    pub fn of(bitrate: Bitrate) -> Self {
        Self(u128::from(bitrate.0.max(1)).pow(2).ilog2() as u8)
    }

    /// Its place among all classes, which is below 128.
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }

    /// A bitrate in its middle.
    pub fn typical(self) -> Bitrate {
        Bitrate(((f64::from(self.0) + 0.5) / 2.0).exp2() as u64)
    }
}

impl NodeId {
    /// The same name gives the same id on every machine.
    pub fn of(name: &str) -> Self {
        Self(TitleId::of(name).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_ladders_have_a_class_for_each_rung() {
        let classes = [250, 400, 600, 900, 1000, 2500, 5000, 8000, 8200].map(|kbps| Class::of(Bitrate(kbps * 1000)));
        assert_eq!(classes.map(|class| class.0), [35, 37, 38, 39, 39, 42, 44, 45, 45]);
        assert!(classes.iter().all(|class| Class::of(class.typical()) == *class));
    }
}
