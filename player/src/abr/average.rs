//! Throughput estimators that several rules share.

use std::collections::VecDeque;

const HALF_LIVES: [f64; 2] = [3.0, 8.0];

/// A quick and a slow exponential average, as in dash.js and Sabre.
#[derive(Debug, Default)]
pub(super) struct DoubleAverage {
    sums: [f64; 2],
    total_weight: f64,
}

/// A sliding window of the most recent values.
#[derive(Debug)]
pub(super) struct Window<T> {
    values: VecDeque<T>,
    length: usize,
}

impl DoubleAverage {
    /// Adds a sample. `weight` is in seconds, and above 0.
    pub(super) fn add(&mut self, sample: f64, weight: f64) {
        for (sum, half_life) in self.sums.iter_mut().zip(HALF_LIVES) {
            let kept = 0.5f64.powf(weight / half_life);
            *sum = kept * *sum + (1.0 - kept) * sample;
        }
        self.total_weight += weight;
    }

    pub(super) fn lower(&self) -> Option<f64> {
        self.both().map(|[quick, slow]| quick.min(slow))
    }

    pub(super) fn upper(&self) -> Option<f64> {
        self.both().map(|[quick, slow]| quick.max(slow))
    }

    /// The quick and the slow average. The sums start from zero, which the divisor makes up for.
    fn both(&self) -> Option<[f64; 2]> {
        (self.total_weight > 0.0)
            .then(|| [0, 1].map(|i| self.sums[i] / (1.0 - 0.5f64.powf(self.total_weight / HALF_LIVES[i]))))
    }
}

impl<T> Window<T> {
    pub(super) fn new(length: usize) -> Self {
        Self { values: VecDeque::new(), length }
    }

    pub(super) fn push(&mut self, value: T) {
        if self.values.len() == self.length {
            self.values.pop_front();
        }
        self.values.push_back(value);
    }

    /// The values, the oldest first.
    pub(super) fn iter(&self) -> std::collections::vec_deque::Iter<'_, T> {
        self.values.iter()
    }

    pub(super) fn is_full(&self) -> bool {
        self.values.len() == self.length
    }
}

impl Window<f64> {
    pub(super) fn harmonic_mean(&self) -> Option<f64> {
        (!self.values.is_empty())
            .then(|| self.values.len() as f64 / self.iter().map(|value| value.recip()).sum::<f64>())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worked_example_of_the_double_average() {
        let mut average = DoubleAverage::default();
        average.add(4000.0, 1.5);
        average.add(1000.0, 3.0);
        assert_eq!(format!("{:.2?}", average.both().unwrap()), "[1679.62, 1873.20]");
    }
}
