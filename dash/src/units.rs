//! Quantities with their units in the type, and the way people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};

/// A rate in bits per second. Written `800k`, `2.5M` or `1Gbps`; prefixes are decimal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Bitrate(pub u64);

impl Bitrate {
    /// A rate from kbit/s, rounded to the nearest bit/s.
    #[inline]
    pub fn from_kbps(kbps: f64) -> Self {
        Self((kbps * 1e3 + 0.5) as u64)
    }

    /// The rate in kbit/s.
    pub fn kbps(self) -> f64 {
        self.0 as f64 / 1e3
    }

    /// The bytes that `duration` holds at this rate.
    pub fn bytes_in(self, duration: Duration) -> ByteSize {
        let bytes = u128::from(self.0).saturating_mul(duration.as_nanos()) / 8_000_000_000;
        ByteSize(u64::try_from(bytes).unwrap_or(u64::MAX))
    }
}

impl FromStr for Bitrate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let scale = |unit: &str| {
            let prefix = ["bit/s", "bps", "bit"].iter().find_map(|end| unit.strip_suffix(end)).unwrap_or(unit);
            decimal_prefix(prefix)
        };
        quantity(text, scale).map(Self).ok_or_else(|| UnitError::new(text, "a bitrate such as 800k or 2.5M"))
    }
}

impl fmt::Display for Bitrate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, prefix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
            .into_iter()
            .find(|(scale, _)| self.0 as f64 >= *scale)
            .unwrap_or((1.0, ""));
        write!(f, "{}{prefix}", self.0 as f64 / scale)
    }
}

/// A number of bytes. Written `512MiB` (binary) or `2GB` (decimal); a bare `K`, `M` or `G` is binary, as in nginx.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteSize(pub u64);

impl ByteSize {
    /// `count` KiB.
    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    /// `count` MiB.
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }
}

impl FromStr for ByteSize {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let scale = |unit: &str| match ["k", "m", "g", "t"].iter().position(|p| *p == unit.trim_end_matches("ib")) {
            Some(power) => Some(1024f64.powi(power as i32 + 1)),
            None => decimal_prefix(unit.strip_suffix('b').unwrap_or(unit)),
        };
        quantity(text, scale).map(Self).ok_or_else(|| UnitError::new(text, "a size such as 512MiB or 2GB"))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        let amount = self.0 as f64 / 1024f64.powi(power as i32);
        write!(f, "{}{}", (amount * 10.0).round() / 10.0, ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a size such as \"512MiB\", or a number of bytes")]
        enum Written {
            Bytes(u64),
            Text(String),
        }
        match Written::deserialize(deserializer)? {
            Written::Bytes(bytes) => Ok(Self(bytes)),
            Written::Text(text) => text.parse().map_err(serde::de::Error::custom),
        }
    }
}

/// Reads `250ms`, `4s`, `1.5m`, `2h` or `7d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let scale = |unit: &str| match unit {
        "ms" => Some(1e6),
        "" | "s" | "sec" => Some(1e9),
        "m" | "min" => Some(60e9),
        "h" => Some(3600e9),
        "d" => Some(86_400e9),
        _ => None,
    };
    quantity(text, scale).map(Duration::from_nanos).ok_or_else(|| UnitError::new(text, "a duration such as 4s or 2m"))
}

/// Text that is not the quantity that was asked for.
#[derive(Debug, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

impl UnitError {
    fn new(text: &str, expected: &'static str) -> Self {
        Self { text: text.to_owned(), expected }
    }
}

/// A number times the scale of its unit. Values stay under 2^60, so that sums of a few cannot overflow.
fn quantity(text: &str, scale: impl Fn(&str) -> Option<f64>) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let value = number.parse::<f64>().ok()? * scale(unit.trim())?;
    (value < (1u64 << 60) as f64).then(|| value.round() as u64)
}

fn decimal_prefix(prefix: &str) -> Option<f64> {
    ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix).map(|power| 1e3f64.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_write() {
        for (text, bits) in [("2.5M", 2_500_000), ("800k", 800_000), (" 1 Gbps", 1_000_000_000), ("5mbit/s", 5_000_000)]
        {
            assert_eq!(text.parse::<Bitrate>().unwrap(), Bitrate(bits), "{text}");
        }
        for (text, bytes) in [("1GiB", 1 << 30), ("2MB", 2_000_000), ("64m", 64 << 20), ("1.5kib", 1536), ("7", 7)] {
            assert_eq!(text.parse::<ByteSize>().unwrap(), ByteSize(bytes), "{text}");
        }
        for (text, millis) in [("4s", 4000), ("0.5", 500), ("250ms", 250), ("1.5m", 90_000), ("1H", 3_600_000)] {
            assert_eq!(parse_duration(text).unwrap(), Duration::from_millis(millis), "{text}");
        }
    }

    #[test]
    fn refuses_the_rest() {
        for text in ["", "M", "-1M", "1,5M", "1.2.3", "5X", "NaN", "inf", "1e9", "99999999999999999999"] {
            assert!(text.parse::<Bitrate>().is_err(), "{text}");
            assert!(text.parse::<ByteSize>().is_err(), "{text}");
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn prints_short_forms() {
        assert_eq!(Bitrate(2_500_000).to_string(), "2.5M");
        assert_eq!(ByteSize(1536).to_string(), "1.5KiB");
        assert_eq!(ByteSize(0).to_string(), "0B");
    }
}
