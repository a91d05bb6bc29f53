//! The ladder of the worked examples: 300 to 4300 kbit/s, in 2 s segments of exactly their bitrate.

use std::sync::LazyLock;
use std::time::Duration;

use super::settings::Settings;
use super::{AbrContext, Download};
use crate::programme::SizeTable;

static TABLE: LazyLock<SizeTable> = LazyLock::new(|| {
    let rows = "2,75000,187500,300000,462500,712500,1075000\n".repeat(100);
    SizeTable::parse(&format!("duration_s,300k,750k,1200k,1850k,2850k,4300k\n{rows}")).unwrap()
});

pub(super) fn context(buffer_seconds: f64, current: usize) -> AbrContext<'static> {
    AbrContext {
        now: Duration::from_secs(1000),
        buffer: Duration::from_secs_f64(buffer_seconds),
        stalled: false,
        current: Some(current),
        fetched: 50,
        remaining: Some(50),
        headroom: None,
        media: &*TABLE,
        index: 50,
        forecast: None,
    }
}

/// A whole download at `kbps` that took `seconds`.
pub(super) fn download(level: usize, kbps: f64, seconds: f64) -> Download {
    let bytes = (kbps * seconds * 125.0) as u64;
    Download { level, bytes, size: bytes, latency: Duration::ZERO, elapsed: Duration::from_secs_f64(seconds) }
}

pub(super) fn with<T>(settings: &[(&str, &str)], new: impl Fn(&mut Settings<'_>) -> Result<T, String>) -> T {
    let given: Vec<_> = settings.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
    new(&mut Settings::new(&given)).unwrap()
}
