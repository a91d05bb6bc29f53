//! Whether the machine kept up. Players share the runtime with this task, so its lateness is theirs.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::results::Machine;

const INTERVAL: Duration = Duration::from_millis(20);
/// Lag is counted in milliseconds up to this.
const MAX_LAG_MS: usize = 10_000;

/// Measures this process's timer lag and CPU use until `stop`.
pub async fn measure_machine(stop: CancellationToken) -> Machine {
    let (start, cpu_at_start) = (Instant::now(), cpu_seconds());
    let mut counts = vec![0u64; MAX_LAG_MS + 1];
    let mut due = start + INTERVAL;
    while stop.run_until_cancelled(tokio::time::sleep_until(due)).await.is_some() {
        // Ticks that a long delay swallowed count too, or one stall would look like one sample.
        counts[(due.elapsed().as_millis() as usize).min(MAX_LAG_MS)] += 1;
        due += INTERVAL;
    }
    let mut allowed_above = counts.iter().sum::<u64>() / 100;
    let p99 =
        counts.iter().rposition(|count| allowed_above.checked_sub(*count).map(|left| allowed_above = left).is_none());
    let cores = (cpu_seconds() - cpu_at_start) / start.elapsed().as_secs_f64().max(1.0);
    Machine {
        lag_p99_ms: p99.unwrap_or(0) as u64,
        cores_used: (cores * 1e3).round() / 1e3,
        threads: tokio::runtime::Handle::current().metrics().num_workers(),
    }
}

fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
