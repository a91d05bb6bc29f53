//! The runtime, the log and signals.

use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::exit::{Failure, Outcome};

/// Logs to standard error, at the level that `RIFFLE_LOG` names.
pub(crate) fn start_logging() {
    let level = std::env::var("RIFFLE_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(tracing::Level::INFO);
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Runs `work` on so many threads, or on one for each core, with as many open files as are allowed.
pub(crate) fn run<T>(threads: Option<usize>, work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    riffle_net::server::raise_file_limit();
    let threads = threads.unwrap_or_else(cores);
    let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = builder.worker_threads(threads).enable_all().build().map_err(Failure::failed)?;
    let outcome = runtime.block_on(async {
        // Unhandled, a write past `ulimit -f` would end the process instead of failing like any other.
        let _ignored = listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        work.await
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A token that SIGINT or SIGTERM cancels. A second signal ends the process at once.
pub(crate) fn stop_on_signal() -> Outcome<CancellationToken> {
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if token.is_cancelled() {
                std::process::exit(1);
            }
            token.cancel();
        }
    });
    Ok(stop)
}

pub(crate) fn listen(kind: SignalKind) -> Outcome<Signal> {
    signal(kind).map_err(Failure::failed)
}
