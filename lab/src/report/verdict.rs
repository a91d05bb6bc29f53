//! The result in a sentence.

use riffle_player::results::{Metric, Row, Summary, Viewing};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Verdict {
    /// `good`, `mixed` or `bad`.
    tone: &'static str,
    pub(super) headline: String,
    details: Vec<String>,
}

pub(super) fn verdict(summary: &Summary, viewings: &[Viewing], breaches: &[String]) -> Verdict {
    let (all, failed) = (viewings.len(), summary.results.iter().map(|row| row.failed_viewings).sum::<u64>());
    let played = viewings.iter().filter(|viewing| viewing.played_s > 0.0).count();
    let stalled = viewings.iter().filter(|viewing| viewing.figures[Metric::RebufferCount] > Some(0.0)).count();
    let (tone, health) = match () {
        () if failed > 0 => ("bad", format!("{failed} of {all} viewings failed.")),
        () if played == 0 => ("bad", "Nothing was played.".to_owned()),
        () if stalled > 0 => ("mixed", format!("{stalled} of {all} viewings stalled; none failed.")),
        () if played < all => {
            ("mixed", format!("{played} of {all} viewings played without a stall; the others had not begun."))
        }
        () if all == 1 => ("good", "The viewing played without a stall.".to_owned()),
        () => ("good", format!("All {all} viewings played without a stall.")),
    };

    let mut sentences = Vec::new();
    sentences.extend((!breaches.is_empty()).then(|| "The run failed its gate.".to_owned()));
    sentences.push(health);
    if let Some(ranking) = ranking(summary) {
        sentences.insert(if tone == "bad" || !breaches.is_empty() { sentences.len() } else { 0 }, ranking);
    }
    let headline = sentences.remove(0);
    let failures = summary
        .failures
        .iter()
        .map(|failure| format!("{} × {}, as at {}", failure.viewings, failure.cause, failure.url));
    let warnings = summary.warnings.iter().map(|warning| format!("Warning: {warning}"));
    let tone = match tone {
        _ if !breaches.is_empty() => "bad",
        "good" if !summary.warnings.is_empty() => "mixed",
        tone => tone,
    };
    Verdict {
        tone,
        headline,
        details: sentences.into_iter().chain(breaches.iter().cloned()).chain(failures).chain(warnings).collect(),
    }
}

fn ranking(summary: &Summary) -> Option<String> {
    let mut rows: Vec<(&Row, f64)> =
        summary.results.iter().filter_map(|row| Some((row, row.figures[Metric::Qoe]?))).collect();
    rows.sort_by(|a, b| b.1.total_cmp(&a.1));
    let [(best, high), (next, low), ..] = rows[..] else { return None };
    let (best, next, high, low) =
        (best.name(summary), next.name(summary), Metric::Qoe.format(high), Metric::Qoe.format(low));
    Some(if high == low {
        format!("{best} and {next} tie for the best QoE, {high}.")
    } else {
        format!("{best} had the best QoE: {high}, against {low} for {next}.")
    })
}
