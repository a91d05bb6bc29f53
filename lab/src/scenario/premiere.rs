//! `demand.premiere_*`: the first title comes out in the course of a run, and many viewers turn to it at once.

use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use super::keys::{Read, Table};
use super::run::LONGEST;

#[derive(Clone, Copy)]
pub(super) struct Premiere {
    /// The time from the start of the run before which nobody watches the title.
    pub(super) at: Duration,
    /// The share of the viewers who leave what they are watching for it.
    share: f64,
    /// The time after `at` within which they do so.
    spread: Duration,
}

impl Premiere {
    /// The title that comes out. From then on it is the most popular.
    pub(super) const TITLE: u32 = 0;

    /// `window` is the measured time.
    pub(super) fn read(demand: &Table<'_>, titles: u32, window: &Range<Duration>) -> Read<Option<Self>> {
        let Some(at) = demand.within("premiere_at", Duration::ZERO..=window.end - window.start)? else {
            return Ok(None);
        };
        if titles < 2 {
            return Err(demand.error("premiere_at", "the catalogue needs another title, to be watched before it"));
        }
        Ok(Some(Self {
            at: window.start + at,
            share: demand.within("premiere_share", 0.0..=1.0)?.unwrap_or(0.5),
            spread: demand.within("premiere_spread", Duration::ZERO..=LONGEST)?.unwrap_or(Duration::from_secs(120)),
        }))
    }

    /// Draws when a viewer turns to the title; `None` if they only come upon it as upon any other.
    pub(super) fn turn(&self, rng: &mut ChaCha8Rng) -> Option<Duration> {
        rng.random_bool(self.share).then(|| self.at + self.spread.mul_f64(rng.random()))
    }
}
