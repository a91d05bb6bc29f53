//! Moving a body from upstream into a spool, and into the store if it comes whole.
//!
//! The store gets it before readers get its end, so a client that asks again at once finds a hit.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::CONTENT_LENGTH;
use riffle_placement::Path;
use riffle_placement::planning::NodeId;

use super::lock::CacheLock;
use super::spool::Writer;
use super::state::Pipeline;
use crate::context::Context;
use crate::filters::Filled;
use crate::model::{Head, Key, Pieces};
use crate::rules::unfinished;
use crate::store::{Buffer, Held, PurgeGeneration, Reservation, Store};

pub(super) struct Pump {
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) context: Arc<Context>,
    pub(super) head: Arc<Head>,
    pub(super) lock: CacheLock,
    pub(super) body: Pieces,
    pub(super) spool: Writer,
    pub(super) path: Path,
    pub(super) began: Instant,
    pub(super) peer: Option<NodeId>,
}

/// Where a body of known size goes.
pub(super) struct Destination {
    pub(super) size: u64,
    pub(super) buffer: Buffer,
    /// `None` if the policy does not want it, and it is held only for those who read it now.
    pub(super) room: Option<Reservation>,
}

impl Pump {
    pub(super) async fn run(mut self, destination: Option<Destination>) {
        let result = match destination {
            Some(destination) => self.sized(destination).await,
            None => self.open_ended().await,
        };
        self.lock.close();
        match result {
            Ok(Ending::Complete(last)) => {
                last.into_iter().for_each(|piece| self.spool.push(piece));
                self.spool.finish();
            }
            Ok(Ending::Abandoned) => {}
            Err(error) => {
                self.pipeline.metrics.upstream_failures.inc();
                tracing::debug!("the body of {:?} failed: {}", self.context.key.path(), riffle_net::root_cause(&error));
            }
        }
    }

    async fn sized(&mut self, Destination { size, mut buffer, room }: Destination) -> io::Result<Ending> {
        let (mut left, mut last) = (size, None);
        while let Some(piece) = self.body.try_next().await? {
            left -= piece.len() as u64;
            let piece = buffer.append_shared(&piece)?;
            if left == 0 {
                last = Some(piece);
            } else if room.is_none() && !self.is_wanted() {
                return Ok(Ending::Abandoned);
            } else {
                self.spool.push(piece);
            }
        }
        let body = buffer.finish();
        self.announce(&[&body.read()]);
        if let Some(room) = room {
            commit(room, &self.head, body, self.lock.generation);
        }
        Ok(Ending::Complete(last))
    }

    /// The policy is asked at the end, when the size is known. A body that outgrows its limit or the free memory is
    /// no longer kept, but those who are reading it get the rest.
    async fn open_ended(&mut self) -> io::Result<Ending> {
        let mut allowance = Some(self.context.settings().config.cache.max_object.0);
        while let Some(piece) = self.body.try_next().await? {
            allowance = allowance.and_then(|left| left.checked_sub(piece.len() as u64));
            if let Some(kept) =
                allowance.and_then(|_| self.pipeline.store.making_room(false, |memory| memory.copy(&piece)))
            {
                self.spool.push(kept);
                continue;
            }
            allowance = None;
            self.lock.close();
            if !self.is_wanted() {
                return Ok(Ending::Abandoned);
            }
            self.spool.push(piece);
            self.spool.trim().await;
        }
        if allowance.is_some() {
            let pieces = self.spool.pieces();
            self.announce(&Vec::from_iter(pieces.iter().map(|piece| &piece[..])));
            store_pieces(&self.pipeline.store, &self.context.key, &self.head, &pieces, self.lock.generation, self.path);
        }
        Ok(Ending::Complete(None))
    }

    fn announce(&self, body: &[&[u8]]) {
        let filled = Filled { head: &self.head, body, elapsed: self.began.elapsed(), path: self.path, peer: self.peer };
        self.pipeline.filters.on_filled(&self.context, &filled);
    }

    fn is_wanted(&self) -> bool {
        self.spool.has_readers() || self.lock.is_awaited()
    }
}

enum Ending {
    /// With the last piece, if that has been held back.
    Complete(Option<Bytes>),
    Abandoned,
}

/// Offers a complete body to the store, and tells whether it was kept.
pub(super) fn store_pieces(
    store: &Arc<Store>,
    key: &Key,
    head: &Head,
    pieces: &[Bytes],
    generation: PurgeGeneration,
    path: Path,
) -> bool {
    let size = pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
    let mut head = Head { role: head.role.clone().checked_against(&head.headers, Some(size)), ..head.clone() };
    head.headers.insert(CONTENT_LENGTH, size.into());
    let head = Arc::new(head);
    let Some(room) = store.reserve(key, &head, size, Some(path)) else { return false };
    let Some(mut buffer) = store.making_room(true, |memory| memory.allocate(size)) else { return false };
    pieces.iter().all(|piece| buffer.append(piece).is_ok()) && commit(room, &head, buffer.finish(), generation)
}

fn commit(mut room: Reservation, head: &Head, body: Held, generation: PurgeGeneration) -> bool {
    if let Some(limit) = unfinished::recheck_if_cut(head, &body.read()) {
        room.recheck_after(limit);
    }
    room.commit(body, generation)
}
