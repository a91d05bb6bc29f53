//! Weights for several predictors, learned from how well each foresaw what then happened.

/// The starting weights count for this many observations, and the last this many decide.
const PRIOR: f32 = 16.0;
const MEMORY: f32 = 2000.0;
/// No weight falls below this, so that a predictor can come back.
const FLOOR: f32 = 1e-4;

/// The weights of a mixture of `N` predictors, fitted by online expectation-maximisation (Cappé and Moulines, 2009).
#[derive(Clone, Copy)]
pub(super) struct Blend<const N: usize> {
    weights: [f32; N],
    observations: f32,
}

impl<const N: usize> Blend<N> {
    /// The weights add up to one.
    pub(super) fn new(weights: [f32; N]) -> Self {
        Self { weights, observations: PRIOR }
    }

    pub(super) fn mix(&self, predictions: [f32; N]) -> f32 {
        self.weights.iter().zip(predictions).map(|(weight, prediction)| weight * prediction).sum()
    }

    /// `predictions` are the chances that the predictors gave to what has just happened.
    pub(super) fn learn(&mut self, predictions: [f32; N]) {
        let total = self.mix(predictions);
        if !total.is_normal() {
            return;
        }
        self.observations = (self.observations + 1.0).min(MEMORY);
        let step = 1.0 / self.observations;
        for (weight, prediction) in self.weights.iter_mut().zip(predictions) {
            *weight = (*weight + step * (*weight * prediction / total - *weight)).max(FLOOR);
        }
    }
}
