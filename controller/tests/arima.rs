//! The forecasts against statsmodels, whose answers are by `benches/suite/arima.py`.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use riffle_controller::arima::{Model, forecast};

/// Samples, then the order, its AIC and two steps ahead.
type Case = (&'static [i16], [u8; 3], f64, [f64; 2]);

#[rustfmt::skip]
const CASES: [Case; 10] = [
    (&[62, 60, 58, 61, 62, 55, 59, 57, 59, 56], [0, 0, 0], 49.04, [58.90, 58.90]),
    (&[68, 50, 67, 52, 71, 53, 73, 52, 69, 55], [1, 0, 0], 58.15, [66.43, 55.90]),
    (&[58, 54, 59, 58, 57, 59, 59, 59, 64, 61], [1, 1, 0], 45.76, [62.88, 61.70]),
    (&[58, 53, 50, 51, 51, 52, 58, 59, 61, 61], [0, 1, 0], 46.86, [61.00, 61.00]),
    (&[56, 61, 65, 62, 66, 66, 60, 59, 58, 62], [0, 0, 0], 55.84, [61.50, 61.50]),
    (&[60, 63, 59, 59, 60, 66, 64, 55, 58, 69], [0, 0, 0], 59.86, [61.30, 61.30]),
    (&[63, 61, 59, 64, 71, 72, 70, 70, 68, 64, 60, 58, 59, 67, 69, 69, 72, 69, 68, 61, 57, 61, 55, 49], [1, 0, 0], 140.05, [51.21, 53.04]),
    (&[59, 58, 58, 59, 60, 62, 63, 66, 66, 64, 65, 66, 64, 67, 69, 65, 61, 67, 65, 68, 62, 70, 69, 68], [0, 1, 1], 115.27, [68.02, 68.02]),
    (&[58, 58, 67, 50, 72, 50, 65, 55, 65, 58, 59, 64, 62, 55, 61, 58, 59, 61, 58, 58, 65, 48, 68, 62], [1, 0, 1], 134.38, [55.44, 62.19]),
    (&[72, 78, 84, 87, 85, 83, 76, 66, 57, 49], [1, 1, 0], 50.38, [41.76, 35.21]),
];

#[test]
fn it_chooses_and_fits_as_statsmodels_does() {
    for (samples, order, aic, ahead) in CASES {
        let model = Model::choose(&samples.iter().copied().map(f64::from).collect::<Vec<_>>()).unwrap();
        let is_close = model.forecasts().zip(ahead).all(|(own, theirs)| (own - theirs).abs() < 0.05);
        assert!(model.order == order && (model.aic - aic).abs() < 0.02 && is_close, "{samples:?}: {model:?}");
    }
}

#[test]
fn few_or_even_samples_give_the_last_and_a_fall_stops_at_nothing() {
    assert_eq!([forecast(&[], 2), forecast(&[1.0, 5.0], 2), forecast(&[3.0; 10], 2)], [0.0, 5.0, 3.0]);
    assert_eq!(forecast(&[95.0, 88.0, 80.0, 70.0, 58.0, 47.0, 36.0, 22.0, 11.0, 0.0], 2), 0.0);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_unit_makes_no_difference(samples in prop::collection::vec((0..4u8).prop_map(f64::from), 0..25)) {
        let (small, large) = (forecast(&samples, 2), forecast(&samples.iter().map(|sample| sample * 2f64.powi(30)).collect::<Vec<_>>(), 2));
        prop_assert!((0.0..12.0).contains(&small) && (small - large / 2f64.powi(30)).abs() < 0.05, "{small} {large}");
    }
}
