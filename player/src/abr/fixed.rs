//! No adaptation: one level throughout, for load tests and as a baseline.

use std::time::Duration;

use rand::Rng;
use riffle_dash::Bitrate;

use super::settings::Settings;
use super::{AbrContext, Choice, Rule};

pub(super) struct Fixed {
    buffer_size: Duration,
    level: usize,
    /// If set, the highest level up to this bitrate is used instead of `level`. This suits titles whose ladders differ.
    bitrate: Option<Bitrate>,
}

impl Fixed {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        Ok(Self {
            buffer_size: settings.duration("buffer", 30)?,
            level: settings.count("level", 0, 0..=1000)?,
            bitrate: settings.bitrate("bitrate")?,
        })
    }
}

impl Rule for Fixed {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        context.until_room(self.buffer_size)
    }

    fn follows_downloads(&self) -> bool {
        false
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        self.bitrate.map_or(self.level.min(context.top()), |bitrate| context.fit(bitrate.kbps())).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::abr::testing::{context, with};

    #[test]
    fn takes_a_level_or_a_bitrate() {
        let level = |setting| with(&[setting], Fixed::new).choose(&context(0.0, 1)).level;
        assert_eq!([("level", "2"), ("level", "99"), ("bitrate", "2M"), ("bitrate", "1k")].map(level), [2, 5, 3, 0]);
    }
}
