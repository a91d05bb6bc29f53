//! Values that the file gives as text. Checking them while it is read puts the line into the error.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use riffle_dash::Bitrate;
use riffle_placement::layered::Sharing;
use riffle_placement::solver::Solver;
use riffle_placement::{PolicyKind, Shares};
use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};
use url::Url;

const VERSION: u32 = 1;

pub(super) trait Written: Sized {
    fn read(text: &str) -> Result<Self, String>;
}

pub(super) fn one<'de, D: Deserializer<'de>, T: Written>(deserializer: D) -> Result<T, D::Error> {
    let mut values = many(deserializer)?;
    values.pop().filter(|_| values.is_empty()).ok_or_else(|| Error::custom("expected one value"))
}

pub(super) fn some<'de, D: Deserializer<'de>, T: Written>(deserializer: D) -> Result<Option<T>, D::Error> {
    one(deserializer).map(Some)
}

/// A list, or one value that stands for a list of one.
pub(super) fn many<'de, D: Deserializer<'de>, T: Written>(deserializer: D) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_any(Values(PhantomData))
}

/// The file's `version`, which is 1 if it is left out.
#[derive(Clone, Debug, Default)]
pub(super) struct Version;

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u32::deserialize(deserializer)? {
            VERSION => Ok(Self),
            other => Err(Error::custom(format_args!("this release reads version {VERSION} of the file, not {other}"))),
        }
    }
}

struct Values<T>(PhantomData<T>);

impl<'de, T: Written> Visitor<'de> for Values<T> {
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

impl Written for SocketAddr {
    fn read(text: &str) -> Result<Self, String> {
        riffle_net::server::parse_address(text)
    }
}

impl Written for Url {
    fn read(text: &str) -> Result<Self, String> {
        riffle_net::client::parse_url(text)
    }
}

impl Written for Duration {
    fn read(text: &str) -> Result<Self, String> {
        riffle_dash::units::parse_duration(text).map_err(|error| error.to_string())
    }
}

impl Written for PolicyKind {
    fn read(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }
}

impl Written for Shares {
    fn read(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }
}

impl Written for Bitrate {
    fn read(text: &str) -> Result<Self, String> {
        let rate = text.parse::<Self>().map_err(|error| error.to_string())?;
        if rate.0 < 1000 { Err("a rate must be 1k or more; write the unit, as in 5M".to_owned()) } else { Ok(rate) }
    }
}

impl Written for Sharing {
    fn read(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Written for Solver {
    fn read(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Written for IpNet {
    fn read(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(Self::from));
        network.map_err(|_| format!("{text:?} is not an IP address or a network such as 10.0.0.0/8"))
    }
}
