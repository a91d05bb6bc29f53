//! Typed attribute values.

use std::time::{Duration, SystemTime};

use super::Flaw;
use super::xml::Element;
use crate::ByteRange;

/// Longer spans are refused, so that adding a few of them to a date cannot overflow.
const MAX_SECONDS: f64 = 1e10;

pub(super) trait Value: Sized {
    const EXPECTED: &str;

    fn parse(text: &str) -> Option<Self>;
}

impl Element<'_> {
    pub(super) fn get<T: Value>(&self, name: &str) -> Result<Option<T>, Flaw> {
        let invalid = |text| self.flaw(format_args!("has {name}={text:?}, which is not {}", T::EXPECTED));
        self.attribute(name).map(|text| T::parse(text).ok_or_else(|| invalid(text))).transpose()
    }
}

impl Value for u64 {
    const EXPECTED: &str = "a whole number of 0 or more";

    fn parse(text: &str) -> Option<Self> {
        text.split_once('.')
            .filter(|(_, fraction)| fraction.bytes().all(|b| b == b'0'))
            .map_or(text, |p| p.0)
            .parse()
            .ok()
    }
}

impl Value for i64 {
    const EXPECTED: &str = "a whole number";

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Value for f64 {
    const EXPECTED: &str = "a number of 0 or more";

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok().filter(|value: &f64| value.is_finite() && *value >= 0.0)
    }
}

impl Value for ByteRange {
    const EXPECTED: &str = "a byte range such as 0-799";

    fn parse(text: &str) -> Option<Self> {
        ByteRange::parse(text)
    }
}

/// `xs:duration`. Unlike ISO 8601 parsers, this takes fractions anywhere, any number of digits, and years and
/// months (as 365 and 30 days).
impl Value for Duration {
    const EXPECTED: &str = "a duration such as PT1M30.5S, of under 300 years";

    fn parse(text: &str) -> Option<Self> {
        const DAY: f64 = 86_400.0;
        let text = text.to_ascii_uppercase();
        let fields = text.strip_prefix('P').filter(|fields| fields.bytes().any(|b| b.is_ascii_digit()))?;
        let (date, time) = fields.split_once('T').unwrap_or((fields, ""));
        let date = sum_fields(date, &[('Y', 365.0 * DAY), ('M', 30.0 * DAY), ('W', 7.0 * DAY), ('D', DAY)])?;
        let seconds = date + sum_fields(time, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])?;
        (seconds < MAX_SECONDS).then(|| Duration::from_secs_f64(seconds))
    }
}

/// `xs:dateTime`; UTC where no zone is given.
impl Value for SystemTime {
    const EXPECTED: &str = "a date such as 2024-05-01T12:00:00Z";

    fn parse(text: &str) -> Option<Self> {
        let zoneless = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
        text.parse::<jiff::Timestamp>().ok().or_else(zoneless).map(SystemTime::from)
    }
}

fn sum_fields(mut text: &str, units: &[(char, f64)]) -> Option<f64> {
    let mut seconds = 0.0;
    for (letter, scale) in units {
        if let Some((number, rest)) = text.split_once(*letter) {
            seconds += <f64 as Value>::parse(&number.replace(',', "."))? * scale;
            text = rest;
        }
    }
    text.is_empty().then_some(seconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_durations() {
        let cases = [("PT0H4M1.728S", 241_728), ("PT00.000S", 0), ("P0Y0M1DT0.5H", 88_200_000), ("pt1,5s", 1500)];
        for (text, millis) in cases {
            assert_eq!(Duration::parse(text), Some(Duration::from_millis(millis)), "{text}");
        }
        for text in ["P", "PT", "10", "PT-1S", "PT1S2M", "PT1X", "P999Y", "PTINFS"] {
            assert_eq!(Duration::parse(text), None, "{text}");
        }
    }

    #[test]
    fn reads_dates_with_and_without_a_zone() {
        for text in ["1970-01-01T00:01:00Z", "1970-01-01T00:01:00", "1970-01-01T01:01:00.000+01:00"] {
            assert_eq!(SystemTime::parse(text), Some(SystemTime::UNIX_EPOCH + Duration::from_secs(60)), "{text}");
        }
    }
}
