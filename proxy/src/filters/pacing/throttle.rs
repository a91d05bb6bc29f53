//! Holding a body to a rate.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use riffle_dash::Bitrate;
use riffle_net::clock::Clock;

use crate::model::Pieces;

/// The time between two writes. Each costs a timer and a system call. Players watch a download at about this interval.
const TURN: Duration = Duration::from_millis(50);
const MIN_TURN_BYTES: u64 = 1024;

struct Throttle {
    pieces: Pieces,
    rest: Bytes,
    sent: usize,
    first_byte: Option<Duration>,
}

/// Players time a download from its first byte, so that goes at once and the pace counts from there. What arrives late
/// may catch up, so a slow miss is not slowed again.
pub(super) fn paced(pieces: Pieces, pace: Bitrate, clock: Clock) -> Pieces {
    let turn_bytes = pace.bytes_in(TURN).0.max(MIN_TURN_BYTES) as usize;
    let next = move |mut throttle: Throttle| async move {
        while throttle.rest.is_empty() {
            let Some(piece) = throttle.pieces.try_next().await? else { return Ok(None) };
            throttle.rest = piece;
        }
        let turn = throttle.rest.split_to(if throttle.sent == 0 { 1 } else { throttle.rest.len().min(turn_bytes) });
        throttle.sent += turn.len();
        let due = Duration::from_secs_f64(8.0 * (throttle.sent - 1) as f64 / pace.0.max(1) as f64);
        clock.sleep_until(*throttle.first_byte.get_or_insert_with(|| clock.now()) + due).await;
        Ok(Some((turn, throttle)))
    };
    stream::try_unfold(Throttle { pieces, rest: Bytes::new(), sent: 0, first_byte: None }, next).boxed()
}
