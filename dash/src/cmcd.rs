//! What a player tells servers (CMCD, CTA-5004), and what they tell it (CMSD, CTA-5006).

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sfv::{BareItem, Item, List, ListEntry, Parser};

use crate::fields::text_of;
use crate::{Bitrate, MediaKind};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
const HEADERS: [&str; 4] = ["cmcd-object", "cmcd-request", "cmcd-session", "cmcd-status"];

/// The keys of one request, in version 1. What is `None` or false is left out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Cmcd {
    /// `sid`: the playback session's id.
    pub session: u128,
    /// `cid`: the content's id.
    pub content: u64,
    /// `st`: whether the stream is live.
    pub live: Option<bool>,
    /// `ot`: the type of the requested object.
    pub object: ObjectType,
    /// `br`: the object's encoded bitrate.
    pub bitrate: Option<Bitrate>,
    /// `tb`: the highest bitrate that the player may choose.
    pub top_bitrate: Option<Bitrate>,
    /// `d`: the object's playing time.
    pub duration: Option<Duration>,
    /// `bl`: the buffer's length. It is also sent as the deadline `dl`, as playback runs at normal speed.
    pub buffer: Option<Duration>,
    /// `mtp`: the measured throughput.
    pub throughput: Option<Bitrate>,
    /// `su`: whether playback is waiting for the object.
    pub urgent: bool,
    /// `bs`: whether the buffer has run empty.
    pub starved: bool,
}

/// What is being asked for.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub enum ObjectType {
    /// A manifest.
    #[default]
    Manifest,
    /// An initialization segment or an index.
    Init,
    /// A media segment.
    Media(MediaKind),
}

/// What the server nearest to the player says in `CMSD-Dynamic`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerHints {
    /// `etp`: the server's estimate of the throughput.
    pub throughput: Option<Bitrate>,
    /// `mb`: the highest bitrate that the server suggests, for video and audio together.
    pub max_bitrate: Option<Bitrate>,
    /// `rtt`: the server's estimate of the round trip to the player.
    pub round_trip: Option<Duration>,
}

impl Cmcd {
    /// The keys as `CMCD-*` request headers.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, String)> {
        let keys = self.keys();
        let lines = HEADERS.into_iter().enumerate().map(move |(header, name)| {
            let own: Vec<_> = keys.iter().filter(|(home, _)| *home == header).map(|(_, key)| key.as_str()).collect();
            (name, own.join(","))
        });
        lines.filter(|(_, line)| !line.is_empty())
    }

    /// The keys as the `CMCD` query parameter, name included.
    pub fn query(&self) -> String {
        let keys: Vec<_> = self.keys().into_iter().map(|(_, key)| key).collect();
        format!("CMCD={}", utf8_percent_encode(&keys.join(","), IN_QUERY))
    }

    /// Each key, in alphabetical order, with the position of its header.
    fn keys(&self) -> Vec<(usize, String)> {
        let kbps = |bitrate: Bitrate| (bitrate.0 + 500) / 1000;
        let hundreds = |value: u64| (value + 50) / 100 * 100;
        let buffer = self.buffer.map(|buffer| hundreds(buffer.as_millis() as u64));
        let object = match self.object {
            ObjectType::Manifest => "m",
            ObjectType::Init => "i",
            ObjectType::Media(MediaKind::Video) => "v",
            ObjectType::Media(MediaKind::Audio) => "a",
            ObjectType::Media(_) => "o",
        };
        let id = format!("{:032x}", self.session);
        let keys = [
            (1, buffer.map(|buffer| format!("bl={buffer}"))),
            (0, self.bitrate.map(|bitrate| format!("br={}", kbps(bitrate)))),
            (3, self.starved.then(|| "bs".to_owned())),
            (2, Some(format!("cid=\"{:016x}\"", self.content))),
            (0, self.duration.map(|duration| format!("d={}", duration.as_millis()))),
            (1, buffer.map(|buffer| format!("dl={buffer}"))),
            (1, self.throughput.map(|throughput| format!("mtp={}", hundreds(kbps(throughput))))),
            (0, Some(format!("ot={object}"))),
            (2, Some("sf=d".to_owned())),
            (2, Some(format!("sid=\"{}-{}-{}-{}-{}\"", &id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]))),
            (2, self.live.map(|live| if live { "st=l" } else { "st=v" }.to_owned())),
            (1, self.urgent.then(|| "su".to_owned())),
            (0, self.top_bitrate.map(|top| format!("tb={}", kbps(top)))),
        ];
        keys.into_iter().filter_map(|(header, key)| Some((header, key?))).collect()
    }
}

/// The keys that a player has sent, in version 1 or 2.
///
/// They are not read as one structured field, because custom keys may have capitals and version 1 allows any text in a
/// string. A key that cannot be read costs only itself.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Reported<'a>(&'a str);

impl<'a> Reported<'a> {
    /// `keys` is the decoded query parameter, or the headers joined by commas.
    pub fn new(keys: &'a str) -> Self {
        Self(keys)
    }

    /// A key's value as it was written, with any quotes.
    pub fn raw(self, key: &str) -> Option<&'a str> {
        let (mut quoted, mut escaped) = (false, false);
        let members = self.0.split(|c| {
            let separates = c == ',' && !quoted;
            quoted ^= c == '"' && !escaped;
            escaped = quoted && c == '\\' && !escaped;
            separates
        });
        members.filter_map(|member| member.trim().strip_prefix(key)?.strip_prefix('=')).last()
    }

    pub(crate) fn text(self, key: &str) -> Option<String> {
        let raw = self.raw(key)?;
        let item = Parser::new(raw).parse::<Item>().ok();
        Some(item.as_ref().and_then(|item| text_of(&item.bare_item)).unwrap_or(raw.trim_matches('"')).to_owned())
    }

    /// Version 2 has a list of numbers, each perhaps marked with the object type that it is for.
    pub(crate) fn number(self, key: &str, object_type: &str) -> Option<u64> {
        // A query that was encoded as a form has `+` for the spaces of a list.
        let list: List = Parser::new(&self.raw(key)?.replace('+', " ")).parse().ok()?;
        let items = match list.first()? {
            ListEntry::Item(item) => std::slice::from_ref(item),
            ListEntry::InnerList(inner) => &inner.items[..],
        };
        let marked =
            |mark: &'static str| items.iter().filter(move |item| item.params.keys().any(|key| key.as_str() == mark));
        let number = |item: &Item| whole_number(&item.bare_item);
        let own = items.iter().find(|item| item.params.contains_key(object_type));
        match own.or_else(|| items.iter().find(|item| item.params.is_empty())) {
            Some(item) => number(item),
            None if object_type == "av" => marked("v").take(1).chain(marked("a").take(1)).map(number).sum(),
            None => None,
        }
    }
}

/// Some players send fractions where the standard has integers.
fn whole_number(item: &BareItem) -> Option<u64> {
    let rounded = || item.as_decimal().map(|decimal| f64::from(decimal).round() as i64);
    item.as_integer().map(i64::from).or_else(rounded)?.try_into().ok()
}

impl ServerHints {
    /// The name of the response header.
    pub const HEADER: &str = "cmsd-dynamic";

    /// The least `mb` under which players may choose `video`. They count the audio too, and the header has whole kbit/s.
    pub fn admitting(video: Bitrate, audio: Bitrate) -> Bitrate {
        Bitrate(video.0.saturating_add(audio.0).div_ceil(1000).saturating_mul(1000))
    }

    /// The header's entry for a server, whose name needs no escaping.
    pub fn entry(self, server: &str) -> String {
        let kbps = |bitrate: Bitrate| (bitrate.0 / 1000).max(1);
        let keys = [
            ("etp", self.throughput.map(kbps)),
            ("mb", self.max_bitrate.map(kbps)),
            ("rtt", self.round_trip.map(|time| time.as_micros().div_ceil(1000) as u64)),
        ];
        let given = keys.into_iter().filter_map(|(key, value)| Some(format!(";{key}={}", value?)));
        format!("\"{server}\"{}", given.collect::<String>())
    }

    /// Reads the header's lines, joined by commas.
    pub fn parse(header: &str) -> Self {
        let servers: List = Parser::new(header).parse().unwrap_or_default();
        let Some(ListEntry::Item(nearest)) = servers.last() else { return Self::default() };
        let number = |key: &str| u64::try_from(i64::from(nearest.params.get(key)?.as_integer()?)).ok();
        let kbps = |key| number(key).filter(|kbps| *kbps > 0);
        Self {
            throughput: kbps("etp").map(|kbps| Bitrate(kbps * 1000)),
            max_bitrate: kbps("mb").map(|kbps| Bitrate(kbps * 1000)),
            round_trip: number("rtt").map(Duration::from_millis),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_rounded_sorted_and_in_their_headers() {
        let cmcd = Cmcd {
            object: ObjectType::Media(MediaKind::Video),
            bitrate: Some(Bitrate(3_199_600)),
            buffer: Some(Duration::from_millis(21_349)),
            starved: true,
            ..Cmcd::default()
        };
        let session = r#"cid="0000000000000000",sf=d,sid="00000000-0000-0000-0000-000000000000""#;
        let expected = HEADERS.into_iter().zip(["br=3200,ot=v", "bl=21300,dl=21300", session, "bs"].map(String::from));
        assert_eq!(cmcd.headers().collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        assert!(cmcd.query().starts_with("CMCD=bl%3D21300%2Cbr%3D3200%2Cbs%2Ccid%3D%22"));
    }

    #[test]
    fn the_last_server_is_heard() {
        let hints = ServerHints::parse(r#""core";etp=1;mb=2, "edge";etp=9000;rtt=12"#);
        assert_eq!((hints.throughput, hints.max_bitrate), (Some(Bitrate(9_000_000)), None));
        assert_eq!(ServerHints::parse("\"edge"), ServerHints::default());
    }
}
