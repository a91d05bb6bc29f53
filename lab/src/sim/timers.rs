//! A fixed set of timers, of which the earliest is always at hand: a tournament tree.

use std::time::Duration;

pub(super) const NEVER: f64 = f64::INFINITY;

/// Leaves are in the second half, and each other entry is the earlier of its two children. Times are never negative,
/// so their bits sort as they do.
pub(super) struct Timers(Vec<(u64, u32)>);

impl Timers {
    pub(super) fn new(count: usize) -> Self {
        Self(vec![(NEVER.to_bits(), 0); 2 * count.next_power_of_two()])
    }

    pub(super) fn set(&mut self, timer: usize, time: f64) {
        let mut place = self.0.len() / 2 + timer;
        let mut winner = (time.to_bits(), timer as u32);
        if self.0[place].0 == winner.0 {
            return;
        }
        while place > 1 {
            self.0[place] = winner;
            let rival = self.0[place ^ 1];
            winner = std::hint::select_unpredictable(rival.0 < winner.0, rival, winner);
            place /= 2;
        }
        self.0[1] = winner;
    }

    /// The time and the number of the earliest timer.
    pub(super) fn earliest(&self) -> (f64, usize) {
        (f64::from_bits(self.0[1].0), self.0[1].1 as usize)
    }
}

/// Converts seconds, rounding up, so that a viewer never acts earlier than what it has heard of.
pub(super) fn to_duration(seconds: f64) -> Duration {
    Duration::from_nanos((seconds * 1e9) as u64 + 1)
}
