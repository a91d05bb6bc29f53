//! BBA-0 (Huang, Johari, McKeown, Trunnell and Watson, SIGCOMM 2014).
//!
//! The buffer maps to a rate along a straight line, and the level changes only when that rate crosses a neighbouring
//! level. The reservoir and cushion default to Pensieve's, which suit a buffer of seconds and not of minutes.

use std::time::Duration;

use rand::Rng;

use super::settings::Settings;
use super::{AbrContext, Choice, Rule};

pub(super) struct Bba {
    buffer_size: Duration,
    reservoir: Duration,
    cushion: Duration,
}

impl Bba {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        let (reservoir, cushion) = (settings.duration("reservoir", 5)?, settings.duration("cushion", 10)?);
        let buffer_size = settings.duration("buffer", ((reservoir + cushion).as_secs() * 10 / 9).max(30))?;
        Ok(Self { buffer_size, reservoir, cushion })
    }
}

impl Rule for Bba {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        context.until_room(self.buffer_size)
    }

    fn follows_downloads(&self) -> bool {
        false
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        let Some(current) = context.current else { return 0.into() };
        // Where the buffer cannot reach the end of the cushion, as on a live stream, the map shrinks to fit.
        let reach = context.capacity(self.buffer_size) - context.segment_seconds();
        let scale = (reach / (self.reservoir + self.cushion).as_secs_f64()).min(1.0);
        let share = (context.buffer.as_secs_f64() / scale - self.reservoir.as_secs_f64()) / self.cushion.as_secs_f64();
        let top = context.top();
        let rate = context.kbps(0) + (context.kbps(top) - context.kbps(0)) * share;
        match () {
            () if share <= 0.0 => 0,
            () if share >= 1.0 => top,
            () if current < top && rate >= context.kbps(current + 1) => context.fit(rate.next_down()),
            () if current > 0 && rate <= context.kbps(current - 1) => context.fit(rate) + 1,
            () => current,
        }
        .into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::abr::testing::{context, with};

    #[test]
    fn the_worked_example() {
        let levels =
            [5.0, 6.0, 8.0, 9.0, 12.0, 15.0].map(|buffer| with(&[], Bba::new).choose(&context(buffer, 2)).level);
        assert_eq!(levels, [0, 1, 2, 3, 4, 5]);
    }
}
