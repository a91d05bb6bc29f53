//! How requests are divided among a track's rungs.

/// The rungs of a track that are told apart. Any further ones count as the last.
pub(super) const RUNGS: usize = 16;

/// Each rung's share of recent requests, in fixed point, as there is one of these for every segment.
#[derive(Clone, Copy, Default)]
pub(super) struct Shares([u16; RUNGS]);

impl Shares {
    /// Gives the part `weight` of all to a request for `rung`.
    pub(super) fn add(&mut self, rung: u8, weight: f32) {
        let part = (weight * f32::from(u16::MAX)) as u16;
        self.0 = self.0.map(|share| ((u32::from(share) * u32::from(u16::MAX - part)) >> 16) as u16);
        self.0[usize::from(rung)] += part;
    }

    pub(super) fn of(&self, rung: u8) -> f32 {
        f32::from(self.0[usize::from(rung)]) / f32::from(u16::MAX)
    }
}
