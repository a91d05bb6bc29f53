//! By how much the rates that are foretold for plain objects miss the mark, by how often and how lately they were asked for.
//!
//! This finds what no count shows: that objects seen once are a scan, or that those of some age are done with.

use super::clock::{Clock, Counts};

/// Counts fall into classes that end at 2, 4 and so on.
const COUNTS: usize = 8;
/// The time since the last request falls into classes of half an octave, from this many turnovers on.
const AGES: usize = 24;
const FIRST_AGE: f64 = 1.0 / 16.0;
/// A cell starts with this many requests that were foretold rightly.
const PRIOR: f32 = 16.0;
/// All sums halve after this many turnovers.
const MEMORY: f64 = 64.0;
const REFIT_EVERY: u32 = 128;

#[derive(Clone, Copy)]
pub(super) struct Cell {
    count: usize,
    age: usize,
}

pub(super) struct Calibration {
    /// In each cell, the requests that came and those that were foretold.
    sums: [[(f32, f32); AGES]; COUNTS],
    factors: [[f32; AGES]; COUNTS],
    halved_at: f64,
    until_refit: u32,
}

impl Cell {
    pub(super) fn of(counts: &Counts, clock: &Clock) -> Self {
        let age = ((counts.age(clock) / FIRST_AGE).powi(2) * 2.0) as u32;
        let count = (counts.longest() + 0.5) as u32;
        Self {
            count: (count.max(1).ilog2() as usize).min(COUNTS - 1),
            age: (age.max(1).ilog2() as usize).min(AGES - 1),
        }
    }
}

impl Calibration {
    pub(super) fn new() -> Self {
        Self { sums: [[(0.0, 0.0); _]; _], factors: [[1.0; _]; _], halved_at: 0.0, until_refit: REFIT_EVERY }
    }

    pub(super) fn observe(&mut self, cell: Cell) {
        self.sums[cell.count][cell.age].0 += 1.0;
    }

    pub(super) fn expect(&mut self, cell: Cell, requests: f32, clock: &Clock) {
        self.sums[cell.count][cell.age].1 += requests;
        self.until_refit -= 1;
        if self.until_refit == 0 {
            self.refit(clock);
        }
    }

    pub(super) fn factor(&self, cell: Cell) -> f32 {
        self.factors[cell.count][cell.age]
    }

    /// An object is worth keeping through a lull for what follows, so a cell takes the best mean from itself onwards.
    fn refit(&mut self, clock: &Clock) {
        self.until_refit = REFIT_EVERY;
        if clock.turnovers > self.halved_at + MEMORY {
            self.halved_at = clock.turnovers;
            self.sums.iter_mut().flatten().for_each(|sums| *sums = (sums.0 / 2.0, sums.1 / 2.0));
        }
        for (sums, factors) in self.sums.iter().zip(&mut self.factors) {
            for (age, factor) in factors.iter_mut().enumerate() {
                let means = sums[age..].iter().scan((PRIOR, PRIOR), |pooled, (came, foretold)| {
                    *pooled = (pooled.0 + came, pooled.1 + foretold);
                    Some(pooled.0 / pooled.1)
                });
                *factor = means.fold(0.0, f32::max);
            }
        }
    }
}
