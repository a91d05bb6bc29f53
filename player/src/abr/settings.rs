//! A rule's settings, as `key=value` text. A rule takes the ones it knows; any left over is a mistake.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use riffle_dash::Bitrate;
use riffle_dash::units::parse_duration;

const LONGEST: Duration = Duration::from_secs(3600);

pub(super) struct Settings<'a> {
    /// The settings as given. The first value for a key wins.
    given: &'a [(String, String)],
    pub(super) known: Vec<&'static str>,
}

impl<'a> Settings<'a> {
    pub(super) fn new(given: &'a [(String, String)]) -> Self {
        Self { given, known: Vec::new() }
    }

    pub(super) fn number(
        &mut self,
        key: &'static str,
        default: f64,
        range: RangeInclusive<f64>,
    ) -> Result<f64, String> {
        self.within(key, default, range, "a number")
    }

    pub(super) fn count(
        &mut self,
        key: &'static str,
        default: usize,
        range: RangeInclusive<usize>,
    ) -> Result<usize, String> {
        self.within(key, default, range, "a whole number")
    }

    pub(super) fn duration(&mut self, key: &'static str, default_seconds: u64) -> Result<Duration, String> {
        let valid = |text: &str| parse_duration(text).ok().filter(|value| !value.is_zero() && *value <= LONGEST);
        Ok(self
            .read(key, || "a duration above 0 and up to 1h".to_owned(), valid)?
            .unwrap_or(Duration::from_secs(default_seconds)))
    }

    pub(super) fn flag(&mut self, key: &'static str, default: bool) -> Result<bool, String> {
        Ok(self
            .read(key, || "true or false".to_owned(), |text| text.to_ascii_lowercase().parse().ok())?
            .unwrap_or(default))
    }

    pub(super) fn bitrate(&mut self, key: &'static str) -> Result<Option<Bitrate>, String> {
        self.read(key, || "a bitrate such as 2.5M".to_owned(), |text| text.parse().ok())
    }

    fn within<T: FromStr + PartialOrd + Display>(
        &mut self,
        key: &'static str,
        default: T,
        range: RangeInclusive<T>,
        kind: &str,
    ) -> Result<T, String> {
        let expected = || format!("{kind} from {} to {}", range.start(), range.end());
        Ok(self.read(key, expected, |text| text.parse().ok().filter(|value| range.contains(value)))?.unwrap_or(default))
    }

    fn read<T>(
        &mut self,
        key: &'static str,
        expected: impl Fn() -> String,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.known.push(key);
        let text = self.given.iter().find(|(name, _)| name == key).map(|(_, text)| text);
        text.map(|text| parse(text).ok_or_else(|| format!("{key} must be {}, not {text:?}", expected()))).transpose()
    }
}
