//! Many players on real sockets, each with connections and a link of its own.

mod audience;
mod lag;
mod shard;
mod workload;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::{Duration, Instant};

use riffle_net::clock::Clock;
use riffle_net::file::FileError;
use riffle_net::link::Link;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::audience::{Audience, PlayerSession};
pub use self::lag::measure_machine;
pub use self::shard::Shard;

pub use self::workload::{Arrivals, Workload};
use crate::event::{Ending, Record};
use crate::{HttpSettings, Viewer};

use crate::results::{Recorder, Tallied};

/// When this many events wait to be written, players wait too, which shows as scheduling lag.
const QUEUE: usize = 16_384;
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// A player whose viewing failed waits this long before its next one.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Runs this process's part of a workload until everyone is done, its duration is over, or `stop`.
///
/// Events go to `recorder`, which is returned. `on_progress` is called a few times a second, from another thread.
pub async fn run(
    workload: Workload,
    http: HttpSettings,
    clock: Clock,
    recorder: Recorder,
    stop: &CancellationToken,
    on_progress: impl FnMut(Tallied) + Send + 'static,
) -> Result<Recorder, FileError> {
    let workload = Arc::new(workload);
    let stop = stop.child_token();
    let players = TaskTracker::new();
    let (sink, records) = sync_channel(QUEUE);
    // If the results cannot be written there is no point in going on.
    let stop_when_done = stop.clone().drop_guard();
    let writer = tokio::task::spawn_blocking(move || (write(recorder, &records, on_progress), stop_when_done).0);
    let lag = tokio::spawn(measure_machine(stop.clone()));
    let audience = Audience::new(http, workload.own_players(), clock, move |record| drop(sink.send(record)));

    let everyone = async {
        for (count, player) in workload.players().enumerate() {
            clock.sleep_until(player.arrival).await;
            let session =
                audience.seat(player.number, player.trace.map(|(trace, offset)| Link::new(trace, offset, clock)));
            players.spawn(play(session, Arc::clone(&workload), player.rule_point, clock, stop.child_token()));
            if count % 64 == 63 {
                tokio::task::yield_now().await;
            }
        }
        players.close();
        players.wait().await;
    };
    tokio::select! {
        () = everyone => {}
        () = clock.sleep_until(workload.duration.unwrap_or(Duration::MAX)) => {}
        () = stop.cancelled() => {}
    }
    audience.close();
    stop.cancel();
    players.close();
    players.wait().await;

    let mut recorder = writer.await.expect("the writer does not panic")?;
    recorder.end_open_viewings()?;
    recorder.runs_mut()[0].machine = Some(lag.await.expect("the monitor does not panic"));
    Ok(recorder)
}

async fn play(
    mut session: PlayerSession,
    workload: Arc<Workload>,
    rule_point: f64,
    clock: Clock,
    stop: CancellationToken,
) {
    while session.id().viewing < workload.viewings && !stop.is_cancelled() {
        let (url, rng) = workload.viewing(session.id());
        let rule = workload.rules.at(rule_point);
        let viewer = Viewer {
            url,
            rule,
            habits: workload.habits,
            live_delay: workload.live_delay,
            rng,
            assist: workload.assist.as_ref(),
            until: None,
        };
        let failed = matches!(session.watch(viewer, &stop).await, Ending::Failed { .. });
        if failed && session.id().viewing < workload.viewings {
            stop.run_until_cancelled(clock.sleep_until(clock.now() + PAUSE_AFTER_FAILURE)).await;
        }
    }
}

fn write(
    mut recorder: Recorder,
    records: &Receiver<Record>,
    mut on_progress: impl FnMut(Tallied),
) -> Result<Recorder, FileError> {
    let mut reported = Instant::now();
    loop {
        match records.recv_timeout(REPORT_INTERVAL) {
            Ok(record) => {
                std::iter::once(record)
                    .chain(records.try_iter().take(QUEUE))
                    .try_for_each(|record| recorder.record(&record))?;
                // Waking for each event would cost the players more than the writing does.
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(recorder),
        }
        if reported.elapsed() >= REPORT_INTERVAL {
            reported = Instant::now();
            recorder.checkpoint()?;
            on_progress(recorder.tallied());
        }
    }
}

/// The former name of [`PlayerSession`].
#[deprecated(note = "renamed to `PlayerSession`")]
pub type Seat = PlayerSession;
