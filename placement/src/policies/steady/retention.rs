//! How long viewers go on, as learned from those that this cache has followed.

/// Time watched falls into classes that end at 8 s, 16 s and so on. The last has no end.
const AGES: usize = 12;
const FIRST_AGE: f32 = 8.0;
/// Silences fall into classes that end at 2, 4 and so on times a segment's duration.
const SILENCES: usize = 6;
/// A viewer who is silent for this many segments has left.
pub(super) const MAX_SILENCE: f32 = (1 << SILENCES) as f32;
/// Until viewers have shown otherwise, they are taken to watch for this many seconds.
const PRIOR_STAY: f32 = 1000.0;
/// All sums halve once they cover this many departures.
const MEMORY: f64 = 4000.0;
const REFIT_EVERY: u32 = 256;

#[derive(Default)]
pub(super) struct Retention {
    /// By class of age: the seconds that were watched, and the viewers who left.
    watched: [f64; AGES],
    left: [f64; AGES],
    /// The silences that ended in a request, by class, and those that never ended.
    resumed: [f64; SILENCES],
    ended: f64,
    /// The viewers who turned up in the middle of a title.
    jumped_in: f64,
    until_refit: u32,
    fit: Fit,
}

#[derive(Default)]
struct Fit {
    /// By class of age: the chance of leaving in a second, and its integral up to the start of the class.
    hazard: [f32; AGES],
    integral: [f32; AGES],
    /// By class of silence: the chance that the viewer has left.
    gone: [f32; SILENCES],
    jump_rate: f32,
}

impl Retention {
    /// A viewer who had watched for `age` seconds went on by `seconds`, after a `silence` of so many segments.
    pub(super) fn on_progress(&mut self, age: f32, seconds: f32, silence: f32) {
        self.watched[age_class(age)] += f64::from(seconds);
        self.resumed[silence_class(silence)] += 1.0;
        if self.until_refit == 0 {
            self.refit();
        }
        self.until_refit -= 1;
    }

    /// A viewer who reached the end of the title says nothing of how long it would have stayed.
    pub(super) fn on_departure(&mut self, age: f32, is_at_end: bool) {
        self.ended += 1.0;
        if !is_at_end {
            self.left[age_class(age)] += 1.0;
        }
    }

    pub(super) fn on_jump(&mut self) {
        self.jumped_in += 1.0;
    }

    /// The chance that a viewer who has watched for `age` seconds watches `seconds` more.
    pub(super) fn survival(&self, age: f32, seconds: f32) -> f32 {
        (self.integral(age) - self.integral(age + seconds)).exp()
    }

    /// The chance that a viewer is still there after a silence of so many segments.
    pub(super) fn presence(&self, silence: f32) -> f32 {
        if silence < 2.0 { 1.0 } else { 1.0 - self.fit.gone[silence_class(silence)] }
    }

    /// The viewers who turn up in the middle of a title, for each second watched.
    pub(super) fn jump_rate(&self) -> f32 {
        self.fit.jump_rate
    }

    fn integral(&self, age: f32) -> f32 {
        let class = age_class(age);
        self.fit.integral[class] + self.fit.hazard[class] * (age - age_start(class))
    }

    fn refit(&mut self) {
        self.until_refit = REFIT_EVERY;
        if self.ended > MEMORY {
            let sums = self.watched.iter_mut().chain(&mut self.left).chain(&mut self.resumed);
            sums.chain([&mut self.ended, &mut self.jumped_in]).for_each(|sum| *sum /= 2.0);
        }
        let watched = self.watched.iter().sum::<f64>() + f64::from(PRIOR_STAY);
        // A class in which little has been seen leans on the mean of all.
        let mean_stay = watched / (self.left.iter().sum::<f64>() + 1.0);
        let fit = &mut self.fit;
        fit.hazard = std::array::from_fn(|class| ((self.left[class] + 1.0) / (self.watched[class] + mean_stay)) as f32);
        for class in 1..AGES {
            let length = age_start(class) - age_start(class - 1);
            fit.integral[class] = fit.integral[class - 1] + fit.hazard[class - 1] * length;
        }
        let resumed_from = |class: usize| self.resumed[class..].iter().sum::<f64>();
        fit.gone = std::array::from_fn(|class| ((self.ended + 1.0) / (self.ended + resumed_from(class) + 2.0)) as f32);
        fit.jump_rate = (self.jumped_in / watched) as f32;
    }
}

fn age_class(age: f32) -> usize {
    ((age * 2.0 / FIRST_AGE) as u32).max(1).ilog2().min(AGES as u32 - 1) as usize
}

fn age_start(class: usize) -> f32 {
    if class == 0 { 0.0 } else { FIRST_AGE * (1 << (class - 1)) as f32 }
}

fn silence_class(silence: f32) -> usize {
    (silence as u32).max(1).ilog2().min(SILENCES as u32 - 1) as usize
}
