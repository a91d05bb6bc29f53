//! Room that is taken before a body arrives, so that fills under way count against the capacity too.

use std::sync::Arc;
use std::time::Duration;

use riffle_placement::{ObjectId, Path};

use super::entry::{Body, Entry};
use super::held::Held;
use super::interface::Store;
use super::purge::PurgeGeneration;
use crate::model::{Head, Key};

/// Room for one response. Dropping it gives the room back.
pub(crate) struct Reservation {
    store: Arc<Store>,
    key: Key,
    head: Arc<Head>,
    id: ObjectId,
    ticket: Option<u64>,
}

impl Store {
    /// Offers a response with a body of `size` to the policy. An entry that it replaces is gone either way.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        key: &Key,
        head: &Arc<Head>,
        size: u64,
        path: Option<Path>,
    ) -> Option<Reservation> {
        let id = self.id_of(key, head);
        let charge = self.charge(key, head, size);
        let ticket = self.edit(|index| {
            index.remove_superseded(key, head);
            index.admit(id, charge, &head.role, path)
        })?;
        Some(Reservation {
            store: Arc::clone(self),
            key: key.clone(),
            head: Arc::clone(head),
            id,
            ticket: Some(ticket),
        })
    }
}

impl Reservation {
    /// Shortens the life of the response, once its body has shown that it is unfinished.
    pub(crate) fn recheck_after(&mut self, limit: Duration) {
        Arc::make_mut(&mut self.head).recheck_after(Some(limit));
    }

    /// Stores the complete body, unless it was evicted or purged after `generation`. Tells whether it did.
    pub(crate) fn commit(self, body: Held, generation: PurgeGeneration) -> bool {
        let disk = self.store.disk.clone();
        self.fill(generation, |key, head| match disk {
            Some(disk) => Body::Disk(disk.write(key, head, body)),
            None => Body::Memory(body),
        })
    }

    pub(super) fn fill(mut self, generation: PurgeGeneration, body: impl FnOnce(&Key, &Arc<Head>) -> Body) -> bool {
        let Self { store, key, head, id, ticket } = &mut self;
        store.edit(|index| {
            let valid = ticket.is_some_and(|ticket| index.honours(*id, ticket)) && !store.purged_since(generation, key);
            if valid {
                *ticket = None;
                let (admitted_weight, body) = (head.weight(), body(key, head));
                index.fill(Arc::new(Entry {
                    key: key.clone(),
                    head: Arc::clone(head),
                    id: *id,
                    admitted_weight,
                    body,
                    current_in: Default::default(),
                }));
            }
            valid
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.store.edit(|index| index.honours(self.id, ticket).then(|| index.remove(self.id)));
        }
    }
}
