//! The viewers of one track, followed by the order of their requests alone.
//!
//! A request for a segment continues the viewer who is just before it. So it makes no difference whether viewers share an
//! address or come through another cache, and two that are mixed up at one place leave the same forecast.

use super::retention::{MAX_SILENCE, Retention};
use super::shares::Shares;

/// A track with more viewers is so popular that it matters little where each is.
const MAX_VIEWERS: usize = 256;
/// The viewers before a request that are looked at as its sender.
const MAX_CANDIDATES: usize = 8;
/// A viewer may pass over this many segments more than it had time to play, as when a cache below fills its buffer.
const MAX_LEAD: f32 = 8.0;
/// A player gives up a slow download within this many segments' time.
const MAX_RETRY: f32 = 4.0;
/// The least that the last request counts for in a viewer's means.
const LAST_REQUEST: f32 = 1.0 / 48.0;

/// In the order of their places.
#[derive(Default)]
pub(super) struct Viewers(Vec<Viewer>);

#[derive(Clone)]
pub(super) struct Viewer {
    /// The number of the last segment that it asked for, and when, in seconds.
    pub(super) number: u64,
    seen: f64,
    /// The share of the segments that it asks this cache for.
    pub(super) density: f32,
    pub(super) habit: Habit,
    /// Its habit of a while ago, and the segment from which that is to be checked against what it asks for.
    pub(super) probe: Option<(Habit, u64)>,
}

/// What a viewer has shown so far.
#[derive(Clone, Copy)]
pub(super) struct Habit {
    /// The segments that it has gone through.
    pub(super) age: u32,
    pub(super) rung: u8,
    pub(super) rungs: Shares,
}

/// One request, as it bears on a track's viewers.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) number: u64,
    pub(super) rung: u8,
    /// The time, and the duration of a segment, in seconds.
    pub(super) now: f64,
    pub(super) duration: f32,
}

pub(super) enum Sender<'a> {
    Known(&'a mut Viewer),
    /// A viewer who has given up a segment, and asks for it at another rung.
    Retrying,
    New,
}

impl Viewers {
    /// Moves the viewer who made a request to its new place.
    pub(super) fn advance(&mut self, step: Step, retention: &mut Retention) -> Sender<'_> {
        let end = self.0.partition_point(|viewer| viewer.number < step.number);
        let candidates =
            (end.saturating_sub(MAX_CANDIDATES)..end).filter_map(|index| Some((self.0[index].mismatch(step)?, index)));
        let best = candidates.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, index)| index);
        if best.is_none_or(|index| self.0[index].number + 1 < step.number) {
            let mut alongside =
                self.0[end..].iter_mut().take(MAX_CANDIDATES).take_while(|viewer| viewer.number == step.number);
            let may_retry = |viewer: &&mut Viewer| viewer.may_retry(step);
            if let Some(viewer) = alongside.find(may_retry) {
                (viewer.seen, viewer.habit.rung) = (step.now, step.rung);
                return Sender::Retrying;
            }
        }
        let Some(index) = best else {
            if !self.is_crowded() {
                self.0.insert(end, Viewer::new(step));
            }
            return Sender::New;
        };
        self.0[index..end].rotate_left(1);
        let viewer = &mut self.0[end - 1];
        viewer.advance(step, retention);
        Sender::Known(viewer)
    }

    /// The viewers who have yet to reach a segment, the nearest first.
    pub(super) fn before(&self, number: u64) -> impl Iterator<Item = &Viewer> {
        self.0[..self.0.partition_point(|viewer| viewer.number < number)].iter().rev()
    }

    /// Lets go of those who have been silent for too long, and shows each to `on_departure`.
    pub(super) fn expire(&mut self, now: f64, duration: f32, mut on_departure: impl FnMut(&Viewer)) {
        self.0
            .extract_if(.., |viewer| viewer.silence(now, duration) > MAX_SILENCE)
            .for_each(|gone| on_departure(&gone));
        self.0.shrink_to(2 * self.0.len());
    }

    /// Whether there may be viewers who are not followed.
    pub(super) fn is_crowded(&self) -> bool {
        self.0.len() >= MAX_VIEWERS
    }
}

impl Viewer {
    fn new(step: Step) -> Self {
        let mut rungs = Shares::default();
        rungs.add(step.rung, 1.0);
        Self {
            number: step.number,
            seen: step.now,
            density: 1.0,
            habit: Habit { age: 1, rung: step.rung, rungs },
            probe: None,
        }
    }

    /// The time since its last request, in segments.
    pub(super) fn silence(&self, now: f64, duration: f32) -> f32 {
        (now - self.seen) as f32 / duration
    }

    /// How badly a request for a later segment fits this viewer; `None` if it cannot be this viewer's. Passing over
    /// segments counts for most, then coming at the wrong time, then changing the rung.
    fn mismatch(&self, step: Step) -> Option<f32> {
        let passed_over = (step.number - self.number - 1) as f32;
        let silence = self.silence(step.now, step.duration);
        if passed_over > silence + MAX_LEAD || silence > MAX_SILENCE {
            return None;
        }
        let lateness = (silence - 1.0 - passed_over).abs();
        Some(4.0 * passed_over.min(2.0) + lateness.min(3.0) + f32::from(self.habit.rung != step.rung))
    }

    /// Whether a request for its last segment could be its own second try.
    fn may_retry(&self, step: Step) -> bool {
        self.habit.age > 1 && self.habit.rung != step.rung && self.silence(step.now, step.duration) < MAX_RETRY
    }

    fn advance(&mut self, step: Step, retention: &mut Retention) {
        let segments = (step.number - self.number) as f32;
        let silence = self.silence(step.now, step.duration);
        retention.on_progress(self.habit.age as f32 * step.duration, segments * step.duration, silence);
        let habit = &mut self.habit;
        habit.age = habit.age.saturating_add(segments as u32);
        let weight = (2.0 / (habit.age as f32 + 1.0)).max(LAST_REQUEST);
        habit.rung = step.rung;
        habit.rungs.add(step.rung, weight);
        self.density = self.density * (1.0 - weight).powi(segments as i32) + weight;
        (self.number, self.seen) = (step.number, step.now);
    }
}
