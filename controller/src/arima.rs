//! ARIMA for short series, chosen as R's `auto.arima` does: the differencing by the KPSS test, then the other two
//! orders by AIC. Each model is fitted by its exact Gaussian likelihood (Brockwell and Davis, section 5.3).

use std::f64::consts::TAU;

/// With fewer samples, the forecast is the last of them.
const LEAST_SAMPLES: usize = 5;
/// With fewer than this, a model has one coefficient at most.
const SAMPLES_FOR_TWO: usize = 20;
/// The critical value of the KPSS test at the 5% level.
const KPSS_CRITICAL: f64 = 0.463;
/// The likelihood of a short series often peaks at the unit circle, and such a model forecasts badly. As in
/// `auto.arima`, one within 1% of it is refused.
const MAX_COEFFICIENT: f64 = 0.99;
const SEARCHED: f64 = 0.999;
const GOLDEN_SECTION: f64 = 0.381_966;
const GRID_STEPS: u32 = 10;
const GOLDEN_STEPS: u32 = 12;

/// A fitted model. It has a mean unless it is differenced.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Model {
    /// The autoregressive, differencing and moving-average orders, each 0 or 1.
    pub order: [u8; 3],
    /// Akaike's criterion.
    pub aic: f64,
    ar: f64,
    mean: f64,
    /// The next value of the differenced series, less its mean.
    next: f64,
    last_sample: f64,
}

/// The mean of the next `steps` values, each of them 0 at least.
pub fn forecast(samples: &[f64], steps: usize) -> f64 {
    match Model::choose(samples) {
        Some(model) => model.forecasts().take(steps).map(|value| value.max(0.0)).sum::<f64>() / steps as f64,
        None => samples.last().copied().unwrap_or(0.0),
    }
}

impl Model {
    /// `None` if the samples are too few, or all alike.
    pub fn choose(samples: &[f64]) -> Option<Self> {
        if samples.len() < LEAST_SAMPLES || samples.iter().all(|sample| *sample == samples[0]) {
            return None;
        }
        let differenced = kpss(samples) > KPSS_CRITICAL;
        let series: Vec<_> =
            if differenced { samples.windows(2).map(|pair| pair[1] - pair[0]).collect() } else { samples.to_vec() };
        let fit = |ar, ma| Fit::of(&series, !differenced, ar, ma);
        let candidates = [
            Some((0, 0, fit(0.0, 0.0))),
            Some((1, 0, best(|ar| fit(ar, 0.0)))),
            Some((0, 1, best(|ma| fit(0.0, ma)))),
            (samples.len() >= SAMPLES_FOR_TWO).then(|| (1, 1, best(|ar| best(|ma| fit(ar, ma))))),
        ];
        let model = |(p, q, Fit { deviance, ar, mean, next, .. }): (u8, u8, Fit)| Self {
            order: [p, differenced.into(), q],
            aic: deviance + 2.0 * f64::from(p + q + u8::from(!differenced) + 1),
            ar,
            mean,
            next,
            last_sample: samples[samples.len() - 1],
        };
        let is_sound = |(.., fit): &(u8, u8, Fit)| fit.ar.abs().max(fit.ma.abs()) <= MAX_COEFFICIENT;
        candidates.into_iter().flatten().filter(is_sound).map(model).min_by(|a, b| a.aic.total_cmp(&b.aic))
    }

    /// One step ahead, two steps, and so on.
    pub fn forecasts(self) -> impl Iterator<Item = f64> {
        let deviations = std::iter::successors(Some(self.next), move |deviation| Some(deviation * self.ar));
        deviations.scan(self.last_sample, move |level, deviation| {
            *level = deviation + if self.order[1] == 0 { self.mean } else { *level };
            Some(*level)
        })
    }
}

/// ARMA(1, 1) with given coefficients, and the mean and the variance that suit them best.
#[derive(Clone, Copy)]
struct Fit {
    /// Minus twice the log-likelihood.
    deviance: f64,
    ar: f64,
    ma: f64,
    mean: f64,
    next: f64,
}

impl Fit {
    /// The innovations algorithm is linear, so running it on a series of ones too gives the mean by least squares.
    fn of(series: &[f64], has_mean: bool, ar: f64, ma: f64) -> Self {
        let mut variance = (1.0 + 2.0 * ar * ma + ma * ma) / (1.0 - ar * ar);
        let (mut predicted, mut predicted_one, mut determinant) = (0.0, 0.0, 1.0);
        let (mut squares, mut products, mut ones) = (0.0, 0.0, 0.0);
        for value in series {
            let (error, error_one, weight) = (value - predicted, 1.0 - predicted_one, 1.0 / variance);
            squares += error * error * weight;
            products += error * error_one * weight;
            ones += error_one * error_one * weight;
            determinant *= variance;
            predicted = ar * value + ma * weight * error;
            predicted_one = ar + ma * weight * error_one;
            variance = 1.0 + ma * ma * (1.0 - weight);
        }
        let (count, mean) = (series.len() as f64, if has_mean { products / ones } else { 0.0 });
        let noise = ((squares - mean * products) / count).max(f64::MIN_POSITIVE);
        let deviance = count * ((TAU * noise).ln() + 1.0) + determinant.ln();
        Self { deviance, ar, ma, mean, next: predicted - mean * predicted_one }
    }
}

/// The likelihood of a short series often has two peaks, so a grid comes before the golden section.
fn best(fit: impl Fn(f64) -> Fit) -> Fit {
    let step = 2.0 * SEARCHED / f64::from(GRID_STEPS);
    let grid = (0..=GRID_STEPS).map(|place| f64::from(place) * step - SEARCHED).map(|at| (at, fit(at)));
    let (mut middle, mut least) = grid.min_by(|a, b| a.1.deviance.total_cmp(&b.1.deviance)).expect("a grid has points");
    let (mut low, mut high) = ((middle - step).max(-SEARCHED), (middle + step).min(SEARCHED));
    for _ in 0..GOLDEN_STEPS {
        let wider = if high - middle > middle - low { high } else { low };
        let probe = middle + GOLDEN_SECTION * (wider - middle);
        let tried = fit(probe);
        let loser = if tried.deviance < least.deviance {
            least = tried;
            std::mem::replace(&mut middle, probe)
        } else {
            probe
        };
        *(if loser < middle { &mut low } else { &mut high }) = loser;
    }
    least
}

/// The statistic of Kwiatkowski, Phillips, Schmidt and Shin for a steady level, with `auto.arima`'s number of lags.
fn kpss(samples: &[f64]) -> f64 {
    let count = samples.len() as f64;
    let (mean, lags) = (samples.iter().sum::<f64>() / count, (3.0 * count.sqrt() / 13.0) as usize);
    let residuals = || samples.iter().map(|sample| sample - mean);
    let covariance = |lag| residuals().zip(residuals().skip(lag)).map(|(a, b)| a * b).sum::<f64>() / count;
    let lagged = (1..=lags).map(|lag| 2.0 * (1.0 - lag as f64 / (lags + 1) as f64) * covariance(lag));
    let (_, squared_sums) = residuals()
        .fold((0.0, 0.0), |(sum, squares), residual| (sum + residual, squares + (sum + residual) * (sum + residual)));
    squared_sums / (count * count * (covariance(0) + lagged.sum::<f64>()))
}
