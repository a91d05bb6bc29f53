//! The controller's forecasts on the corpus's traces: against "the same as the last sample", and against statsmodels.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use riffle_controller::arima::{Model, forecast};
use riffle_net::trace::Trace;
use serde_json::Value;

const WINDOW: usize = 10;
const STEPS: usize = 2;
const MAX_SECONDS: u64 = 1200;
/// statsmodels is slow, and gets so many windows of each folder.
const COMPARED: usize = 50;
/// Of the window's range.
const TOLERANCE: f64 = 0.02;
const LEAST_AGREEMENT: f64 = 0.95;

pub(crate) fn run() -> bool {
    let Some(corpus) = std::env::var_os("RIFFLE_CORPUS") else {
        println!("skipped: RIFFLE_CORPUS is not set");
        return true;
    };
    let mut folders: Vec<_> =
        fs::read_dir(Path::new(&corpus).join("traces")).unwrap().map(|one| one.unwrap().path()).collect();
    folders.retain(|path| path.is_dir());
    folders.sort();
    println!("| Traces | Windows | Mean (Mbit/s) | ARIMA: MAE | RMSE | Last sample: MAE | RMSE | As statsmodels |");
    println!("|---|---|---|---|---|---|---|---|");
    let (mut agreeing, mut compared) = (0, 0);
    for folder in folders {
        let series: Vec<_> = Trace::read_all(&folder).unwrap().iter().map(samples).collect();
        let cases: Vec<_> =
            series.iter().flat_map(|one| one.windows(WINDOW + STEPS)).map(|both| both.split_at(WINDOW)).collect();
        let errors = |predict: fn(&[f64]) -> f64| {
            let each: Vec<_> =
                cases.iter().map(|(past, next)| (predict(past) - mean(next.iter().copied())).abs()).collect();
            format!("{:.3} | {:.3}", mean(each.iter().copied()), mean(each.iter().map(|error| error * error)).sqrt())
        };
        let varied: Vec<_> = cases.iter().map(|(past, _)| *past).filter(|past| range(past) > 1e-6).collect();
        let chosen: Vec<_> = varied.iter().copied().step_by(varied.len().div_ceil(COMPARED).max(1)).collect();
        let same = chosen.iter().zip(by_statsmodels(&chosen)).filter(|(past, theirs)| agrees(past, theirs)).count();
        (agreeing, compared) = (agreeing + same, compared + chosen.len());
        println!(
            "| {} | {} | {:.2} | {} | {} | {same} of {} |",
            folder.file_name().unwrap().display(),
            cases.len(),
            mean(series.iter().flatten().copied()),
            errors(|past| forecast(past, STEPS)),
            errors(|past| past[WINDOW - 1]),
            chosen.len()
        );
    }
    agreeing as f64 >= LEAST_AGREEMENT * compared as f64
}

/// In Mbit/s, one for each second.
fn samples(trace: &Trace) -> Vec<f64> {
    let megabits =
        |second| trace.bits_between(Duration::from_secs(second), Duration::from_secs(second + 1)).round() / 1e6;
    (0..trace.period().as_secs().min(MAX_SECONDS)).map(megabits).collect()
}

fn by_statsmodels(windows: &[&[f64]]) -> Vec<Value> {
    let input = tempfile::NamedTempFile::new().unwrap();
    fs::write(&input, windows.iter().map(|window| format!("{window:?}\n")).collect::<String>()).unwrap();
    let mut python = Command::new("/usr/bin/python3");
    let output = python.args(["-c", include_str!("arima.py")]).stdin(input.reopen().unwrap()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn agrees(past: &[f64], theirs: &Value) -> bool {
    let ours = Model::choose(past).unwrap();
    let is_close = |(step, own): (usize, f64)| {
        (own - theirs["forecasts"][step].as_f64().unwrap()).abs() <= TOLERANCE * range(past)
    };
    let agrees =
        theirs["order"] == serde_json::json!(ours.order) && ours.forecasts().take(STEPS).enumerate().all(is_close);
    if !agrees {
        eprintln!(
            "ours is {:?} with an AIC of {:.3}, and theirs {} with {:.3}",
            ours.order,
            ours.aic,
            theirs["order"],
            theirs["aic"].as_f64().unwrap()
        );
    }
    agrees
}

fn range(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::MIN, f64::max) - values.iter().copied().fold(f64::MAX, f64::min)
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}
