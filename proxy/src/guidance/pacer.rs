//! Holding a body to a rate.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use riffle_dash::Bitrate;
use riffle_net::clock::Clock;

use crate::upstream::Pieces;

/// Each costs a timer and a write. Players watch a download at about this interval.
const TURN: Duration = Duration::from_millis(50);
const MIN_TURN_BYTES: u64 = 1024;

/// The time counts from `start`, when the request came, so a body that was slow to arrive is not slowed again.
pub(super) fn paced(pieces: Pieces, pace: Bitrate, start: Duration, clock: Clock) -> Pieces {
    let most = pace.bytes_in(TURN).0.max(MIN_TURN_BYTES) as usize;
    let next = move |(mut pieces, mut rest, sent): (Pieces, Bytes, usize)| async move {
        while rest.is_empty() {
            let Some(piece) = pieces.try_next().await? else { return Ok(None) };
            rest = piece;
        }
        let turn = rest.split_to(rest.len().min(most));
        let sent = sent + turn.len();
        clock.sleep_until(start + Duration::from_secs_f64(8.0 * sent as f64 / pace.0.max(1) as f64)).await;
        Ok(Some((turn, (pieces, rest, sent))))
    };
    stream::try_unfold((pieces, Bytes::new(), 0), next).boxed()
}
