//! Means over runs, and how far they can be trusted.

use riffle_player::results::{Figures, Metric, rounded};
use statrs::distribution::{ContinuousCDF, StudentsT};

/// The mean of each metric, and half the width of its 95% confidence interval by Student's t. One run has no interval.
pub(super) fn estimate(runs: &[Figures]) -> (Figures, Option<Figures>) {
    let values = |metric: Metric| runs.iter().filter_map(|run| run[metric]).collect::<Vec<_>>();
    let means = Figures::from_fn(|metric| mean(&values(metric)).map(rounded));
    (means, (runs.len() > 1).then(|| Figures::from_fn(|metric| half_width(&values(metric)).map(rounded))))
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

fn half_width(values: &[f64]) -> Option<f64> {
    let (mean, count) = (mean(values)?, values.len() as f64);
    let t = StudentsT::new(0.0, 1.0, count - 1.0).ok()?.inverse_cdf(0.975);
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
    Some(t * (variance / count).sqrt())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn students_own_example() {
        // The differences in sleep of "The Probable Error of a Mean", whose interval is 0.700 to 2.460.
        let differences = [1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4];
        assert_eq!(format!("{:.3?}", (mean(&differences), half_width(&differences))), "(Some(1.580), Some(0.880))");
        assert_eq!(half_width(&[1.0]), None);
    }
}
