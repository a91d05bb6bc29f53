//! One viewing over a bandwidth trace, in virtual time, with the network model of Sabre.
//!
//! A request spends one latency and then has the trace's whole bandwidth. Downloads that overlap take turns.

use std::collections::VecDeque;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use riffle_net::trace::Trace;

use crate::abr::Rule;
use crate::event::Event;
use crate::playback::{Action, Delivery, Playback, Progress, Request, ViewerBehaviour};
use crate::programme::Programme;

/// The rule hears of progress once this much time has passed and this much has arrived.
const REPORT_INTERVAL: Duration = Duration::from_millis(50);
const REPORT_BYTES: u64 = 1500;

struct Transfer {
    request: Request,
    /// When its timing starts: at the request, or when the download before it ended.
    started: Duration,
    first_byte: Duration,
    bytes: u64,
    reported: Duration,
}

/// Plays `programme` to its end, and returns what happened and when. The last event is [`Event::End`].
pub fn replay(
    programme: &dyn Programme,
    trace: &Trace,
    rule: Box<dyn Rule>,
    behaviour: ViewerBehaviour,
    seed: u64,
) -> Vec<(Duration, Event)> {
    let mut playback = Playback::new(rule, behaviour, ChaCha8Rng::seed_from_u64(seed), Duration::ZERO);
    let (mut now, mut transfers) = (Duration::ZERO, VecDeque::<Transfer>::new());
    let ending = loop {
        let wake = match playback.poll(programme, now) {
            Action::Fetch(request) => {
                let first_byte = trace.after_latency(now);
                transfers.push_back(Transfer { request, started: now, first_byte, bytes: 0, reported: first_byte });
                continue;
            }
            Action::Cancel(channel) => {
                let was_first = transfers.front().is_some_and(|first| first.request.channel == channel);
                transfers.retain(|transfer| transfer.request.channel != channel);
                if was_first && let Some(next) = transfers.front_mut() {
                    next.take_turn(now);
                }
                continue;
            }
            Action::CancelAll => {
                transfers.clear();
                continue;
            }
            Action::End(ending) => break ending,
            Action::Wait(wake) => wake,
        };
        let next_report = transfers.front().map(|transfer| transfer.next_report(trace));
        let Some((at, bytes)) = next_report.filter(|(at, _)| wake.is_none_or(|wake| *at <= wake)) else {
            let Some(wake) = wake else { break crate::event::Ending::Stopped };
            now = wake;
            continue;
        };
        now = now.max(at);
        let transfer = &mut transfers[0];
        (transfer.bytes, transfer.reported) = (bytes, now);
        let (channel, size) = (transfer.request.channel, transfer.size());
        let (latency, elapsed) = (transfer.first_byte - transfer.started, now - transfer.started);
        let progress = Progress { bytes, size: Some(size), latency, elapsed, playable: Duration::ZERO };
        if bytes == size {
            playback.on_complete(programme, channel, Delivery { progress, ..Delivery::default() }, now);
        } else if playback.on_progress(programme, channel, &progress, now) {
            continue;
        }
        transfers.pop_front();
        transfers.front_mut().into_iter().for_each(|next| next.take_turn(now));
    };
    let mut events: Vec<_> = playback.take_events().collect();
    events.push((playback.now(), Event::End(ending)));
    events
}

impl Transfer {
    fn take_turn(&mut self, now: Duration) {
        self.first_byte = self.first_byte.max(now);
        (self.started, self.reported) = (now, self.first_byte);
    }

    fn size(&self) -> u64 {
        self.request.expected_size.0
    }

    /// When the next report comes, and the bytes by then.
    fn next_report(&self, trace: &Trace) -> (Duration, u64) {
        let by_time = (trace.bits_between(self.first_byte, self.reported + REPORT_INTERVAL) / 8.0).ceil() as u64;
        let bytes = by_time.max(self.bytes + REPORT_BYTES).min(self.size());
        (trace.after_transfer(self.first_byte, bytes as f64 * 8.0), bytes)
    }
}
