//! Taking a controller's advice (SABR, section 4). Nothing ever waits for it: without fresh advice, a player goes on
//! as any other.

use std::sync::Arc;
use std::time::Duration;

use riffle_dash::MediaKind;
use riffle_dash::advice::{Advice, Source};

use super::{Playback, Request};
use crate::abr::{Download, Forecast};
use crate::programme::{Next, Programme, Track};

/// How often a driver should ask the controller for advice.
pub const ADVICE_INTERVAL: Duration = Duration::from_secs(1);
/// The number of segments to ask about: usually, and while the buffer is short, when they can go by in a moment.
const SEGMENTS: [usize; 2] = [4, 24];
const SHORT_BUFFER: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_secs(3);
/// How long a failed cache is left out. This is longer than a controller takes to notice that it is down.
const BACKOFF: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Assistance {
    /// The latest advice, with the time at which it was asked for.
    advice: Option<(Advice, Duration)>,
    /// The caches that have failed, each with the time until which it is left out.
    backoffs: Vec<(Arc<str>, Duration)>,
    /// The throughput of the last downloads in kbit/s, the newest last.
    recent_kbps: [f32; 5],
}

impl Playback {
    /// What to ask about: the position and the number of the next video segment, and how many from there.
    pub fn upcoming(&self, programme: &dyn Programme) -> Option<(Duration, u64, usize)> {
        let Next::Reel(media) = programme.at(Track::Main, self.main.next) else { return None };
        if media.kind() != MediaKind::Video || self.main.ended {
            return None;
        }
        let span = media.span(0, self.main.next)?;
        let is_filling = self.main.buffer < SHORT_BUFFER;
        Some((self.main.next, span.number, SEGMENTS[usize::from(is_filling)]))
    }

    /// Takes advice that was `asked` for at that time, in place of the last.
    pub fn advise(&mut self, mut advice: Advice, asked: Duration) {
        let backoffs = &mut self.assistance.backoffs;
        backoffs.retain(|(_, until)| *until > asked);
        advice.caches.retain(|cache| backoffs.iter().all(|(name, _)| *name != cache.name));
        self.assistance.advice = Some((advice, asked));
    }

    /// The cache to send a request to, if there is advice on it.
    pub fn source_of(&self, request: &Request) -> Option<&Source> {
        if request.kind != MediaKind::Video {
            return None;
        }
        let advice = self.assistance.advice_at(self.now)?;
        Some(advice.best(request.span.number, request.bitrate)?.0)
    }

    /// Leaves a cache that has failed out of the advice for a while.
    pub(crate) fn back_off(&mut self, cache: Arc<str>) {
        self.assistance.advice.iter_mut().for_each(|(advice, _)| advice.caches.retain(|other| other.name != cache));
        self.assistance.backoffs.push((cache, self.now + BACKOFF));
    }
}

impl Assistance {
    pub(super) fn on_download(&mut self, download: &Download) {
        self.recent_kbps.rotate_left(1);
        self.recent_kbps[self.recent_kbps.len() - 1] = download.transfer_kbps() as f32;
    }

    pub(super) fn forecast(&self, number: u64, now: Duration) -> Option<Forecast<'_>> {
        let advice = self.advice_at(now)?;
        let ceiling_kbps = self.recent_kbps.into_iter().fold(0.0, f32::max).into();
        (ceiling_kbps > 0.0).then_some(Forecast { advice, number, ceiling_kbps })
    }

    fn advice_at(&self, now: Duration) -> Option<&Advice> {
        self.advice.as_ref().filter(|(_, asked)| now < *asked + LIFETIME).map(|(advice, _)| advice)
    }
}
