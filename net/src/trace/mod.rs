//! A link's bandwidth and latency over time. A trace repeats for ever.

mod formats;

use std::path::Path;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};

use crate::file::{FileError, read_text};

const MAX_FILE: ByteSize = ByteSize::mib(32);
const MAX_FILES: usize = 10_000;
/// The most steps in all the files of a folder together.
const MAX_STEPS: usize = 20_000_000;
/// Times are capped here, so that adding them cannot overflow.
const NEVER: f64 = 1e12;

/// Steps of constant bandwidth, some of which may be outages.
#[derive(Debug, PartialEq)]
pub struct Trace {
    name: String,
    steps: Vec<Step>,
    /// The latency, if every step has the same.
    steady_latency: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Step {
    /// Seconds and bits from the start of the trace to the end of this step.
    end: f64,
    bits_at_end: f64,
    bits_per_second: f64,
    latency: f64,
}

impl Trace {
    /// A steady link of at least 1 bit/s, without latency.
    pub fn constant(rate: Bitrate) -> Self {
        Self::from_steps([(1.0, rate.0.max(1) as f64, 0.0)]).expect("the step carries data")
    }

    /// Reads a file in any of the formats of `docs/formats.md`, which its content tells apart.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let trace = formats::parse(&read_text(path, MAX_FILE)?).map_err(|cause| FileError::new(path, cause))?;
        Ok(Self { name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(), ..trace })
    }

    /// Reads one file, or the files of a folder in the order of their names. Hidden files and READMEs are left out.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, FileError> {
        let Ok(entries) = path.read_dir() else { return Ok(vec![Self::read(path)?]) };
        let is_trace = |name: &str| !name.starts_with('.') && !name.to_ascii_lowercase().starts_with("readme");
        let entries = entries.flatten().filter(|entry| is_trace(&entry.file_name().to_string_lossy()));
        let mut files: Vec<_> =
            entries.map(|entry| entry.path()).filter(|file| file.is_file()).take(MAX_FILES + 1).collect();
        if !(1..=MAX_FILES).contains(&files.len()) {
            return Err(FileError::new(path, format_args!("the folder must hold from 1 to {MAX_FILES} trace files")));
        }
        files.sort();
        let mut steps = 0;
        let read = |file: &std::path::PathBuf| {
            let trace = Self::read(file)?;
            steps += trace.steps.len();
            let over =
                || FileError::new(path, format_args!("the traces have more steps than the limit of {MAX_STEPS}"));
            (steps <= MAX_STEPS).then_some(trace).ok_or_else(over)
        };
        files.iter().map(read).collect()
    }

    /// The name of the trace's file; empty if it has none.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The time after which the trace repeats.
    pub fn period(&self) -> Duration {
        duration(self.last().end)
    }

    /// The bits that the link carries between two times.
    pub fn bits_between(&self, from: Duration, to: Duration) -> f64 {
        self.bits_until(to.as_secs_f64()) - self.bits_until(from.as_secs_f64())
    }

    /// The rate in bit/s at a time in seconds, and the time until which it holds.
    pub fn rate_at(&self, time: f64) -> (f64, f64) {
        let (position, within) = self.locate(time);
        let step = self.steps[position];
        (step.bits_per_second, if self.steps.len() == 1 { f64::INFINITY } else { time - within + step.end })
    }

    /// When a transfer of `bits` that begins at `start` ends.
    pub fn after_transfer(&self, start: Duration, bits: f64) -> Duration {
        let (target, whole) = (self.bits_until(start.as_secs_f64()) + bits, self.last());
        // A transfer that ends exactly with a round belongs to that round, not to the start of the next.
        let rounds = ((target / whole.bits_at_end).ceil() - 1.0).max(0.0);
        let within = (target - rounds * whole.bits_at_end).clamp(f64::MIN_POSITIVE, whole.bits_at_end);
        let step = self.steps[self.steps.partition_point(|step| step.bits_at_end < within)];
        duration(rounds * whole.end + step.end - (step.bits_at_end - within) / step.bits_per_second).max(start)
    }

    /// The latency of a request that is made at `start`.
    pub fn latency_at(&self, start: Duration) -> Duration {
        self.steady_latency.unwrap_or_else(|| self.after_latency(start) - start)
    }

    /// When a request that is made at `start` has spent its latency. Across steps, each takes its share, as in Sabre.
    pub fn after_latency(&self, start: Duration) -> Duration {
        let (mut position, mut within) = self.locate(start.as_secs_f64());
        let (mut share_left, mut spent) = (1.0, 0.0);
        for _ in 0..100_000 {
            let step = self.steps[position];
            let time = (share_left * step.latency).min(step.end - within);
            spent += time;
            if time >= share_left * step.latency {
                break;
            }
            share_left -= time / step.latency;
            position = (position + 1) % self.steps.len();
            within = if position == 0 { 0.0 } else { step.end };
        }
        start + duration(spent)
    }

    /// A trace from steps of `(seconds, bit/s, latency in seconds)`, none of them negative.
    pub fn from_steps(given: impl IntoIterator<Item = (f64, f64, f64)>) -> Result<Self, String> {
        let (mut end, mut bits_at_end) = (0.0, 0.0);
        let step = |(seconds, bits_per_second, latency): (f64, f64, f64)| {
            (end, bits_at_end) = (end + seconds, bits_at_end + seconds * bits_per_second);
            Step { end, bits_at_end, bits_per_second, latency }
        };
        let steps: Vec<_> = given.into_iter().filter(|(seconds, ..)| *seconds > 0.0).map(step).collect();
        match steps.last() {
            Some(last) if !(1e-3..1e9).contains(&last.end) => Err("a trace must last from 1 ms to 30 years".to_owned()),
            Some(last) if last.bits_at_end >= last.end => {
                let is_steady = steps.iter().all(|step| step.latency == last.latency);
                Ok(Self { name: String::new(), steady_latency: is_steady.then(|| duration(last.latency)), steps })
            }
            _ => Err("the trace carries no data, so nothing could ever be fetched".to_owned()),
        }
    }

    fn last(&self) -> Step {
        self.steps[self.steps.len() - 1]
    }

    /// The step at a time, and that time within the round.
    fn locate(&self, time: f64) -> (usize, f64) {
        let within = time % self.last().end;
        // Where steps are of about one length, as most are, the step is next to this guess.
        let guess = (within / self.last().end * self.steps.len() as f64) as usize;
        let near = guess.saturating_sub(2)..(guess + 3).min(self.steps.len());
        let position = match self.steps[near.clone()].iter().position(|step| step.end > within) {
            Some(place) if place > 0 || near.start == 0 => near.start + place,
            _ => self.steps.partition_point(|step| step.end <= within),
        };
        (position, within)
    }

    fn bits_until(&self, time: f64) -> f64 {
        let (position, within) = self.locate(time);
        let (step, whole) = (self.steps[position], self.last());
        ((time - within) / whole.end).round() * whole.bits_at_end + step.bits_at_end
            - (step.end - within) * step.bits_per_second
    }
}

fn duration(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds.clamp(0.0, NEVER))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn latency_is_shared_between_steps() {
        let trace = Trace::from_steps([(1.0, 10.0, 0.2), (1.0, 10.0, 0.4)]).unwrap();
        assert_eq!(trace.after_latency(Duration::from_millis(900)).as_millis(), 1200);
        assert_eq!(trace.after_latency(Duration::from_millis(2000)).as_millis(), 2200);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_step_at_a_time_is_found_however_uneven_the_steps(
            lengths in prop::collection::vec(prop::sample::select(vec![1usize, 1, 1, 2, 30]), 1..40),
        ) {
            let trace = Trace::from_steps((1..).zip(&lengths).map(|(rate, length)| (*length as f64, f64::from(rate), 0.0))).unwrap();
            let rates = (1..).zip(&lengths).flat_map(|(rate, length)| std::iter::repeat_n(rate, *length));
            for (second, rate) in (0..).zip(rates) {
                prop_assert_eq!(trace.rate_at(f64::from(second)).0, f64::from(rate));
            }
        }

        #[test]
        fn a_transfer_ends_where_counting_second_by_second_does(
            rates in prop::collection::vec(prop::sample::select(vec![0u32, 0, 10, 40]), 1..8),
            start in 0..30usize,
            bits in 1..500u32,
        ) {
            prop_assume!(rates.iter().any(|rate| *rate > 0));
            let trace = Trace::from_steps(rates.iter().map(|rate| (1.0, f64::from(*rate), 0.0))).unwrap();
            let (mut second, mut left) = (start, bits);
            while rates[second % rates.len()] < left {
                left -= rates[second % rates.len()];
                second += 1;
            }
            let expected = second as f64 + f64::from(left) / f64::from(rates[second % rates.len()]);
            let start = Duration::from_secs(start as u64);
            let end = trace.after_transfer(start, bits.into());
            prop_assert!((end.as_secs_f64() - expected).abs() < 1e-6);
            prop_assert!((trace.bits_between(start, end) - f64::from(bits)).abs() < 1e-3);
        }
    }
}
