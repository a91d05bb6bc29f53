//! What to ask for next, and when.

use std::time::Duration;

use riffle_dash::Bitrate;

use super::lane::Plan;
use super::{Channel, Phase, Playback, Request};
use crate::abr::AbrContext;
use crate::programme::{MediaTrack, Next, Programme, Span, Track};

impl Playback {
    /// The track's next request, or else the time at which to ask again.
    pub(super) fn next_request(&mut self, programme: &dyn Programme, track: Track) -> Result<Request, Duration> {
        const NOT_BY_TIME: Duration = Duration::MAX;
        if self.lane(track).ended || track == Track::Main && self.layers.is_busy() {
            return Err(NOT_BY_TIME);
        }
        let overlap = if track == Track::Main { self.rule.overlap() } else { None };
        // Audio keeps level with the main track, whose rule decides how much is buffered.
        let (media, span) = loop {
            let enough_audio = self.audio.is_ready() && self.audio.buffer > self.main.buffer + self.main.last_duration;
            if !self.lane(track).may_request(overlap) || track == Track::Audio && enough_audio {
                return Err(NOT_BY_TIME);
            }
            let stop_at = self.behaviour.stop_at;
            let lane = self.lane(track);
            let next = programme.at(track, lane.next);
            lane.unlisted = matches!(next, Next::Unlisted) && lane.is_idle();
            match next {
                Next::Reel(_) | Next::Absent(_) if stop_at.is_some_and(|stop| lane.next >= stop) => {
                    lane.ended = true;
                    self.cut_short |= track == Track::Main;
                    return Err(NOT_BY_TIME);
                }
                Next::Reel(media) => break (media, media.span(0, lane.next).ok_or(NOT_BY_TIME)?),
                Next::Absent(until) if lane.is_idle() => lane.skip_to(until),
                Next::End => {
                    lane.ended = true;
                    return Err(NOT_BY_TIME);
                }
                _ => return Err(NOT_BY_TIME),
            }
        };
        let live = programme.live(self.now);
        if let Some(early) = live.map(|live| span.available.saturating_sub(live.edge)).filter(|early| !early.is_zero())
        {
            return Err(self.now.saturating_add(early));
        }
        let level = if track == Track::Main { self.decide(programme, media, span)? } else { 0 };

        let position = self.lane(track).next;
        let (level, span) = media.span(level, position).map_or((0, span), |own| (level, own));
        let request = self.request(media, track, position, level, span);
        if track == Track::Main {
            self.current = Some(request.bitrate);
        }
        let enough_to_play = media.segment_duration().min(live.map_or(Duration::MAX, |live| live.headroom)) / 2;
        self.lane(track).on_request(request, enough_to_play);
        Ok(media.layering().map_or(request, |layering| self.begin_layers(media, layering, request)))
    }

    /// Builds the request for a whole segment.
    pub(super) fn request(
        &mut self,
        media: &dyn MediaTrack,
        track: Track,
        position: Duration,
        level: usize,
        span: Span,
    ) -> Request {
        let ladder = media.ladder();
        if track == Track::Audio {
            self.audio_bitrate = ladder[level];
        }
        Request {
            track,
            channel: Channel::Whole(track),
            optional: false,
            kind: media.kind(),
            position,
            level,
            span,
            bitrate: ladder[level],
            top_bitrate: ladder[ladder.len() - 1],
            expected_size: media.size(level, span.index).unwrap_or(ladder[level].bytes_in(span.end - span.start)),
            buffer: self.lane(track).buffer,
            urgent: self.phase != Phase::Playing,
            starved: self.phase == Phase::Stalled,
        }
    }

    /// Takes the rule through idling, choosing and waiting. Waits are spent in buffer, so they pause in a stall.
    fn decide(&mut self, programme: &dyn Programme, media: &dyn MediaTrack, span: Span) -> Result<usize, Duration> {
        let (context, buffer) = (self.context(programme, media, span), self.main.buffer);
        loop {
            self.main.plan = match self.main.plan {
                Plan::Idle { until_buffer } | Plan::Chosen { until_buffer, .. }
                    if buffer > until_buffer && self.main.is_ready() =>
                {
                    return Err(if self.phase == Phase::Playing {
                        self.now + (buffer - until_buffer)
                    } else {
                        Duration::MAX
                    });
                }
                Plan::None => {
                    Plan::Idle { until_buffer: buffer.saturating_sub(self.rule.idle(&context, &mut self.rng)) }
                }
                Plan::Idle { .. } => {
                    let forecast = self.assistance.forecast(span.number, self.now);
                    let choice = self.rule.choose(&AbrContext { forecast, ..context });
                    Plan::Chosen { level: choice.level, until_buffer: buffer.saturating_sub(choice.wait) }
                }
                Plan::Chosen { level, .. } => {
                    let cap = self.bitrate_cap.map(|cap| Bitrate(cap.0.saturating_sub(self.audio_bitrate.0)));
                    return Ok(level.min(cap.map_or(context.top(), |cap| context.fit(cap.kbps()))));
                }
            };
        }
    }

    fn context<'a>(&self, programme: &dyn Programme, media: &'a dyn MediaTrack, span: Span) -> AbrContext<'a> {
        // Dividing 128-bit numbers is slow, and 64 bits hold centuries.
        let nanos = |time: Duration| u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        let left = programme.end().map(|end| end.saturating_sub(span.start));
        AbrContext {
            now: self.now,
            buffer: self.main.buffer,
            stalled: self.phase == Phase::Stalled,
            current: self
                .current
                .map(|bitrate| media.ladder().partition_point(|rung| *rung <= bitrate).saturating_sub(1)),
            fetched: self.fetched,
            remaining: left.map(|left| nanos(left).div_ceil(nanos(media.segment_duration()))),
            headroom: programme.live(self.now).map(|live| live.headroom),
            media,
            index: span.index,
            forecast: None,
        }
    }

    /// The rule's context for a request; `None` for audio beside video, and if a new manifest has changed the ladder
    /// under the request.
    pub(super) fn abr_context<'a>(&self, programme: &'a dyn Programme, request: &Request) -> Option<AbrContext<'a>> {
        let Next::Reel(media) = programme.at(request.track, request.position) else { return None };
        let same = request.track == Track::Main && media.ladder().get(request.level) == Some(&request.bitrate);
        same.then(|| self.context(programme, media, request.span))
    }
}
