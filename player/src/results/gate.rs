//! Conditions that fail a run.

use std::str::FromStr;

use super::{Metric, Row, Summary, Viewing, percentile};

type Comparison = fn(&f64, &f64) -> bool;

/// Longer operators first, as `>` is the start of `>=`.
const OPERATORS: [(&str, Comparison); 7] = [
    (">=", f64::ge),
    ("<=", f64::le),
    ("==", f64::eq),
    ("!=", f64::ne),
    (">", f64::gt),
    ("<", f64::lt),
    ("=", f64::eq),
];

/// A condition such as `rebuffer_percent>1` on the mean, or `p95:startup_s>2` on a percentile of the viewings.
#[derive(Clone, Debug)]
pub struct Gate {
    text: String,
    subject: Subject,
    compare: Comparison,
    threshold: f64,
}

#[derive(Clone, Copy, Debug)]
enum Subject {
    Viewings,
    FailedViewings,
    UnstartedViewings,
    Mean(Metric),
    Percentile(f64, Metric),
}

impl Gate {
    /// Whether [`Self::breaches`] has to be given the viewings.
    pub fn needs_viewings(&self) -> bool {
        matches!(self.subject, Subject::Percentile(..))
    }

    /// A sentence for each row in which the condition holds. A figure that was not measured fails too: a gate that
    /// could not be checked has not been passed.
    pub fn breaches(&self, summary: &Summary, viewings: &[Viewing]) -> Vec<String> {
        let breach = |row: &Row| match self.value(row, viewings) {
            Some(value) => (self.compare)(&value, &self.threshold)
                .then(|| format!("{} holds for {}: it is {value}", self.text, row.name(summary))),
            None => {
                Some(format!("{} cannot be checked for {}: the figure was not measured", self.text, row.name(summary)))
            }
        };
        let unchecked = summary.results.is_empty() || summary.runs.iter().any(|run| run.partial);
        let unchecked =
            unchecked.then(|| format!("{} cannot be checked: the results are empty or incomplete", self.text));
        summary.results.iter().filter_map(breach).chain(unchecked).collect()
    }

    fn value(&self, row: &Row, viewings: &[Viewing]) -> Option<f64> {
        match self.subject {
            Subject::Viewings => Some(row.viewings as f64),
            Subject::FailedViewings => Some(row.failed_viewings as f64),
            Subject::UnstartedViewings => Some(row.unstarted_viewings as f64),
            Subject::Mean(metric) => row.figures[metric],
            Subject::Percentile(percent, metric) => percentile(&row.values(viewings, metric), percent),
        }
    }
}

impl Row {
    /// Whether this row counts a viewing.
    pub fn covers(&self, viewing: &Viewing) -> bool {
        viewing.id.run == self.run && viewing.abr == self.abr
    }

    /// A metric's values among this row's viewings, sorted.
    pub fn values(&self, viewings: &[Viewing], metric: Metric) -> Vec<f64> {
        let mut values: Vec<_> =
            viewings.iter().filter(|one| self.covers(one)).filter_map(|one| one.figures[metric]).collect();
        values.sort_by(f64::total_cmp);
        values
    }
}

impl FromStr for Gate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let usage = || format!("{text:?} is not a condition such as 'rebuffer_percent>1' or 'p95:startup_s>2'");
        let split = OPERATORS.iter().find_map(|(operator, compare)| Some((text.split_once(operator)?, *compare)));
        let ((left, right), compare) = split.ok_or_else(usage)?;
        let threshold = right
            .trim()
            .trim_end_matches('%')
            .parse()
            .ok()
            .filter(|value: &f64| value.is_finite())
            .ok_or_else(usage)?;
        let metric = |name: &str| {
            let names = || Metric::all().map(Metric::name).collect::<Vec<_>>().join(", ");
            let found = Metric::all().find(|metric| metric.name() == name.trim());
            found.ok_or_else(|| {
                format!(
                    "unknown figure {:?}; choose from viewings, failed_viewings, unstarted_viewings, {}",
                    name.trim(),
                    names()
                )
            })
        };
        let left = left.trim().to_ascii_lowercase();
        let subject = match (left.as_str(), left.split_once(':')) {
            ("viewings", _) => Subject::Viewings,
            ("failed_viewings", _) => Subject::FailedViewings,
            ("unstarted_viewings", _) => Subject::UnstartedViewings,
            (name, None) => Subject::Mean(metric(name)?),
            (_, Some((percent, name))) => {
                let percent = percent.strip_prefix('p').and_then(|digits| digits.parse().ok());
                Subject::Percentile(
                    percent.filter(|percent| (0.0..=100.0).contains(percent)).ok_or_else(usage)?,
                    metric(name)?,
                )
            }
        };
        Ok(Self { text: text.trim().to_owned(), subject, compare, threshold })
    }
}
