//! Cache locks: of the requests that miss one object together, one fetches it and the others wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use riffle_dash::ByteRange;
use tokio::sync::watch;

use super::spool::Spool;
use crate::context::Context;
use crate::model::{Content, Failure, Head, Key};
use crate::store::{Entry, PurgeGeneration, Store};

type Name = (Key, Option<ByteRange>);
type Table = Mutex<HashMap<Name, Listed>>;

#[derive(Default)]
pub(super) struct Locks(Arc<Table>);

struct Listed {
    outcome: watch::Sender<Option<Shared>>,
    generation: PurgeGeneration,
}

pub(super) enum Acquired {
    Holder(CacheLock),
    Waiter(Waiter),
    /// A fill finished since the caller looked in the store.
    Overtaken,
}

/// Its holder fetches. Others can wait for that until it is closed or dropped.
pub(super) struct CacheLock {
    listing: Option<(Arc<Table>, Name)>,
    outcome: watch::Sender<Option<Shared>>,
    pub(super) generation: PurgeGeneration,
}

/// A place among those who wait for another request's fetch.
pub(super) struct Waiter(watch::Receiver<Option<Shared>>);

/// What a fetch has for those who waited.
#[derive(Clone)]
pub(super) enum Shared {
    /// One that is not fresh comes with the time at which its fetch began, and suits only those who asked before that.
    Response(Arc<Head>, Source, Option<Instant>),
    /// An error without its body, for those whose requests are alike by this hash.
    Refusal(Arc<Head>, u64),
    Failed(Failure),
    Nothing,
}

#[derive(Clone)]
pub(super) enum Source {
    Whole(Bytes),
    Spool(Arc<Spool>),
}

impl Locks {
    /// `seen` is what the caller found in the store.
    pub(super) fn acquire(
        &self,
        store: &Store,
        context: &Context,
        slice: Option<ByteRange>,
        seen: Option<&Arc<Entry>>,
    ) -> Acquired {
        let name = (context.key.clone(), slice);
        let mut table = self.0.lock();
        if let Some(listed) = table.get(&name).filter(|listed| !store.purged_since(listed.generation, &context.key)) {
            return Acquired::Waiter(Waiter(listed.outcome.subscribe()));
        }
        if store.find(&context.key, slice, context).is_some_and(|now| !seen.is_some_and(|seen| Arc::ptr_eq(seen, &now)))
        {
            return Acquired::Overtaken;
        }
        let (outcome, generation) = (watch::Sender::new(None), store.purge_generation());
        table.insert(name.clone(), Listed { outcome: outcome.clone(), generation });
        Acquired::Holder(CacheLock { listing: Some((Arc::clone(&self.0), name)), outcome, generation })
    }
}

impl Acquired {
    /// For a fetch that nobody can join.
    pub(super) fn alone(store: &Store) -> Self {
        Self::Holder(CacheLock {
            listing: None,
            outcome: watch::Sender::new(None),
            generation: store.purge_generation(),
        })
    }
}

impl CacheLock {
    pub(super) fn share(&self, outcome: Shared) {
        self.outcome.send_replace(Some(outcome));
    }

    /// Whether anyone has yet to pick up what was shared.
    pub(super) fn is_awaited(&self) -> bool {
        self.outcome.receiver_count() > 0
    }

    /// Lets later requests start a fetch of their own.
    pub(super) fn close(&mut self) {
        let Some((table, name)) = self.listing.take() else { return };
        let mut table = table.lock();
        if table.get(&name).is_some_and(|listed| listed.outcome.same_channel(&self.outcome)) {
            table.remove(&name);
        }
    }
}

impl Drop for CacheLock {
    fn drop(&mut self) {
        self.close();
    }
}

impl Waiter {
    pub(super) async fn outcome(mut self) -> Shared {
        self.0.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone()).unwrap_or(Shared::Nothing)
    }
}

impl Source {
    /// The body from its start, unless that is no longer to be had.
    pub(super) fn join(&self) -> Option<Content> {
        match self {
            Self::Whole(bytes) => Some(Content::Whole(bytes.clone())),
            Self::Spool(spool) => spool.join().map(Content::Arriving),
        }
    }
}
