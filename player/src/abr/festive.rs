//! FESTIVE (Jiang, Sekar and Zhang, CoNEXT 2012), with the constants of the RippleCache paper.
//!
//! It moves one level at a time, waits longer to climb the higher it is, and weighs each move against how often it has
//! switched lately. Requests are jittered so that players who share a link do not fall into step.

use std::collections::VecDeque;
use std::time::Duration;

use rand::{Rng, RngExt};

use super::average::Window;
use super::settings::Settings;
use super::{AbrContext, Choice, Download, Rule, seconds};

pub(super) struct Festive {
    target: Duration,
    threshold: f64,
    alpha: f64,
    switch_window: Duration,
    /// Stay at the lowest level until the window of samples is full, as the paper does.
    warm_up: bool,
    samples: Window<f64>,
    /// The level of the last segment, and how many in a row had it.
    streak: Option<(usize, usize)>,
    switches: VecDeque<Duration>,
}

impl Festive {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        Ok(Self {
            target: settings.duration("buffer", 30)?,
            threshold: settings.number("threshold", 0.8, 0.01..=1.0)?,
            alpha: settings.number("alpha", 8.0, 0.0..=1000.0)?,
            samples: Window::new(settings.count("samples", 20, 1..=1000)?),
            switch_window: settings.duration("switch-window", 20)?,
            warm_up: settings.flag("warm-up", false)?,
            streak: None,
            switches: VecDeque::new(),
        })
    }

    fn reference(&self, context: &AbrContext<'_>, current: usize, estimate: f64) -> usize {
        let affordable = |level| context.kbps(level) <= self.threshold * context.estimate(level, estimate);
        let settled = self.streak.is_some_and(|(level, length)| level == current && length > current);
        if current > 0 && !affordable(current) {
            current - 1
        } else {
            current + usize::from(current < context.top() && affordable(current + 1) && settled)
        }
    }

    /// The costs of staying and of moving.
    fn costs(&self, context: &AbrContext<'_>, current: usize, reference: usize, estimate: f64) -> (f64, f64) {
        let inefficiency = |level| (context.kbps(level) / estimate.min(context.kbps(reference)) - 1.0).abs();
        let instability = 2f64.powi(self.switches.len() as i32);
        (instability + self.alpha * inefficiency(current), 2.0 * instability + self.alpha * inefficiency(reference))
    }
}

impl Rule for Festive {
    fn idle(&mut self, context: &AbrContext<'_>, rng: &mut dyn Rng) -> Duration {
        let spread = context.segment_seconds();
        let target = self.target.as_secs_f64().max(2.0 * spread) + rng.random_range(-spread..=spread);
        context.buffer.saturating_sub(seconds(target))
    }

    fn follows_downloads(&self) -> bool {
        false
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        if self.warm_up && !self.samples.is_full() {
            return 0.into();
        }
        let Some((current, estimate)) = context.current.zip(self.samples.harmonic_mean()) else { return 0.into() };
        self.switches.retain(|at| context.now - *at < self.switch_window);
        let reference = self.reference(context, current, estimate);
        let (staying, moving) = self.costs(context, current, reference, context.estimate(reference, estimate));
        if moving >= staying {
            return current.into();
        }
        self.switches.push_back(context.now);
        reference.into()
    }

    fn on_complete(&mut self, _: &AbrContext<'_>, download: &Download) {
        self.samples.push(download.kbps());
        let before = self.streak.filter(|(level, _)| *level == download.level).map_or(0, |(_, length)| length);
        self.streak = Some((download.level, before + 1));
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::abr::testing::{context, download, with};

    fn after(samples: &[f64], level: usize, switches: usize) -> Festive {
        let mut rule = with(&[], Festive::new);
        samples.iter().for_each(|kbps| rule.on_complete(&context(10.0, level), &download(level, *kbps, 1.0)));
        rule.switches = vec![Duration::from_secs(995); switches].into();
        rule
    }

    #[test]
    fn the_worked_examples() {
        let cases = [
            ([2000.0, 3000.0, 6000.0], 2, 1, "3 (4.8108, 4.0000)", 3),
            ([2000.0, 3000.0, 6000.0], 2, 2, "3 (6.8108, 8.0000)", 2),
            ([1000.0, 1500.0, 3000.0], 3, 0, "2 (5.3333, 2.0000)", 2),
        ];
        for (samples, current, switches, working, level) in cases {
            let (mut rule, context) = (after(&samples, current, switches), context(10.0, current));
            let estimate = rule.samples.harmonic_mean().unwrap();
            let reference = rule.reference(&context, current, estimate);
            assert_eq!(format!("{reference} {:.4?}", rule.costs(&context, current, reference, estimate)), working);
            assert_eq!(rule.choose(&context).level, level);
        }
    }

    #[test]
    fn it_waits_to_climb_and_forgets_old_switches() {
        assert_eq!(after(&[9000.0; 2], 2, 0).choose(&context(10.0, 2)).level, 2);
        let later = AbrContext { now: Duration::from_secs(1015), ..context(10.0, 2) };
        assert_eq!(after(&[9000.0; 3], 2, 5).choose(&later).level, 3);
        assert_eq!(Festive { warm_up: true, ..after(&[9000.0; 19], 0, 0) }.choose(&context(10.0, 0)).level, 0);
    }

    #[test]
    fn requests_spread_around_the_target() {
        let (mut rule, mut rng) = (after(&[], 0, 0), rand::rngs::ChaCha8Rng::seed_from_u64(1));
        let waits: Vec<_> = (0..200).map(|_| rule.idle(&context(40.0, 0), &mut rng).as_secs()).collect();
        assert_eq!((waits.iter().min(), waits.iter().max()), (Some(&8), Some(&11)));
    }
}
