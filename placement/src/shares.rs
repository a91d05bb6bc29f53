//! How a capacity is divided among ranges of bitrates.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use riffle_dash::{Bitrate, ByteSize};

const MAX_SHARES: usize = 32;
/// Shares are counted in hundredths of a percent.
const WHOLE: u64 = 10_000;

/// Shares of a capacity by bitrate, written `..2M=30%,2M..=70%`.
///
/// A range includes its lower end and not its upper one, and either may be left out. What the shares leave over holds
/// other bitrates and plain HTTP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shares(Vec<(Range<Bitrate>, u64)>);

/// Why a list of shares was refused.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SharesError(String);

impl Shares {
    /// The size of each share, and then of the rest.
    pub(crate) fn divide(&self, capacity: ByteSize) -> Vec<ByteSize> {
        let rest = WHOLE - self.0.iter().map(|(_, share)| share).sum::<u64>();
        let size = |share: u64| ByteSize((u128::from(capacity.0) * u128::from(share) / u128::from(WHOLE)) as u64);
        self.0.iter().map(|(_, share)| *share).chain([rest]).map(size).collect()
    }

    /// Where a bitrate belongs in the result of [`Self::divide`].
    pub(crate) fn position(&self, bitrate: Option<Bitrate>) -> usize {
        bitrate
            .and_then(|bitrate| self.0.iter().position(|(range, _)| range.contains(&bitrate)))
            .unwrap_or(self.0.len())
    }
}

impl Default for Shares {
    fn default() -> Self {
        "..1M=15%,1M..3M=20%,3M..6M=30%,6M..=30%".parse().expect("the default shares are valid")
    }
}

impl FromStr for Shares {
    type Err = SharesError;

    fn from_str(text: &str) -> Result<Self, SharesError> {
        let mut shares: Vec<(Range<Bitrate>, u64)> = Vec::new();
        for item in text.split([',', ';']).map(str::trim).filter(|item| !item.is_empty()) {
            let (range, share) = parse_share(item)
                .ok_or_else(|| SharesError(format!("{item:?} is not a share such as 1M..3M=40% or 3M..=60%")))?;
            if shares.iter().any(|(other, _)| other.start < range.end && range.start < other.end) {
                return Err(SharesError(format!("{item:?} overlaps an earlier range")));
            }
            shares.push((range, share));
            if shares.len() > MAX_SHARES {
                return Err(SharesError(format!("there are more shares than the limit of {MAX_SHARES}")));
            }
        }
        match shares.iter().map(|(_, share)| share).sum() {
            _ if shares.is_empty() => Err(SharesError("no share is given".to_owned())),
            0..=WHOLE => Ok(Self(shares)),
            total => Err(SharesError(format!("the shares add up to {}%, over 100%", total as f64 / 100.0))),
        }
    }
}

impl fmt::Display for Shares {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = |bitrate: Bitrate| if bitrate.0 == u64::MAX { String::new() } else { bitrate.to_string() };
        let items = self
            .0
            .iter()
            .map(|(range, share)| format!("{}..{}={}%", range.start, end(range.end), *share as f64 / 100.0));
        f.write_str(&items.collect::<Vec<_>>().join(","))
    }
}

fn parse_share(item: &str) -> Option<(Range<Bitrate>, u64)> {
    let (range, percent) = item.split_once('=')?;
    let (low, high) = range.split_once("..")?;
    let end = |text: &str, open| if text.trim().is_empty() { Some(Bitrate(open)) } else { text.parse().ok() };
    let range = end(low, 0)?..end(high, u64::MAX)?;
    let percent: f64 = percent.trim_end_matches('%').trim().parse().ok()?;
    (!range.is_empty() && (0.0..=100.0).contains(&percent)).then_some((range, (percent * 100.0).round() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn divides_by_half_open_ranges() {
        let shares: Shares = " 3M.. = 60% ; 1m..3M=12.5,".parse().unwrap();
        assert_eq!(shares.divide(ByteSize(1000)), [600, 125, 275].map(ByteSize));
        let positions =
            [Some(3_000_000), Some(2_999_999), Some(999_999), None].map(|b| shares.position(b.map(Bitrate)));
        assert_eq!(positions, [0, 1, 2, 2]);
        assert_eq!(shares.to_string(), "3M..=60%,1M..3M=12.5%");
    }

    #[test]
    fn explains_mistakes() {
        let cases = [
            ("", "no share"),
            ("3M=50%", "is not a share"),
            ("3M..1M=50%", "is not a share"),
            ("..1M=NaN", "is not a share"),
            ("..2M=50%,1M..=50%", "overlaps"),
            ("..2M=50%,2M..=51%", "add up to 101%"),
        ];
        for (text, expected) in cases {
            assert!(text.parse::<Shares>().unwrap_err().to_string().contains(expected), "{text}");
        }
    }
}
