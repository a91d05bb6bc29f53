//! What a segment is, and how a proxy or a player says so in a request.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::cmcd::Reported;
use crate::fields::Fields;
use crate::{Bitrate, MediaKind};

/// A title, named by where its manifest is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleId(pub u64);

impl TitleId {
    /// The same name gives the same id on every machine.
    pub fn of(name: &str) -> Self {
        Self(xxh3_64(name.as_bytes()))
    }
}

/// A segment, as its manifest describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SegmentIdentity {
    /// The title that the segment belongs to.
    pub title: TitleId,
    /// The index of its period in the manifest, from 0.
    pub period: u32,
    /// The kind of media: video, audio and so on.
    pub kind: MediaKind,
    /// Its representation's `bandwidth`.
    pub bitrate: Bitrate,
    /// The number of layers below it; 0 for ordinary content.
    pub layer: u8,
    /// Which piece of the representation it is.
    pub part: Part,
    /// How long it plays; zero where that is not known.
    pub duration: Duration,
}

/// A piece of a representation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    /// The initialization segment.
    Init,
    /// The segment index.
    Index,
    /// The media segment with this number.
    Media(u64),
    /// Media whose number is not known, or bytes that cross segments.
    Unnumbered,
}

impl SegmentIdentity {
    /// The request header in which a proxy tells its parent what a URL is.
    pub const HEADER: &str = "riffle-segment";

    /// A video segment in the first period and the base layer.
    pub fn video(title: TitleId, bitrate: Bitrate, part: Part, duration: Duration) -> Self {
        Self { title, period: 0, kind: MediaKind::Video, bitrate, layer: 0, part, duration }
    }

    /// Whether this is media, as opposed to an initialization segment or an index.
    pub fn is_media(&self) -> bool {
        matches!(self.part, Part::Media(_) | Part::Unnumbered)
    }

    /// The value of [`Self::HEADER`] for a media segment: a structured-field dictionary.
    pub fn to_header(&self) -> String {
        let Self { title, period, kind, bitrate, layer, part, duration } = self;
        let number = if let Part::Media(number) = part { format!(", n={number}") } else { String::new() };
        format!(
            "v=1, title=\"{:016x}\", period={period}, kind={}, bps={}, layer={layer}, ms={}{number}",
            title.0,
            kind.as_str(),
            bitrate.0,
            duration.as_millis()
        )
    }

    /// Reads the value of [`Self::HEADER`].
    pub fn from_header(value: &str) -> Option<Self> {
        let fields = Fields::parse(value).filter(|fields| fields.number("v") == Some(1))?;
        let kinds = [MediaKind::Video, MediaKind::Audio, MediaKind::Text, MediaKind::Image, MediaKind::Other];
        Some(Self {
            title: TitleId(u64::from_str_radix(fields.text("title")?, 16).ok()?),
            period: fields.number("period")?.try_into().ok()?,
            kind: kinds.into_iter().find(|kind| Some(kind.as_str()) == fields.text("kind"))?,
            bitrate: Bitrate(fields.number("bps")?),
            layer: fields.number("layer")?.try_into().ok()?,
            part: fields.number("n").map_or(Part::Unnumbered, Part::Media),
            duration: Duration::from_millis(fields.number("ms")?),
        })
    }

    /// What a player's CMCD keys (CTA-5004, version 1 or 2) say of a media segment: `br` or `ab`, `d`, `ot` and `cid`.
    pub fn from_cmcd(keys: &str) -> Option<Self> {
        let keys = Reported::new(keys);
        let object_type = keys.text("ot").unwrap_or_else(|| "v".to_owned());
        let kind = match object_type.as_str() {
            "v" | "av" => MediaKind::Video,
            "a" => MediaKind::Audio,
            _ => return None,
        };
        let title = TitleId::of(&keys.text("cid").unwrap_or_default());
        let duration = Duration::from_millis(keys.number("d", &object_type).unwrap_or(0));
        let kbps = keys.number("br", &object_type).or_else(|| keys.number("ab", &object_type))?;
        Some(Self { kind, ..Self::video(title, Bitrate(kbps * 1000), Part::Unnumbered, duration) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hop_header_carries_every_field() {
        let video = SegmentIdentity::video(TitleId(u64::MAX), Bitrate(96_000), Part::Media(7), Duration::from_secs(2));
        let identity = SegmentIdentity { kind: MediaKind::Audio, period: 3, layer: 2, ..video };
        assert_eq!(SegmentIdentity::from_header(&identity.to_header()), Some(identity));
        assert_eq!(SegmentIdentity::from_header(&identity.to_header().replace("v=1", "v=2")), None);
    }

    #[test]
    fn cmcd_of_either_version_gives_the_bitrate() {
        let cases = [
            ("br=(3200;v),d=2000,ot=v,v=2", 3200),
            ("br=(3200;v 128;a),ot=a,v=2", 128),
            ("br=(3200;v+128;a),ot=av,v=2", 3328),
            ("br=(3200),nor=(\"a,br=1\";r=\"0-9\"),v=2", 3200),
            ("ab=(900;v),ot=v,v=2", 900),
            ("br=3200,com.example-myKey=500,ot=v", 3200),
            ("br=3199.6,cid=\"caf\u{e9}, \\\"x\\\"\",pr=1.08333333", 3200),
            (" ot=v , br=3200,,bs", 3200),
        ];
        for (keys, kbps) in cases {
            assert_eq!(
                SegmentIdentity::from_cmcd(keys).map(|claim| claim.bitrate),
                Some(Bitrate(kbps * 1000)),
                "{keys}"
            );
        }
    }

    #[test]
    fn cmcd_describes_media_only() {
        let identity = SegmentIdentity::from_cmcd(r#"bl=2100,br=3200,bs,cid="film",d=4004,ot=v"#).unwrap();
        let expected = (TitleId::of("film"), Bitrate(3_200_000), Duration::from_millis(4004));
        assert_eq!((identity.title, identity.bitrate, identity.duration), expected);
        for keys in ["br=3200,ot=i", "br=3200,ot=m", "br=-1", "ot=v", "br=\""] {
            assert_eq!(SegmentIdentity::from_cmcd(keys), None, "{keys}");
        }
    }
}
