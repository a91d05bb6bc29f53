//! RobustMPC (Yin, Jindal, Sekar and Sinopoli, SIGCOMM 2015), with Pensieve's weights.
//!
//! It plans the next few segments for the best linear QoE, at a predicted throughput that is lowered by the worst
//! recent error of prediction, and fetches the first of them.

use std::time::Duration;

use rand::Rng;

use super::average::Window;
use super::settings::Settings;
use super::{AbrContext, Choice, Download, Rule};

const SAMPLES: usize = 5;
/// Plans whose QoE differs by less are tied, and the first one found wins.
const TIE: f64 = 1e-9;

pub(super) struct Mpc {
    buffer_size: Duration,
    horizon: usize,
    switch_weight: f64,
    /// The penalty for each second stalled, in multiples of the top bitrate.
    stall_weight: f64,
    robust: bool,
    samples: Window<f64>,
    errors: Window<f64>,
}

/// A search through every plan, which leaves out only those that cannot win.
struct Search<'a> {
    rule: &'a Mpc,
    segment_seconds: f64,
    mbps: Vec<f64>,
    /// Download times in seconds, by step and level.
    seconds: Vec<Vec<f64>>,
    /// The least download time that any segment takes for each Mbit/s of its level.
    seconds_per_mbps: f64,
    plan: Vec<usize>,
    best: (f64, Vec<usize>),
}

#[derive(Clone, Copy)]
struct State {
    buffer: f64,
    level: usize,
    qoe: f64,
}

impl Mpc {
    pub(super) fn new(settings: &mut Settings<'_>) -> Result<Self, String> {
        Ok(Self {
            buffer_size: settings.duration("buffer", 30)?,
            horizon: settings.count("horizon", 5, 1..=6)?,
            switch_weight: settings.number("switch-weight", 1.0, 0.0..=1000.0)?,
            stall_weight: settings.number("stall-weight", 1.0, 0.0..=1000.0)?,
            robust: settings.flag("robust", true)?,
            samples: Window::new(SAMPLES),
            errors: Window::new(SAMPLES),
        })
    }

    fn capacity(&self) -> Option<f64> {
        let worst_error = if self.robust { self.errors.iter().copied().fold(0.0, f64::max) } else { 0.0 };
        Some(self.samples.harmonic_mean()? / (1.0 + worst_error))
    }

    /// The best QoE, and the plan that reaches it.
    fn plan(&self, context: &AbrContext<'_>, current: usize, kbps: f64) -> (f64, Vec<usize>) {
        let levels = 0..=context.top();
        let steps = context.remaining.unwrap_or(u64::MAX).clamp(1, self.horizon as u64);
        let mut search = Search {
            rule: self,
            segment_seconds: context.segment_seconds(),
            mbps: levels.clone().map(|level| context.kbps(level) / 1e3).collect(),
            seconds: (0..steps)
                .map(|step| {
                    levels.clone().map(|level| context.kbit(level, step) / context.estimate(level, kbps)).collect()
                })
                .collect(),
            seconds_per_mbps: f64::MAX,
            plan: Vec::new(),
            best: (f64::MIN, Vec::new()),
        };
        let costs =
            search.seconds.iter().flat_map(|step| step.iter().zip(&search.mbps).map(|(seconds, mbps)| seconds / mbps));
        search.seconds_per_mbps = costs.fold(f64::MAX, f64::min);
        // Starting from just under the best constant plan prunes most of the search and changes no result.
        let start = State { buffer: context.buffer.as_secs_f64(), level: current, qoe: 0.0 };
        for level in levels {
            let qoe = (0..steps as usize).fold(start, |state, step| search.advance(state, step, level)).qoe - 1e-6;
            if qoe > search.best.0 {
                search.best = (qoe, vec![level; steps as usize]);
            }
        }
        search.extend(start);
        search.best
    }
}

impl Search<'_> {
    fn advance(&self, state: State, step: usize, level: usize) -> State {
        let (download, top) = (self.seconds[step][level], self.mbps[self.mbps.len() - 1]);
        let penalty = self.rule.switch_weight * (self.mbps[level] - self.mbps[state.level]).abs()
            + self.rule.stall_weight * top * (download - state.buffer).max(0.0);
        State {
            buffer: (state.buffer - download).max(0.0) + self.segment_seconds,
            level,
            qoe: state.qoe + self.mbps[level] - penalty,
        }
    }

    /// An upper bound on the QoE that `steps` more segments can add: bitrate beyond what the buffer leaves time for is
    /// paid for in stalls.
    fn most_to_gain(&self, state: State, steps: usize) -> f64 {
        let top = self.mbps[self.mbps.len() - 1];
        let time = state.buffer + steps.saturating_sub(1) as f64 * self.segment_seconds;
        let gain = |sum: f64| {
            let climb =
                (sum / steps.max(1) as f64 - self.mbps[state.level]).max(0.0) * self.rule.switch_weight.min(1.0);
            sum - climb - self.rule.stall_weight * top * (sum * self.seconds_per_mbps - time).max(0.0)
        };
        let all_top = steps as f64 * top;
        gain(all_top)
            .max(gain(all_top.min(time / self.seconds_per_mbps)))
            .max(gain(steps as f64 * self.mbps[state.level]))
    }

    fn extend(&mut self, state: State) {
        let (step, steps) = (self.plan.len(), self.seconds.len());
        if state.qoe + self.most_to_gain(state, steps - step) <= self.best.0 + TIE {
            return;
        }
        if step == steps {
            self.best = (state.qoe, self.plan.clone());
            return;
        }
        for level in 0..self.mbps.len() {
            self.plan.push(level);
            self.extend(self.advance(state, step, level));
            self.plan.pop();
        }
    }
}

impl Rule for Mpc {
    fn idle(&mut self, context: &AbrContext<'_>, _: &mut dyn Rng) -> Duration {
        context.until_room(self.buffer_size)
    }

    fn follows_downloads(&self) -> bool {
        false
    }

    fn choose(&mut self, context: &AbrContext<'_>) -> Choice {
        let plan = context.current.zip(self.capacity()).map(|(current, kbps)| self.plan(context, current, kbps).1);
        plan.and_then(|plan| plan.first().copied()).unwrap_or(0).into()
    }

    fn on_complete(&mut self, _: &AbrContext<'_>, download: &Download) {
        let sample = download.kbps();
        self.errors.push(self.samples.harmonic_mean().map_or(0.0, |predicted| (predicted - sample).abs() / sample));
        self.samples.push(sample);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::abr::testing::{context, download, with};

    #[test]
    fn the_worked_example() {
        for (robust, expected) in
            [("true", "1302.08 (6.65, [2, 2, 2, 3, 3])"), ("false", "2083.33 (10.60, [3, 3, 4, 4, 4])")]
        {
            let mut rule = with(&[("robust", robust)], Mpc::new);
            for kbps in [2000.0, 3000.0, 1500.0, 2500.0, 2000.0] {
                rule.on_complete(&context(4.0, 2), &download(2, kbps, 1.0));
            }
            let kbps = rule.capacity().unwrap();
            assert_eq!(format!("{kbps:.2} {:.2?}", rule.plan(&context(4.0, 2), 2, kbps)), expected);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn pruning_finds_what_brute_force_finds(start in 0.0..20.0, current in 0..6usize, kbps in 100.0..6000.0) {
            let context = AbrContext { remaining: Some(4), ..context(start, current) };
            let mut best = (f64::MIN, Vec::new());
            for plan in (0..6 * 6 * 6 * 6).map(|n| vec![n / 216, n / 36 % 6, n / 6 % 6, n % 6]) {
                let (mut buffer, mut previous, mut qoe): (f64, _, _) = (start, context.kbps(current), 0.0);
                for rate in plan.iter().map(|level| context.kbps(*level)) {
                    let download: f64 = 2.0 * rate / kbps;
                    qoe += (rate - (rate - previous).abs()) / 1e3 - 4.3 * (download - buffer).max(0.0);
                    (buffer, previous) = ((buffer - download).max(0.0) + 2.0, rate);
                }
                if qoe > best.0 + 1e-7 {
                    best = (qoe, plan);
                }
            }
            prop_assert_eq!(with(&[], Mpc::new).plan(&context, current, kbps).1, best.1);
        }
    }
}
