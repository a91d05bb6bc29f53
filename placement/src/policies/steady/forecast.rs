//! When a segment will next be wanted: by the viewers who are on their way to it, or by others who are yet to come.

use std::time::Duration;

use riffle_dash::Rung;

use super::blend::Blend;
use super::choice::Choice;
use super::clock::{Clock, Counts, SCALES};
use super::history::{History, Place};
use super::retention::Retention;
use super::track::Track;
use super::viewers::{Sender, Step};
use super::wait::Wait;
use crate::planning::SegmentKey;
use crate::policy::ObjectId;
use crate::steady::{Lever, Levers, PROBES, Residency};

/// The viewers before a segment that count towards its value.
const MAX_FOLLOWED: usize = 6;
/// After so many requests the next track in turn is searched for viewers who have left.
const EXPIRY_EVERY: usize = 8;
/// In how far a title's viewers get, the retention of all titles counts for this many viewings of its own.
const USUAL_VIEWINGS: f32 = 16.0;
/// In seconds. Few viewers meet in a shorter title, so there is little to gain by looking ahead.
const SHORT_TITLE: f32 = 300.0;

pub(super) struct Forecast {
    pub(super) history: History,
    levers: Levers,
    pub(super) retention: Retention,
    choice: Choice,
    /// Of the half-lives with which arrivals are counted.
    half_lives: Blend<SCALES>,
    requests: usize,
}

impl Forecast {
    pub(super) fn new(levers: Levers) -> Self {
        Self {
            history: History::default(),
            levers,
            retention: Retention::default(),
            choice: Choice::new(),
            half_lives: Blend::new([0.02, 0.08, 0.3, 0.6]),
            requests: 0,
        }
    }

    /// Learns from a request for a segment that plays for `duration`.
    pub(super) fn count(&mut self, id: ObjectId, place: Place, duration: Duration, clock: &Clock) {
        let (Place { number, rung, .. }, (track, slot)) = (place, self.history.get_mut(place));
        let newcomer = self.choice.learn(track, slot, slot.requests(clock), place);
        track.count(number, rung, duration.as_secs_f32());
        slot.count(id, rung, clock, self.levers.has(Lever::Runs) && keeps_runs(track, self.levers));
        let step = Step { number, rung, now: clock.seconds, duration: track.duration };
        match track.viewers.advance(step, &mut self.retention) {
            Sender::Known(viewer) => self.choice.learn_from(viewer, newcomer),
            Sender::Retrying => {}
            Sender::New => {
                self.half_lives.learn(Counts::rates(track.arrivals.now(clock), clock));
                track.arrivals.add(clock);
                if number > track.first && !track.viewers.is_crowded() {
                    self.retention.on_jump();
                }
            }
        }
        self.requests = self.requests.wrapping_add(1);
        if self.requests.is_multiple_of(EXPIRY_EVERY) {
            self.expire_viewers(self.requests / EXPIRY_EVERY, clock);
        }
    }

    /// Gives an object that nobody has asked for, as in a reopened store, the past of one viewing.
    pub(super) fn assume_past(&mut self, id: ObjectId, place: Place, duration: Duration, clock: &Clock) {
        let (track, slot) = self.history.get_mut(place);
        if slot.rungs.of(place.rung) > 0.0 {
            return;
        }
        if track.all_requests == 0.0 {
            track.arrivals.add(clock);
        }
        track.count(place.number, place.rung, duration.as_secs_f32());
        slot.count(id, place.rung, clock, false);
    }

    /// The hits to expect of an object for each request to the cache, while it is kept for its next request.
    pub(super) fn value(&self, id: ObjectId, place: Place, clock: &Clock) -> f32 {
        let (Place { number, rung, .. }, (track, slot)) = (place, self.history.get(place));
        let (requests, part) = (slot.requests(clock), slot.part_of(id, rung));
        let is_run = keeps_runs(track, self.levers);
        let newcomer = if self.levers.has(Lever::Runs) && !is_run {
            self.choice.of_newcomer(track, slot, requests, place)
        } else {
            slot.rungs.of(rung)
        };
        let long_run = self.passes(track, clock)(number, requests) * newcomer * part;
        if is_run || !self.levers.has(Lever::Lookahead) {
            return long_run;
        }

        // From here on, times are in seconds.
        let load = clock.load();
        let lead = if track.viewers.is_crowded() { 0.0 } else { track.index(number) as f32 * track.duration };
        let mut wait = Wait::new(long_run * load, self.retention.jump_rate());
        for viewer in track.viewers.before(number).take(MAX_FOLLOWED) {
            let (distance, silence) = (number - viewer.number, viewer.silence(clock.seconds, track.duration));
            // A silent viewer is being served by a cache below, and passes unseen.
            if distance as f32 + 2.0 < silence {
                continue;
            }
            let seconds = distance as f32 * track.duration;
            let stays = self.retention.survival(viewer.habit.age as f32 * track.duration, seconds);
            let chooses = self.choice.of_followed(&viewer.habit, distance, rung, newcomer) * viewer.density * part;
            let due = (distance as f32 - silence).max(1.0) * track.duration;
            wait.for_viewer(due, self.retention.presence(silence) * stays * chooses, stays);
        }
        wait.for_newcomers(lead) / load
    }

    /// What is held of `rungs`, which are of one track and numbered alike. A segment is welcome if it would be worth more
    /// than `bar` in the long run, were all its viewers to take one rung.
    pub(super) fn residencies(&self, rungs: &[Rung], bar: f32, clock: &Clock) -> Vec<Residency> {
        let mut residencies = vec![Residency::default(); rungs.len()];
        let Some((track, slot_of)) = SegmentKey::of(&rungs[0].first).and_then(|key| self.history.find(key)) else {
            return residencies;
        };
        let levels: Vec<_> = rungs.iter().map(|rung| track.rung(rung.first.bitrate)).collect();
        let passes = self.passes(track, clock);
        for (bit, key) in (0..PROBES).map_while(|bit| Some((bit, Residency::probe(&rungs[0], bit)?))) {
            let Some(slot) = slot_of(key.number) else { continue };
            let is_welcome = passes(key.number, slot.requests(clock)) > bar;
            for (residency, level) in residencies.iter_mut().zip(&levels) {
                residency.held |= u64::from(level.is_some_and(|level| slot.held >> level & 1 == 1)) << bit;
                residency.welcome |= u64::from(is_welcome) << bit;
            }
        }
        residencies
    }

    /// From a segment's number and its past requests: the viewers who pass it for each request to the cache, in the long run.
    fn passes(&self, track: &Track, clock: &Clock) -> impl Fn(u64, f32) -> f32 {
        let arrivals = track.arrivals.now(clock);
        let rate = if track.is_live { 0.0 } else { self.half_lives.mix(Counts::rates(arrivals, clock)) * track.weight };
        move |number, requests| {
            let usual_reach = self.retention.survival(0.0, track.index(number) as f32 * track.duration);
            rate * (requests + USUAL_VIEWINGS * usual_reach) / (arrivals[SCALES - 1] + USUAL_VIEWINGS)
        }
    }

    fn expire_viewers(&mut self, turn: usize, clock: &Clock) {
        let Some(track) = self.history.track_in_turn(turn) else { return };
        track.viewers.expire(clock.seconds, track.duration, |viewer| {
            // The first to stop at the highest number so far may simply have left there.
            let is_at_end = viewer.number == track.last && std::mem::replace(&mut track.has_stopped_at_last, true);
            self.retention.on_departure(viewer.habit.age as f32 * track.duration, is_at_end);
        });
    }
}

/// Whether a track is kept in runs that follow its last viewers, and that nothing displaces for a while only.
///
/// The pacer holds viewers to the rungs that are held, so a hole in a short title costs all its viewers a rung.
fn keeps_runs(track: &Track, levers: Levers) -> bool {
    let steers = levers.has(Lever::Pacing) || levers.has(Lever::Cmsd);
    let is_short = track.index(track.last) as f32 * track.duration < SHORT_TITLE;
    steers && is_short && !track.is_live
}
