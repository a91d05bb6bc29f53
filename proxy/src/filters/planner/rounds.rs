//! The task that keeps a planner's time, carries its messages, and hands its orders to the store.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use riffle_placement::planning::{Envelope, NodeId, Planner};
use tokio_util::sync::CancellationToken;

use super::state::{Note, Planning};
use super::{exchange, prefetch};
use crate::config;
use crate::filters::subrequests::Subrequests;
use crate::settings::Current;
use crate::store::Store;
use crate::titles::Titles;

/// Between beats, notes are taken in and orders given this often.
const TICK: Duration = Duration::from_millis(100);
/// The store's lock is held for this many orders at a time.
const ORDERS_AT_ONCE: usize = 256;
const ROUNDS_BETWEEN_SAVES: u64 = 10;

pub(crate) struct Rounds {
    pub(crate) planning: Arc<Planning>,
    /// As it was at start-up.
    pub(crate) config: config::Plan,
    pub(crate) settings: Current,
    pub(crate) store: Arc<Store>,
    pub(crate) titles: Arc<Titles>,
    pub(crate) subrequests: Arc<Subrequests>,
}

impl Rounds {
    /// Returns at `shutdown`.
    pub(crate) async fn run(self, shutdown: CancellationToken) {
        let rounds = async { while self.step().await.is_some() {} };
        let prefetch = prefetch::run(&self.planning, &self.config, &self.subrequests);
        shutdown.run_until_cancelled(async { tokio::join!(rounds, prefetch) }).await;
        self.save_model().await;
    }

    /// `None` if the planner has failed.
    async fn step(&self) -> Option<()> {
        let planning = &self.planning;
        let notes = planning.notes.take_all().collect();
        let next_beat = planning.with(move |planner, _| take_notes(planner, notes)).await?;
        if planning.clock.now() >= next_beat {
            let peers =
                self.settings.load().config.peers.iter().map(|peer| (NodeId::of(&peer.name), peer.link_rate)).collect();
            planning.with(|planner, _| planner.set_peers(peers)).await?;
            self.converse(planning.with(|planner, _| planner.greet()).await?).await?;
            let titles = Arc::clone(&self.titles);
            self.converse(planning.with(move |planner, now| planner.beat(now, &*titles)).await?).await?;
        }
        let store = Arc::clone(&self.store);
        let (plan, progress, next_beat) = planning
            .with(move |planner, _| {
                planner.take_orders().chunks(ORDERS_AT_ONCE).for_each(|orders| store.obey(orders));
                (Arc::clone(planner.plan()), (planner.rounds(), planner.planners_above()), planner.next_beat())
            })
            .await?;
        planning.plan.store(plan);
        let (rounds, before) = (progress.0, std::mem::replace(&mut *planning.progress.lock(), progress).0);
        if rounds != before && rounds.is_multiple_of(ROUNDS_BETWEEN_SAVES) {
            self.save_model().await;
        }
        planning.clock.sleep_until(next_beat.min(planning.clock.now() + TICK * planning.clock.speed())).await;
        Some(())
    }

    /// Routes are talked on side by side, so that a dead neighbour on one holds up no other.
    async fn converse(&self, envelopes: Vec<Envelope>) -> Option<()> {
        let (settings, planning) = (self.settings.load_full(), &self.planning);
        let follow = async |mut envelope: Envelope| {
            let route = settings.routes.all().iter().find(|route| route.number == envelope.origin)?;
            loop {
                let peer = match envelope.peer {
                    Some(id) => Some(&settings.peer(id)?.url),
                    None => None,
                };
                let answer = exchange::send(planning, route, peer, &envelope.message);
                // A peer that hangs must not hold up the rounds. One that was only busy is asked again at the next beat.
                let patience = envelope.peer.map_or(Duration::MAX, |_| self.config.round / 2 / self.config.speed);
                envelope.message = tokio::time::timeout(patience, answer).await.ok()??;
                envelope = planning.with(move |planner, now| planner.on_answer(envelope, now)).await??;
            }
        };
        let _: Vec<Option<()>> = futures_util::future::join_all(envelopes.into_iter().map(&follow)).await;
        Some(())
    }

    async fn save_model(&self) {
        let Some(path) = self.config.learn.clone() else { return };
        let save = move |planner: &mut Planner, _| {
            if let Some(Err(error)) = planner.learnt().map(|model| replace(&path, &model.to_json())) {
                tracing::warn!("cannot save the model to {}: {error}", path.display());
            }
        };
        self.planning.with(save).await;
    }
}

/// Tells when the next beat is.
fn take_notes(planner: &mut Planner, notes: Vec<Note>) -> Duration {
    for note in notes {
        match note {
            Note::Request(request) => planner.on_request(&request),
            Note::Fill(fill) => planner.on_fill(&fill),
        }
    }
    planner.next_beat()
}

/// A crash leaves the old file or the new one.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let partial = path.with_added_extension("partial");
    std::fs::write(&partial, text)?;
    std::fs::File::open(&partial)?.sync_all()?;
    std::fs::rename(partial, path)
}
