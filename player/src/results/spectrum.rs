/// The spectrum of a sequence of levels (Zink, Schmitt and Steinmetz, 2005): the sum of the squared distances of the
/// levels that it steps to from their mean. Lower is smoother.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spectrum {
    last: Option<usize>,
    steps: u128,
    sum: u128,
    sum_of_squares: u128,
}

impl Spectrum {
    /// Appends a level.
    pub fn push(&mut self, level: usize) {
        if self.last.replace(level).is_some_and(|last| last != level) {
            let level = level.min(u16::MAX.into()) as u128;
            (self.steps, self.sum, self.sum_of_squares) =
                (self.steps + 1, self.sum + level, self.sum_of_squares + level * level);
        }
    }

    /// The spectrum so far. It is worked out in integers, so that equal spectra compare equal.
    pub fn value(&self) -> f64 {
        (self.steps * self.sum_of_squares - self.sum * self.sum) as f64 / self.steps.max(1) as f64
    }
}

impl FromIterator<usize> for Spectrum {
    fn from_iter<I: IntoIterator<Item = usize>>(levels: I) -> Self {
        let mut spectrum = Self::default();
        levels.into_iter().for_each(|level| spectrum.push(level));
        spectrum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worked_example() {
        let spectrum = |levels: &[usize]| levels.iter().copied().collect::<Spectrum>().value();
        assert_eq!([&[0, 0, 2, 2, 1, 4, 4, 3][..], &[], &[1, 1], &[0, 5]].map(spectrum), [5.0, 0.0, 0.0, 0.0]);
    }
}
