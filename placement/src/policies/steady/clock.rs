//! The policy's time, which is counted in requests so that the same constants suit any load and any size of cache.

use std::time::Duration;

/// How many half-lives a [`Counts`] has.
pub(super) const SCALES: usize = 4;
/// In turnovers, which are as many requests as the cache holds objects.
const HALF_LIVES: [f64; SCALES] = [0.25, 2.0, 16.0, 128.0];
/// The seconds over which the rate of requests is taken.
const LOAD_MEMORY: f64 = 900.0;

#[derive(Default)]
pub(super) struct Clock {
    /// Seconds since the cache started.
    pub(super) seconds: f64,
    pub(super) turnovers: f64,
    /// All requests, fading as each of the counts does.
    windows: [f64; SCALES],
    recent_requests: f64,
    recent_seconds: f64,
}

/// Events, counted with each of the half-lives.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    counts: [f32; SCALES],
    /// The turnover at which the counts hold.
    at: f64,
}

impl Clock {
    /// Counts a request to a cache that holds so many objects, which are more than two.
    pub(super) fn tick(&mut self, now: Duration, objects: usize) {
        let step = 1.0 / objects as f64;
        self.turnovers += step;
        for (window, half_life) in self.windows.iter_mut().zip(HALF_LIVES) {
            *window = *window * (1.0 - std::f64::consts::LN_2 * step / half_life) + 1.0;
        }
        let elapsed = (now.as_secs_f64() - self.seconds).max(0.0);
        let kept = LOAD_MEMORY / (LOAD_MEMORY + elapsed);
        self.recent_requests = self.recent_requests * kept + 1.0;
        self.recent_seconds = (self.recent_seconds + elapsed) * kept;
        self.seconds += elapsed;
    }

    /// Requests a second.
    pub(super) fn load(&self) -> f32 {
        (self.recent_requests.max(1.0) / self.recent_seconds.max(1.0)) as f32
    }

    /// What is left of a count with the longest half-life, since the turnover `at`.
    pub(super) fn kept_since(&self, at: f64) -> f32 {
        self.kept(at, SCALES - 1)
    }

    fn kept(&self, at: f64, scale: usize) -> f32 {
        (((at - self.turnovers) / HALF_LIVES[scale]) as f32).max(-100.0).exp2()
    }
}

impl Counts {
    pub(super) fn add(&mut self, clock: &Clock) {
        *self = Self { counts: self.now(clock).map(|count| count + 1.0), at: clock.turnovers };
    }

    /// The turnovers since the last event.
    pub(super) fn age(&self, clock: &Clock) -> f64 {
        clock.turnovers - self.at
    }

    /// The count with the longest half-life, as of the last event.
    pub(super) fn longest(&self) -> f32 {
        self.counts[SCALES - 1]
    }

    pub(super) fn now(&self, clock: &Clock) -> [f32; SCALES] {
        std::array::from_fn(|scale| self.counts[scale] * clock.kept(self.at, scale))
    }

    /// The events for each request to the cache, by each half-life.
    pub(super) fn rates(counts: [f32; SCALES], clock: &Clock) -> [f32; SCALES] {
        std::array::from_fn(|scale| counts[scale] / clock.windows[scale].max(1.0) as f32)
    }
}
