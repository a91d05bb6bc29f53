//! The worth of keeping an object until it is next asked for.
//!
//! An object that is missed can be stored again, so keeping it gains one hit at most, and costs its room until then. It may
//! be given up earlier, so its worth is the best ratio of the two over all lengths of waiting: its Gittins index.

/// A wait that is made longer and longer. Times are in seconds.
pub(super) struct Wait {
    /// The requests a second in the long run.
    rate: f32,
    /// The viewers who turn up in the middle of a title, for each second watched.
    jump_rate: f32,
    until: f32,
    /// The chance that nobody has asked by then, and the mean time for which the object has been kept.
    unwanted: f32,
    cost: f32,
    /// The most hits a second of any wait so far.
    best: f32,
}

impl Wait {
    pub(super) fn new(rate: f32, jump_rate: f32) -> Self {
        Self { rate, jump_rate, until: 0.0, unwanted: 1.0, cost: 0.0, best: 0.0 }
    }

    /// Waits for a viewer who is `due` then, and asks with this `chance`. It `stays` that long with the other.
    pub(super) fn for_viewer(&mut self, due: f32, chance: f32, stays: f32) {
        let before = self.cost;
        self.pass(due);
        self.unwanted *= 1.0 - chance;
        // A viewer who leaves does so about half way, and the wait for it ends there.
        let saved = (self.cost - before) * (1.0 - stays) / 2.0;
        self.best = self.best.max((1.0 - self.unwanted) / (self.cost - saved).max(1e-3));
    }

    /// Waits for good, where those who start the title now take `lead` to get here. Returns the best of all waits.
    pub(super) fn for_newcomers(mut self, lead: f32) -> f32 {
        self.pass(lead);
        self.best.max(self.rate / (self.cost * self.rate + self.unwanted).max(1e-12))
    }

    /// Meanwhile only those who jump in come unforeseen, and they are more of all viewers the longer the wait.
    fn pass(&mut self, until: f32) {
        let seconds = (until - self.until).max(0.0);
        let jumps = self.jump_rate * (self.until + seconds / 2.0);
        let expected = self.rate * seconds * (jumps / (1.0 + jumps));
        // These stand for (1 - exp(-x)) / x and exp(-x).
        self.cost += self.unwanted * seconds / (1.0 + expected / 2.0 + expected * expected / 4.0).min(1.0 + expected);
        self.unwanted /= 1.0 + expected + expected * expected / 2.0;
        self.until += seconds;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worth(rate: f32, viewers: &[(f32, f32)], lead: f32) -> f32 {
        let mut wait = Wait::new(rate, 0.0);
        viewers.iter().for_each(|(due, chance)| wait.for_viewer(*due, *chance, 1.0));
        wait.for_newcomers(lead)
    }

    #[test]
    fn the_worth_is_the_best_ratio_of_hits_to_time() {
        let cases = [
            (0.01, &[][..], 0.0, 0.01),
            (0.01, &[], 300.0, 1.0 / 400.0),
            (0.01, &[(20.0, 1.0), (21.0, 1.0)], 300.0, 1.0 / 20.0),
            // It does not pay to wait for the second viewer here, and in the next case it does.
            (0.0, &[(10.0, 0.5), (100.0, 1.0)], 300.0, 0.5 / 10.0),
            (0.0, &[(10.0, 0.5), (12.0, 1.0)], 300.0, 1.0 / 11.0),
        ];
        for (rate, viewers, lead, expected) in cases {
            assert!((worth(rate, viewers, lead) / expected - 1.0).abs() < 1e-5, "{rate} {viewers:?} {lead}");
        }
    }
}
