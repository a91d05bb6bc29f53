//! Moving a body from upstream into a spool, and into the store if it comes whole.
//!
//! The store gets it before readers get its end, so a client that asks again at once finds a hit.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::CONTENT_LENGTH;
use riffle_dash::{ByteSize, Part};
use riffle_placement::Path;
use riffle_placement::planning::{Fill, NodeId};

use super::Ask;
use super::fills::Lead;
use super::spool::Writer;
use crate::rules::{Head, Role, unfinished};
use crate::store::{Buffer, Held, Mark, Reservation};
use crate::upstream::Pieces;

pub(super) struct Pump {
    pub(super) ask: Arc<Ask>,
    pub(super) head: Arc<Head>,
    pub(super) lead: Lead,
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
        self.lead.close();
        match result {
            Ok(Ending::Complete(last)) => {
                last.into_iter().for_each(|piece| self.spool.push(piece));
                self.spool.finish();
            }
            Ok(Ending::Abandoned) => {}
            Err(error) => {
                self.ask.node.metrics.upstream_failures.inc();
                tracing::debug!("the body of {:?} failed: {}", self.ask.key.path(), riffle_net::root_cause(&error));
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
        if self.is_index() {
            self.ask.node.titles.learn_index(self.ask.target(), body.read());
        }
        room.map(|room| commit(room, &self.head, body, self.lead.mark));
        self.time(ByteSize(size));
        Ok(Ending::Complete(last))
    }

    /// The policy is asked at the end, when the size is known. A body that outgrows its limit or the free memory is
    /// no longer kept, but those who are reading it get the rest.
    async fn open_ended(&mut self) -> io::Result<Ending> {
        let mut allowance = Some(self.ask.settings.config.cache.max_object.0);
        while let Some(piece) = self.body.try_next().await? {
            allowance = allowance.and_then(|left| left.checked_sub(piece.len() as u64));
            if let Some(kept) =
                allowance.and_then(|_| self.ask.node.store.making_room(false, |memory| memory.copy(&piece)))
            {
                self.spool.push(kept);
                continue;
            }
            allowance = None;
            self.lead.close();
            if !self.is_wanted() {
                return Ok(Ending::Abandoned);
            }
            self.spool.push(piece);
            self.spool.trim().await;
        }
        if allowance.is_some() {
            let pieces = self.spool.pieces();
            if self.is_index() {
                self.ask.node.titles.learn_index(self.ask.target(), &pieces.concat());
            }
            store_pieces(&self.ask, &self.head, &pieces, self.lead.mark, self.path);
            self.time(ByteSize(pieces.iter().map(|piece| piece.len() as u64).sum()));
        }
        Ok(Ending::Complete(None))
    }

    /// Tells `steady` and the planner how long a body has taken.
    fn time(&self, size: ByteSize) {
        let (node, elapsed, Path { origin, above, .. }) = (&self.ask.node, self.began.elapsed(), self.path);
        let Some(segment) = self.head.role.identity().filter(|it| it.is_media() && self.head.status.is_success())
        else {
            return;
        };
        if let Some(guidance) = &node.guidance {
            guidance.on_fetched(&self.ask, &self.head.role, size, elapsed, above.caches);
        }
        // A chunked live segment comes at the encoder's pace, which says nothing of the link.
        let is_paced_by_encoder = self.head.role.is_live_segment() && !self.head.headers.contains_key(CONTENT_LENGTH);
        if let Some(planning) = node.planning.as_ref().filter(|_| !is_paced_by_encoder) {
            let (bitrate, peer) = (segment.bitrate, self.peer);
            planning.note_fill(Fill { origin, bitrate, size, caches_above: above.caches, peer, elapsed });
        }
    }

    fn is_index(&self) -> bool {
        matches!(&self.head.role, Role::Segment { identity, .. } if identity.part == Part::Index)
    }

    fn is_wanted(&self) -> bool {
        self.spool.has_readers() || self.lead.is_awaited()
    }
}

enum Ending {
    /// With the last piece, if that has been held back.
    Complete(Option<Bytes>),
    Abandoned,
}

/// Offers a complete body to the store, and tells whether it was kept.
pub(super) fn store_pieces(ask: &Ask, head: &Head, pieces: &[Bytes], mark: Mark, path: Path) -> bool {
    let (store, size) = (&ask.node.store, pieces.iter().map(|piece| piece.len() as u64).sum::<u64>());
    let mut head = Head { role: head.role.clone().checked_against(&head.headers, Some(size)), ..head.clone() };
    head.headers.insert(CONTENT_LENGTH, size.into());
    let head = Arc::new(head);
    let Some(room) = store.reserve(&ask.key, &head, size, Some(path)) else { return false };
    let Some(mut buffer) = store.making_room(true, |memory| memory.allocate(size)) else { return false };
    pieces.iter().all(|piece| buffer.append(piece).is_ok()) && commit(room, &head, buffer.finish(), mark)
}

fn commit(mut room: Reservation, head: &Head, body: Held, mark: Mark) -> bool {
    if let Some(limit) = unfinished::recheck_if_cut(head, body.read()) {
        room.recheck_after(limit);
    }
    room.commit(body, mark)
}
