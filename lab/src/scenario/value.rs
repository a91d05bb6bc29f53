//! The kinds of value that a scenario's keys take.

use std::time::Duration;

use riffle_dash::units::parse_duration;
use riffle_dash::{Bitrate, ByteSize};
use riffle_placement::layered::Sharing;
use riffle_placement::solver::Solver;
use riffle_placement::steady::Lever;
use riffle_placement::{Eviction, Shares};

pub(super) trait Value: Sized {
    fn read(text: &str) -> Result<Self, String>;

    /// As a user would write it, for the values that have a range.
    fn show(&self) -> String {
        String::new()
    }
}

impl Value for String {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Value for bool {
    fn read(text: &str) -> Result<Self, String> {
        text.to_lowercase().parse().map_err(|_| format!("{text:?} is not true or false"))
    }
}

impl Value for u64 {
    fn read(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| format!("{text:?} is not a whole number of 0 or more"))
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// `20%` is 0.2.
impl Value for f64 {
    fn read(text: &str) -> Result<Self, String> {
        let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |digits| (digits.trim(), 100.0));
        let number = digits.parse().ok().filter(|number: &f64| number.is_finite());
        number.map(|number| number / whole).ok_or_else(|| format!("{text:?} is not a number such as 0.2"))
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl Value for Duration {
    fn read(text: &str) -> Result<Self, String> {
        parse_duration(text).map_err(|error| error.to_string())
    }

    fn show(&self) -> String {
        if self.as_secs() >= 86_400 { format!("{}d", self.as_secs() / 86_400) } else { format!("{self:?}") }
    }
}

/// For the kinds that read themselves, each with its way of being shown if it has a range.
macro_rules! parsed {
    ($($kind:ty $(=> $show:path)?),*) => {$(
        impl Value for $kind {
            fn read(text: &str) -> Result<Self, String> {
                text.parse::<Self>().map_err(|error| error.to_string())
            }

            $(fn show(&self) -> String {
                $show(self)
            })?
        }
    )*};
}

parsed!(Bitrate => ToString::to_string, ByteSize => ToString::to_string, Sharing, Lever, Eviction, Solver, Shares);
