//! The task that keeps a planner's time, carries its messages, and hands its orders to the store.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use riffle_placement::planning::{Envelope, NodeId, Planner};
use tokio_util::sync::CancellationToken;

use super::{Note, Planning, exchange, prefetch};
use crate::node::Node;

/// Between beats, notes are taken in and orders given this often.
const TICK: Duration = Duration::from_millis(100);
/// The store's lock is held for this many orders at a time.
const ORDERS_AT_ONCE: usize = 256;
const ROUNDS_BETWEEN_SAVES: u64 = 10;

/// Returns at once if the policy does not plan, and otherwise at `shutdown`.
pub(crate) async fn run(node: Arc<Node>, shutdown: CancellationToken) {
    let Some(planning) = &node.planning else { return };
    let rounds = async { while step(&node, planning).await.is_some() {} };
    shutdown.run_until_cancelled(async { tokio::join!(rounds, prefetch::run(&node, planning)) }).await;
    save_model(&node, planning).await;
}

/// `None` if the planner has failed.
async fn step(node: &Arc<Node>, planning: &Planning) -> Option<()> {
    let notes = planning.notes.take_all().collect();
    let next_beat = planning.with(move |planner, _| take_notes(planner, notes)).await?;
    if planning.clock.now() >= next_beat {
        let peers =
            node.settings.load().config.peers.iter().map(|peer| (NodeId::of(&peer.name), peer.link_rate)).collect();
        planning.with(|planner, _| planner.set_peers(peers)).await?;
        converse(node, planning, planning.with(|planner, _| planner.greet()).await?).await?;
        let library = Arc::clone(node);
        converse(node, planning, planning.with(move |planner, now| planner.beat(now, &library.titles)).await?).await?;
    }
    let store = Arc::clone(&node.store);
    let (plan, progress, next_beat) = planning
        .with(move |planner, _| {
            planner.take_orders().chunks(ORDERS_AT_ONCE).for_each(|orders| store.obey(orders));
            (Arc::clone(planner.plan()), (planner.rounds(), planner.planners_above()), planner.next_beat())
        })
        .await?;
    planning.plan.store(plan);
    let (rounds, before) = (progress.0, std::mem::replace(&mut *planning.progress.lock(), progress).0);
    if rounds != before && rounds.is_multiple_of(ROUNDS_BETWEEN_SAVES) {
        save_model(node, planning).await;
    }
    planning.clock.sleep_until(next_beat.min(planning.clock.now() + TICK * planning.clock.speed())).await;
    Some(())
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

/// Routes are talked on side by side, so that a dead neighbour on one holds up no other.
async fn converse(node: &Node, planning: &Planning, envelopes: Vec<Envelope>) -> Option<()> {
    let (settings, plan) = (node.settings.load_full(), &node.initial.plan);
    let follow = async |mut envelope: Envelope| {
        let route = settings.routes.all().iter().find(|route| route.number == envelope.origin)?;
        loop {
            let answer =
                exchange::send(planning, route, envelope.peer.map(|peer| (&settings.peers, peer)), &envelope.message);
            // A peer that hangs must not hold up the rounds. One that was only busy is asked again at the next beat.
            let patience = envelope.peer.map_or(Duration::MAX, |_| plan.round / 2 / plan.speed);
            envelope.message = tokio::time::timeout(patience, answer).await.ok()??;
            envelope = planning.with(move |planner, now| planner.on_answer(envelope, now)).await??;
        }
    };
    let _: Vec<Option<()>> = futures_util::future::join_all(envelopes.into_iter().map(&follow)).await;
    Some(())
}

async fn save_model(node: &Node, planning: &Planning) {
    let Some(path) = node.initial.plan.learn.clone() else { return };
    let save = move |planner: &mut Planner, _| {
        if let Some(Err(error)) = planner.learnt().map(|model| replace(&path, &model.to_json())) {
            tracing::warn!("cannot save the model to {}: {error}", path.display());
        }
    };
    planning.with(save).await;
}

/// A crash leaves the old file or the new one.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let partial = path.with_added_extension("partial");
    std::fs::write(&partial, text)?;
    std::fs::File::open(&partial)?.sync_all()?;
    std::fs::rename(partial, path)
}
