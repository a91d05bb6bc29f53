//! A body that one fetch writes and any number of clients read, each at its own pace.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::Notify;

use crate::model::Pieces;

/// Once a body is not being kept, how long readers that have caught up wait for one that has not.
const PATIENCE: Duration = Duration::from_secs(2);
/// How much of such a body is held for readers that lag.
const WINDOW: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Spool {
    state: Mutex<State>,
    reader_moved: Notify,
}

#[derive(Default)]
struct State {
    pieces: VecDeque<Bytes>,
    /// The number of pieces before `pieces`, which have been dropped.
    dropped: usize,
    held_bytes: usize,
    /// `Some(true)` when complete, `Some(false)` when cut short.
    end: Option<bool>,
    readers: Slab<Cursor>,
}

#[derive(Default)]
struct Cursor {
    next: usize,
    waker: Option<Waker>,
}

/// The writing end. Dropping it without [`Self::finish`] tells readers that the body was cut short.
#[derive(Default)]
pub(super) struct Writer(Arc<Spool>);

struct Reader {
    spool: Arc<Spool>,
    slot: usize,
}

impl Spool {
    /// Reads from the first byte, unless that is gone or the body has failed.
    pub(super) fn join(self: &Arc<Self>) -> Option<Pieces> {
        let mut state = self.state.lock();
        let whole = state.dropped == 0 && state.end != Some(false);
        whole.then(|| Reader { spool: Arc::clone(self), slot: state.readers.insert(Cursor::default()) }.boxed())
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let wakers: Vec<_> = state.readers.iter_mut().filter_map(|(_, cursor)| cursor.waker.take()).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Writer {
    pub(super) fn spool(&self) -> Arc<Spool> {
        Arc::clone(&self.0)
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.0.state.lock().readers.is_empty()
    }

    pub(super) fn push(&self, piece: Bytes) {
        self.0.change(|state| {
            state.held_bytes += piece.len();
            state.pieces.push_back(piece);
        });
    }

    /// Everything pushed, as long as [`Self::trim`] has not been called.
    pub(super) fn pieces(&self) -> Vec<Bytes> {
        self.0.state.lock().pieces.iter().cloned().collect()
    }

    pub(super) fn finish(self) {
        self.0.change(|state| state.end = Some(true));
    }

    /// Drops what everyone has read, and waits until no more than a window is left. A reader that holds up the others
    /// for long loses its place, and its response fails.
    pub(super) async fn trim(&self) {
        let mut held_up = Duration::ZERO;
        loop {
            let someone_waits = {
                let mut state = self.0.state.lock();
                let out_of_patience = held_up >= PATIENCE;
                let placed = state.readers.iter().map(|(_, cursor)| cursor.next).filter(|next| *next >= state.dropped);
                let slowest = placed.min().unwrap_or(usize::MAX);
                while (state.dropped < slowest || out_of_patience && state.held_bytes > WINDOW)
                    && let Some(piece) = state.pieces.pop_front()
                {
                    state.dropped += 1;
                    state.held_bytes -= piece.len();
                }
                if state.held_bytes <= WINDOW {
                    return;
                }
                state.readers.iter().any(|(_, cursor)| cursor.next == state.dropped + state.pieces.len())
            };
            let since = tokio::time::Instant::now();
            let _ = tokio::time::timeout(PATIENCE, self.0.reader_moved.notified()).await;
            held_up += if someone_waits { since.elapsed() } else { Duration::ZERO };
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.change(|state| state.end = state.end.or(Some(false)));
    }
}

impl Stream for Reader {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let state = &mut *self.spool.state.lock();
        let cursor = &mut state.readers[self.slot];
        let Some(position) = cursor.next.checked_sub(state.dropped) else {
            return Poll::Ready(Some(Err(io::Error::other("the client fell too far behind"))));
        };
        match (state.pieces.get(position), state.end) {
            (Some(piece), _) => {
                cursor.next += 1;
                self.spool.reader_moved.notify_one();
                Poll::Ready(Some(Ok(piece.clone())))
            }
            (None, Some(true)) => Poll::Ready(None),
            (None, Some(false)) => Poll::Ready(Some(Err(io::Error::other("the upstream's body was cut short")))),
            (None, None) => {
                cursor.waker = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.spool.state.lock().readers.remove(self.slot);
        self.spool.reader_moved.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stalled_reader_of_an_unkept_body_is_left_behind() {
        let writer = Writer::default();
        let spool = writer.spool();
        let (quick, mut stalled) = (spool.join().unwrap(), spool.join().unwrap());
        let quick = tokio::spawn(quick.try_fold(0, async |total, piece| Ok(total + piece.len())));
        for _ in 0..20 {
            writer.push(vec![0; WINDOW / 4].into());
            writer.trim().await;
            assert!(spool.state.lock().held_bytes <= WINDOW);
        }
        assert!(spool.join().is_none());
        writer.finish();
        assert_eq!(quick.await.unwrap().unwrap(), 5 * WINDOW);
        assert!(stalled.try_next().await.is_err());
    }
}
