//! ProbCache (Psaras, Chai and Pavlou, ICN 2012), over LRU.
//!
//! Each cache on the way back keeps a response with a probability that grows with the room still ahead of it and with
//! its nearness to the client, so that the caches of a path hold different things.

use rand::RngExt;
use riffle_dash::ByteSize;

use super::selective::Selector;
use crate::policy::{Context, Object, Path};

/// The paper's target time window.
const TIME_WINDOW: f64 = 10.0;

pub(crate) struct ProbCache {
    pub(crate) capacity: ByteSize,
}

impl ProbCache {
    pub(crate) fn probability(&self, Path { below, above, .. }: Path) -> f64 {
        let own = self.capacity.0.max(1) as f64;
        let times_in = (own + below.capacity.0 as f64) / (TIME_WINDOW * own);
        let weight = f64::from(above.caches + 1) / f64::from(above.caches + 1 + below.caches);
        (times_in * weight).min(1.0)
    }
}

impl Selector for ProbCache {
    fn selects(&self, _: &Object, path: Path, context: &mut Context<'_>) -> bool {
        context.rng.random_bool(self.probability(path))
    }
}

#[cfg(test)]
mod tests {
    use riffle_dash::Hops;

    use super::*;

    #[test]
    fn the_worked_example() {
        let from_the_origin = [100, 200, 100].map(ByteSize);
        let hops = |caches: &[ByteSize]| caches.iter().copied().fold(Hops::default(), Hops::through);
        let probabilities = [0, 1, 2].map(|x| {
            let path = Path::new(hops(&from_the_origin[x + 1..]), hops(&from_the_origin[..x]));
            ProbCache { capacity: from_the_origin[x] }.probability(path)
        });
        assert_eq!(format!("{probabilities:.6?}"), "[0.133333, 0.100000, 0.100000]");
    }
}
