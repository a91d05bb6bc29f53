//! The fetches under way, so that concurrent misses share one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use riffle_dash::ByteRange;
use tokio::sync::watch;

use super::spool::Spool;
use super::{Ask, Content, Key};
use crate::rules::Head;
use crate::store::{Entry, Mark};
use crate::upstream::Failure;

type Name = (Key, Option<ByteRange>);
type Table = Mutex<HashMap<Name, Listed>>;

#[derive(Default)]
pub(crate) struct Fills(Arc<Table>);

struct Listed {
    outcome: watch::Sender<Option<Shared>>,
    mark: Mark,
}

pub(super) enum Entered {
    Leader(Lead),
    Follower(Fill),
    /// A fill finished since the caller looked in the store.
    Overtaken,
}

/// The duty to fetch. Others can join until it is dropped.
pub(super) struct Lead {
    listing: Option<(Arc<Table>, Name)>,
    outcome: watch::Sender<Option<Shared>>,
    pub(super) mark: Mark,
}

/// Somebody else's fetch.
pub(super) struct Fill(watch::Receiver<Option<Shared>>);

/// What a fetch has for those who waited.
#[derive(Clone)]
pub(super) enum Shared {
    /// One that is not fresh comes with the time at which its fetch began, and suits only those who asked before that.
    Response(Arc<Head>, Source, Option<Instant>),
    /// An error without its body, for those whose requests are [alike](super::refusals::likeness).
    Refusal(Arc<Head>, u64),
    Failed(Failure),
    Nothing,
}

#[derive(Clone)]
pub(super) enum Source {
    Whole(Bytes),
    Spool(Arc<Spool>),
}

impl Fills {
    /// `seen` is what the caller found in the store.
    pub(super) fn enter(&self, ask: &Ask, slice: Option<ByteRange>, seen: Option<&Arc<Entry>>) -> Entered {
        let (store, name) = (&ask.node.store, (ask.key.clone(), slice));
        let mut table = self.0.lock();
        if let Some(listed) = table.get(&name).filter(|listed| !store.purged_since(listed.mark, &ask.key)) {
            return Entered::Follower(Fill(listed.outcome.subscribe()));
        }
        if store.find(&ask.key, slice, ask).is_some_and(|now| !seen.is_some_and(|seen| Arc::ptr_eq(seen, &now))) {
            return Entered::Overtaken;
        }
        let (outcome, mark) = (watch::Sender::new(None), store.mark());
        table.insert(name.clone(), Listed { outcome: outcome.clone(), mark });
        Entered::Leader(Lead { listing: Some((Arc::clone(&self.0), name)), outcome, mark })
    }

    /// A fetch that nobody can join.
    pub(super) fn alone(&self, ask: &Ask) -> Entered {
        Entered::Leader(Lead { listing: None, outcome: watch::Sender::new(None), mark: ask.node.store.mark() })
    }
}

impl Lead {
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

impl Drop for Lead {
    fn drop(&mut self) {
        self.close();
    }
}

impl Fill {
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
