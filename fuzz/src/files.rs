//! Files that users write.

use std::io::Write;
use std::time::Duration;

use riffle_analyze::{Options, analyze};
use riffle_net::trace::Trace;
use riffle_player::programme::SizeTable;
use tempfile::NamedTempFile;

pub(crate) fn trace(input: &[u8]) {
    let Ok(trace) = Trace::read(file(input).path()) else { return };
    for start in [Duration::ZERO, trace.period() / 3, trace.period(), Duration::from_secs(1 << 24)] {
        assert!(trace.after_transfer(start, 8e6) >= start && trace.after_latency(start) >= start);
        assert!(trace.bits_between(start, start + trace.period()).is_finite());
        assert!(trace.rate_at(start.as_secs_f64()).0 >= 0.0);
    }
}

pub(crate) fn sizes(input: &[u8]) {
    if let Ok(table) = SizeTable::read(file(input).path()) {
        let rows = table.sizes();
        assert!(!rows.is_empty() && rows.iter().all(|row| !row.is_empty() && row.len() == rows[0].len()));
    }
}

pub(crate) fn log(input: &[u8]) {
    let mut options = Options::default();
    options.policies = ["lru", "steady", "belady"].map(|name| name.parse().unwrap()).into();
    options.capacities = ["30%", "100%"].map(|size| size.parse().unwrap()).into();
    let Ok(summary) = analyze(&[file(input).path().to_owned()], &options, drop) else { return };
    for row in &summary.results {
        assert!(row.requests == summary.traffic.requests && row.hits <= summary.unlimited.hits);
        assert!(row.origin_byte_percent.is_finite());
    }
    assert_eq!(summary.curve("lru").last().unwrap().origin_bytes, summary.unlimited.origin_bytes);
    assert!(summary.describe_input().iter().chain(&summary.describe_results()).all(|sentence| sentence.ends_with('.')));
}

fn file(content: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(content).unwrap();
    file
}
