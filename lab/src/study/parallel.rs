//! Work on several threads whose results come back in order, so that the output does not depend on the machine.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::sync_channel;

/// Gives `take` the result of `work` for each job, until it returns an error.
pub(super) fn in_order<J: Sync, R: Send, E>(
    jobs: &[J],
    threads: usize,
    work: impl Fn(&J) -> R + Sync,
    mut take: impl FnMut(R) -> Result<(), E>,
) -> Result<(), E> {
    let next_job = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        let (sender, results) = sync_channel(threads);
        for _ in 0..threads.min(jobs.len()) {
            let (sender, next_job, work) = (sender.clone(), &next_job, &work);
            scope.spawn(move || {
                let numbers = std::iter::repeat_with(|| next_job.fetch_add(1, Ordering::Relaxed));
                numbers
                    .map_while(|number| Some((number, work(jobs.get(number)?))))
                    .try_for_each(|result| sender.send(result).ok())
            });
        }
        drop(sender);
        let (mut early, mut due) = (BTreeMap::new(), 0);
        for (number, result) in results {
            early.insert(number, result);
            while let Some(result) = early.remove(&due) {
                take(result)?;
                due += 1;
            }
        }
        Ok(())
    })
}
