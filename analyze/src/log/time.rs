//! Times as logs write them, in microseconds since 1970.

use jiff::civil::{self, Date};

pub(crate) const SECOND: i64 = 1_000_000;
/// The year 2200. A later time is taken for a mistake.
const LATEST: i64 = 7_258_118_400 * SECOND;
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// Reads dates. Lines mostly share their day, so the last one is remembered.
#[derive(Default)]
pub(super) struct Calendar {
    last: Option<([i64; 3], i64)>,
}

impl Calendar {
    /// Reads ISO 8601, the common log format, or a number of seconds, ms, µs or ns. Without a zone it is UTC.
    pub(super) fn time(&mut self, text: &str) -> Option<i64> {
        let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        let dated = self.day(text).and_then(|(day, rest)| Some(day + clock(rest.strip_prefix(['T', 't', ' ', ':'])?)?));
        dated.or_else(|| epoch(text)).filter(|time| (0..LATEST).contains(time))
    }

    /// Reads a date and a time of day that stand in two columns.
    pub(super) fn date_and_time(&mut self, date: &str, time: &str) -> Option<i64> {
        Some(self.day(date)?.0 + clock(time)?).filter(|time| (0..LATEST).contains(time))
    }

    /// The start of the day that `text` begins with, and the rest of the text.
    fn day<'a>(&mut self, text: &'a str) -> Option<(i64, &'a str)> {
        let (first, rest) = digits(text, 4)?;
        let has_year_first = text.len() - rest.len() == 4;
        let rest = rest.strip_prefix(['-', '/', ' '])?;
        let (month, rest) = if has_year_first {
            digits(rest, 2)?
        } else {
            let (name, rest) = rest.split_at_checked(3)?;
            (MONTHS.iter().position(|month| month.eq_ignore_ascii_case(name))? as i64 + 1, rest)
        };
        let (last, rest) = digits(rest.strip_prefix(['-', '/', ' '])?, 4)?;
        let date = if has_year_first { [first, month, last] } else { [last, month, first] };
        if self.last.is_none_or(|(known, _)| known != date) {
            let day = Date::new(date[0] as i16, date[1] as i8, date[2].try_into().ok()?).ok()?;
            self.last = Some((date, day.duration_since(civil::date(1970, 1, 1)).as_secs() * SECOND));
        }
        self.last.map(|(_, day)| (day, rest))
    }
}

/// A number with or without a fraction, in millionths.
pub(super) fn millionths(text: &str) -> Option<i128> {
    let exact = || {
        let (whole, rest) = digits(text, 19)?;
        let (part, rest) = fraction(rest);
        rest.is_empty().then(|| i128::from(whole) * i128::from(SECOND) + i128::from(part))
    };
    let with_exponent = || text.parse::<f64>().ok().filter(|number| (0.0..1e19).contains(number));
    exact().or_else(|| Some((with_exponent()? * 1e6).round() as i128))
}

/// A number of milliseconds.
pub(super) fn millis(text: &str) -> Option<i64> {
    i64::try_from(millionths(text)? / 1000).ok().filter(|time| *time < LATEST)
}

/// The unit is the one that puts the time after 1973, or else seconds.
fn epoch(text: &str) -> Option<i64> {
    let mut time = millionths(text)?;
    while time >= 100_000_000_000 * i128::from(SECOND) {
        time /= 1000;
    }
    time.try_into().ok()
}

/// A time of day with any zone, as the time since midnight in UTC.
fn clock(text: &str) -> Option<i64> {
    let (hours, rest) = digits(text, 2)?;
    let (minutes, rest) = digits(rest.strip_prefix(':')?, 2)?;
    let (seconds, rest) = rest.strip_prefix(':').map_or(Some((0, rest)), |rest| digits(rest, 2))?;
    let (part, rest) = fraction(rest);
    let offset = zone(rest.trim_ascii_start())?;
    (hours < 24 && minutes < 60 && seconds <= 60)
        .then(|| ((hours * 60 + minutes - offset) * 60 + seconds) * SECOND + part)
}

/// The minutes by which a zone is ahead of UTC.
fn zone(text: &str) -> Option<i64> {
    let Some(offset) = text.strip_prefix(['+', '-']) else {
        return matches!(text, "" | "Z" | "z" | "UTC" | "GMT").then_some(0);
    };
    let (hours, rest) = digits(offset, 2)?;
    let (minutes, rest) = digits(rest.strip_prefix(':').unwrap_or(rest), 2).unwrap_or((0, rest));
    let sign = if text.starts_with('-') { -1 } else { 1 };
    // Go writes the zone's name after its offset.
    (hours < 24 && minutes < 60 && (rest.is_empty() || rest.starts_with(' '))).then_some(sign * (hours * 60 + minutes))
}

/// The millionths after a decimal point or comma, if one follows.
fn fraction(text: &str) -> (i64, &str) {
    let Some((part, rest)) = text.strip_prefix(['.', ',']).and_then(|after| digits(after, 6)) else { return (0, text) };
    let places = text.len() - rest.len() - 1;
    (part * 10i64.pow(6 - places as u32), rest.trim_start_matches(|c: char| c.is_ascii_digit()))
}

/// The number in the first digits, of which there must be one, and of which no more than `most` are taken.
fn digits(text: &str, most: usize) -> Option<(i64, &str)> {
    let mut number = 0i64;
    let mut count = 0;
    for digit in text.bytes().take(most).take_while(u8::is_ascii_digit) {
        number = number.checked_mul(10)?.checked_add(i64::from(digit - b'0'))?;
        count += 1;
    }
    (count > 0).then(|| (number, &text[count..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn one_moment_in_many_spellings() {
        let spellings = [
            "2024-02-29T12:00:05.25Z",
            "2024-02-29 12:00:05,250",
            "2024/02/29 13:00:05.250000999 +0100 CET",
            "2024-03-01T01:30:05.25+13:30",
            "2024-02-29T04:00:05.25-08",
            "2024-02-29T12:00:05.25GMT",
            "[29/FEB/2024:07:00:05.250 -0500]",
            "1709208005.25",
            "1709208005,25",
            "1709208005250",
            "1709208005250000",
            "1709208005250000000",
            "1.70920800525e9",
        ];
        for text in spellings {
            assert_eq!(Calendar::default().time(text), Some(1_709_208_005_250_000), "{text}");
        }
    }

    #[test]
    fn what_is_doubtful_or_impossible_is_no_time() {
        let texts =
            ["01/02/2024 10:00:00", "2023-02-29T00:00:00Z", "2024-01-01T24:00:00", "2024-01-01 10:00 PM", "-5", "NaN"];
        for text in texts.into_iter().chain(["12:00:05", "20240229120005", "2024-01-01T10:00:00 EST", "1e300"]) {
            assert_eq!(Calendar::default().time(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn agrees_with_jiff(time in 0..LATEST, quarters in -48..=56i32) {
            let zone = jiff::tz::Offset::from_seconds(quarters * 900).unwrap().to_time_zone();
            let moment = jiff::Timestamp::from_microsecond(time).unwrap().to_zoned(zone);
            for format in ["%Y-%m-%dT%H:%M:%S%.6f%:z", "%d/%b/%Y:%H:%M:%S%.6f %z"] {
                prop_assert_eq!(Calendar::default().time(&moment.strftime(format).to_string()), Some(time));
            }
        }
    }
}
