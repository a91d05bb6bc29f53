//! Threads that each serve their own connections, with a poller and timers that no other thread waits for.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// They end when this is dropped.
pub(crate) struct Workers {
    workers: Vec<Worker>,
    _running: DropGuard,
}

struct Worker {
    runtime: Handle,
    /// Each of its connections holds a clone.
    load: Arc<()>,
}

impl Workers {
    /// The calling runtime is one of the `count`.
    pub(crate) fn start(count: usize) -> io::Result<Self> {
        let stop = CancellationToken::new();
        let running = stop.clone().drop_guard();
        let start = |number| {
            let (runtime, stop) = (Builder::new_current_thread().enable_all().build()?, stop.clone());
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name(format!("riffle-{number}")).spawn(move || {
                runtime.block_on(stop.cancelled());
                runtime.shutdown_background();
            })?;
            Ok(handle)
        };
        let runtimes = (1..count).map(start).chain([Ok(Handle::current())]);
        let workers = runtimes.map(|runtime| runtime.map(|runtime| Worker { runtime, load: Arc::default() }));
        Ok(Self { workers: workers.collect::<io::Result<_>>()?, _running: running })
    }

    /// The runtime with the fewest connections, and a share in its load for one more.
    pub(super) fn least_busy(&self) -> (&Handle, Arc<()>) {
        let worker = self.workers.iter().min_by_key(|worker| Arc::strong_count(&worker.load)).expect("there is one");
        (&worker.runtime, Arc::clone(&worker.load))
    }
}
