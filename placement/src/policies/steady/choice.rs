//! Which rung will be asked for: by a viewer who is being followed, and by one who is yet to come.

use riffle_dash::Bitrate;

use super::blend::Blend;
use super::history::Place;
use super::track::{Slot, Track};
use super::viewers::{Habit, Viewer};

/// In segments, the distances for which a viewer's habit is checked against what it then asks for.
const DISTANCES: [u64; 5] = [1, 4, 16, 64, 256];
/// Viewers who have gone through fewer segments than these are told apart, as the first ones are a climb.
const AGES: [u32; 2] = [4, 24];
/// Segments that have had fewer requests than these are told apart.
const COUNTS: [f32; 4] = [1.5, 3.0, 6.0, 12.0];
/// Bitrates are counted over all titles in classes of half an octave.
const CLASSES: usize = 128;
/// Players climb at the start, so those counts are kept apart for the first segment, the next two, the next four and so on.
const STAGES: usize = 8;
/// The counts of the classes halve at this sum.
const CLASS_MEMORY: f32 = 1_000_000.0;

pub(super) struct Choice {
    /// For each stage of video, and then of audio: the requests in each class of bitrate, and their sum.
    classes: [([f32; CLASSES], f32); 2 * STAGES],
    /// Of the shares at the segment, in its track, and in all tracks.
    newcomers: [Blend<3>; COUNTS.len() + 1],
    /// Of the viewer's last rung, its own shares, and the chance for a newcomer.
    followed: [[Blend<3>; DISTANCES.len()]; AGES.len() + 1],
    probes: usize,
}

impl Choice {
    pub(super) fn new() -> Self {
        let third = Blend::new([1.0 / 3.0; 3]);
        Self { classes: [([0.0; CLASSES], 0.0); _], newcomers: [third; _], followed: [[third; _]; _], probes: 0 }
    }

    /// The chance that a viewer of whom nothing is known asks for `rung` of a segment that has had so many `requests`.
    pub(super) fn of_newcomer(&self, track: &Track, slot: &Slot, requests: f32, place: Place) -> f32 {
        self.newcomers[count_class(requests)].mix(self.shares(track, slot, place))
    }

    /// The chance that a viewer asks for `rung` so many segments on, where that of a `newcomer` is given.
    pub(super) fn of_followed(&self, habit: &Habit, distance: u64, rung: u8, newcomer: f32) -> f32 {
        self.followed[age_class(habit)][distance_class(distance)].mix(predictions(habit, rung, newcomer))
    }

    /// Learns from a request, before it is counted in its track and its slot. Returns its chance for a newcomer.
    pub(super) fn learn(&mut self, track: &Track, slot: &Slot, requests: f32, place: Place) -> f32 {
        let shares = self.shares(track, slot, place);
        let blend = &mut self.newcomers[count_class(requests)];
        let chance = blend.mix(shares);
        if requests > 0.0 {
            blend.learn(shares);
        }
        let (classes, sum) = &mut self.classes[stage(track, place.number)];
        if *sum > CLASS_MEMORY {
            classes.iter_mut().chain([&mut *sum]).for_each(|count| *count /= 2.0);
        }
        classes[bitrate_class(track.bitrate(place.rung))] += 1.0;
        *sum += 1.0;
        chance
    }

    /// Checks a viewer's earlier habit against its latest request, if that is due, and sets the next check.
    pub(super) fn learn_from(&mut self, viewer: &mut Viewer, newcomer: f32) {
        if let Some((then, _)) = viewer.probe.take_if(|(_, due)| *due <= viewer.number) {
            let distance = distance_class(u64::from(viewer.habit.age - then.age));
            self.followed[age_class(&then)][distance].learn(predictions(&then, viewer.habit.rung, newcomer));
        }
        if viewer.probe.is_none() {
            self.probes = self.probes.wrapping_add(1);
            let distance = DISTANCES[self.probes % DISTANCES.len()];
            viewer.probe = Some((viewer.habit, viewer.number.saturating_add(distance)));
        }
    }

    fn shares(&self, track: &Track, slot: &Slot, Place { number, rung, .. }: Place) -> [f32; 3] {
        let (classes, sum) = &self.classes[stage(track, number)];
        [slot.rungs.of(rung), track.share(rung), classes[bitrate_class(track.bitrate(rung))] / sum.max(1.0)]
    }
}

fn predictions(habit: &Habit, rung: u8, newcomer: f32) -> [f32; 3] {
    [f32::from(habit.rung == rung), habit.rungs.of(rung), newcomer]
}

fn stage(track: &Track, number: u64) -> usize {
    let stage = track.index(number).saturating_add(1).ilog2() as usize;
    usize::from(track.key.audio) * STAGES + stage.min(STAGES - 1)
}

fn age_class(habit: &Habit) -> usize {
    AGES.iter().filter(|age| habit.age >= **age).count()
}

/// The nearest of the [`DISTANCES`].
fn distance_class(distance: u64) -> usize {
    (distance.max(1).ilog2().div_ceil(2) as usize).min(DISTANCES.len() - 1)
}

fn count_class(requests: f32) -> usize {
    COUNTS.iter().filter(|count| requests >= **count).count()
}

fn bitrate_class(bitrate: Bitrate) -> usize {
    crate::planning::Class::of(bitrate).index()
}
