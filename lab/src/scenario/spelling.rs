//! Guessing what a mistyped name was meant to be.

/// The candidate that is most like `word`; empty if there is none.
pub(super) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> &'a str {
    let word: String = word.to_lowercase().chars().take(100).collect();
    let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
    // A right key in the wrong table is as likely as a typing mistake.
    let likeness = |candidate: &str| {
        let alike = strsim::normalized_damerau_levenshtein;
        alike(&word, candidate) + 2.0 * alike(&last(&word), &last(candidate))
    };
    candidates.into_iter().min_by(|a, b| likeness(b).total_cmp(&likeness(a))).unwrap_or_default()
}
