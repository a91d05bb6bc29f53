//! Files of settings, and the values that they give as text. Checking those while a file is read puts the line into
//! the error.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use riffle_dash::{Bitrate, ByteSize};
use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error, SeqAccess, Visitor};
use url::Url;

use crate::file::{FileError, read_text};

const VERSION: u32 = 1;
const MAX_FILE: ByteSize = ByteSize::mib(1);

/// A value with a spelling of its own.
pub trait ParsedSetting: Sized {
    /// The error tells how it should be written.
    fn read(text: &str) -> Result<Self, String>;
}

/// Reads a TOML file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let text = read_text(path, MAX_FILE)?;
    toml::from_str(&text).map_err(|error| {
        let before = &text[..text.floor_char_boundary(error.span().map_or(0, |span| span.start))];
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        let line = before.matches('\n').count() + 1;
        FileError::new(path, format_args!("line {line}, column {column}: {}", error.message().trim()))
    })
}

/// Whether a text can name a server in a header: 1 to 64 letters, digits, `.`, `_` or `-`.
pub fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

/// One rule of a check.
pub fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.to_owned()) }
}

/// A value that is spelt as its `FromStr` reads it.
pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(deserializer: D) -> Result<T, D::Error> {
    one(deserializer).map(|Parsed(value)| value)
}

/// The same for a key that may be left out.
pub fn some_parsed<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    parsed(deserializer).map(Some)
}

/// A list of such values, or one.
pub fn many_parsed<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    Ok(many(deserializer)?.into_iter().map(|Parsed(value)| value).collect())
}

/// One value, as text or as a number.
pub fn one<'de, D: Deserializer<'de>, T: ParsedSetting>(deserializer: D) -> Result<T, D::Error> {
    let mut values = many(deserializer)?;
    values.pop().filter(|_| values.is_empty()).ok_or_else(|| Error::custom("expected one value"))
}

/// The same for a key that may be left out.
pub fn some<'de, D: Deserializer<'de>, T: ParsedSetting>(deserializer: D) -> Result<Option<T>, D::Error> {
    one(deserializer).map(Some)
}

/// A list, or one value that stands for a list of one.
pub fn many<'de, D: Deserializer<'de>, T: ParsedSetting>(deserializer: D) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_any(Values(PhantomData))
}

/// The file's `version`, which is 1 if it is left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Version;

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u32::deserialize(deserializer)? {
            VERSION => Ok(Self),
            other => Err(Error::custom(format_args!("this release reads version {VERSION} of the file, not {other}"))),
        }
    }
}

struct Values<T>(PhantomData<T>);

impl<'de, T: ParsedSetting> Visitor<'de> for Values<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![T::read(text).map_err(E::custom)?])
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Vec<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Vec<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let texts = std::iter::from_fn(|| items.next_element::<String>().transpose());
        texts.map(|text| T::read(&text?).map_err(Error::custom)).collect()
    }
}

struct Parsed<T>(T);

impl<T: FromStr<Err: fmt::Display>> ParsedSetting for Parsed<T> {
    fn read(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|error: T::Err| error.to_string())
    }
}

impl ParsedSetting for String {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.trim().to_owned())
    }
}

impl ParsedSetting for SocketAddr {
    fn read(text: &str) -> Result<Self, String> {
        crate::server::parse_address(text)
    }
}

impl ParsedSetting for Url {
    fn read(text: &str) -> Result<Self, String> {
        crate::client::parse_url(text)
    }
}

impl ParsedSetting for Duration {
    fn read(text: &str) -> Result<Self, String> {
        riffle_dash::units::parse_duration(text).map_err(|error| error.to_string())
    }
}

impl ParsedSetting for Bitrate {
    fn read(text: &str) -> Result<Self, String> {
        let rate = text.parse::<Self>().map_err(|error| error.to_string())?;
        if rate.0 < 1000 { Err("a rate must be 1k or more; write the unit, as in 5M".to_owned()) } else { Ok(rate) }
    }
}

impl ParsedSetting for IpNet {
    fn read(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(Self::from));
        network.map_err(|_| format!("{text:?} is not an IP address or a network such as 10.0.0.0/8"))
    }
}

/// The former name of [`ParsedSetting`].
#[deprecated(note = "renamed to `ParsedSetting`")]
pub use ParsedSetting as Written;
