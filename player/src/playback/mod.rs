//! The player's state machine: buffers, start-up, stalls and seeks. It does no I/O, and time is an argument.
//!
//! A driver calls [`Playback::poll`] and does what it says, reports on the downloads that it was asked for, and takes
//! the events. Requests of one [`Channel`] complete in the order in which they were made.

mod assistance;
mod lane;
mod layers;
mod request;
mod schedule;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;
use riffle_dash::Bitrate;
use riffle_dash::cmcd::ServerHints;

pub use self::assistance::ADVICE_INTERVAL;
use self::assistance::Assistance;
use self::lane::Lane;
use self::layers::Layers;
pub use self::request::{Action, Channel, Delivery, Progress, Request};
use crate::abr::{Download, Rule};
use crate::event::{Ending, Event, SegmentEvent, seconds};
use crate::programme::{LiveWindow, Programme, Track};

/// Media that comes this late is still in time; otherwise a link that is exactly fast enough would stall by rounding.
const STALL_GRACE: Duration = Duration::from_millis(1);

/// What a viewer does besides watching.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ViewerBehaviour {
    /// The mean time watched before leaving; exponentially distributed.
    pub leave_after: Option<Duration>,
    /// The mean time watched between jumps to a random place; exponentially distributed.
    pub seek_every: Option<Duration>,
    /// The position from which the viewer wants nothing: no segment that starts there or later is fetched.
    pub stop_at: Option<Duration>,
    /// Whether CMSD's `mb` caps the bitrate, and its `etp` is averaged into each throughput sample.
    pub heed_cmsd: bool,
    /// The least time from the start to the first picture, in which the buffer fills.
    pub prebuffer: Duration,
}

/// The playback state of one viewing.
pub struct Playback {
    rule: Box<dyn Rule>,
    behaviour: ViewerBehaviour,
    rng: ChaCha8Rng,
    now: Duration,
    phase: Phase,
    main: Lane,
    audio: Lane,
    layers: Layers,
    /// Nothing plays before this time.
    opens: Duration,
    /// The viewer leaves at this time at the latest.
    closes: Duration,
    watched: Duration,
    /// The values of `watched` at which the viewer leaves, and next seeks.
    leave_at: Duration,
    seek_at: Duration,
    /// The viewer's own generator, so that the same viewers come back whatever the rule draws.
    viewer_rng: ChaCha8Rng,
    /// The bitrate of the last request, which stands for its level when the ladder changes with the period.
    current: Option<Bitrate>,
    fetched: u64,
    /// The bitrate and server of the last segment of the main track.
    previous: Option<(Bitrate, Arc<str>)>,
    /// CMSD's `mb`, which is for the main track and the audio together.
    bitrate_cap: Option<Bitrate>,
    /// The bitrate of the last request for audio beside video.
    audio_bitrate: Bitrate,
    assistance: Assistance,
    /// Whether the title goes on past `behaviour.stop_at`.
    cut_short: bool,
    events: Vec<(Duration, Event)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Phase {
    Opening,
    /// Before the first picture, or after a seek.
    Loading,
    Playing,
    Stalled,
    Over(Ending),
}

impl Playback {
    /// A viewing that begins at `now`.
    pub fn new(rule: Box<dyn Rule>, behaviour: ViewerBehaviour, mut rng: ChaCha8Rng, now: Duration) -> Self {
        let mut viewer_rng = rand::SeedableRng::from_rng(&mut rng);
        Self {
            rule,
            behaviour,
            rng,
            now,
            phase: Phase::Opening,
            main: Lane::default(),
            audio: Lane::default(),
            layers: Layers::default(),
            opens: now.saturating_add(behaviour.prebuffer),
            closes: Duration::MAX,
            watched: Duration::ZERO,
            leave_at: exponential(behaviour.leave_after, &mut viewer_rng),
            seek_at: exponential(behaviour.seek_every, &mut viewer_rng),
            viewer_rng,
            current: None,
            fetched: 0,
            previous: None,
            bitrate_cap: None,
            audio_bitrate: Bitrate(0),
            assistance: Assistance::default(),
            cut_short: false,
            events: Vec::new(),
        }
    }

    /// Makes the viewer leave at `time`, if there is one, wherever playback has got to by then.
    #[must_use]
    pub fn until(mut self, time: Option<Duration>) -> Self {
        self.closes = time.map_or(Duration::MAX, |time| time.max(self.now));
        self
    }

    /// What to do next. Call it again after anything but [`Action::Wait`] and [`Action::End`].
    pub fn poll(&mut self, programme: &dyn Programme, now: Duration) -> Action {
        self.advance(now);
        self.resume_if_ready();
        self.settle_layers(programme);
        if let Some(channel) = self.layers.next_to_cancel() {
            return Action::Cancel(channel);
        }
        if let Phase::Over(ending) = &self.phase {
            return Action::End(ending.clone());
        }
        if let Some(position) = self.jump_due(programme) {
            self.jump(position);
            return Action::CancelAll;
        }
        self.catch_up(programme);
        if let Some(request) = self.next_layer(programme) {
            return Action::Fetch(request);
        }
        let mut wake = if self.now < self.opens { self.opens.min(self.closes) } else { self.closes };
        for track in [Track::Main, Track::Audio] {
            match self.next_request(programme, track) {
                Ok(request) => return Action::Fetch(request),
                Err(at) => wake = wake.min(at),
            }
        }
        if let Some(request) = self.next_upgrade(programme) {
            return Action::Fetch(request);
        }
        self.resume_if_ready();
        wake = wake.min(self.next_deadline());
        if self.main.is_drained() {
            self.phase = Phase::Over(self.ending());
            return Action::End(self.ending());
        }
        if self.phase == Phase::Playing {
            wake = wake.min(self.now.saturating_add(self.time_to_next_change() + 2 * STALL_GRACE));
        }
        Action::Wait((wake < Duration::MAX).then_some(wake))
    }

    /// Part of a channel's oldest download has arrived. `false` means that it is abandoned, and must be dropped.
    /// After news of a layer, [`Self::poll`] may have something to cancel.
    pub fn on_progress(
        &mut self,
        programme: &dyn Programme,
        channel: Channel,
        progress: &Progress,
        now: Duration,
    ) -> bool {
        self.advance(now);
        let track = match channel {
            Channel::Whole(track) => track,
            Channel::Layer(layer) => {
                self.on_layer_progress(programme, layer.into(), progress);
                return true;
            }
        };
        let Some(request) = self.lane(track).on_progress(progress) else { return true };
        self.resume_if_ready();
        // Media that has gone into the buffer cannot be taken back.
        let abandonable = progress.playable.is_zero();
        let Some(context) = self.abr_context(programme, &request) else { return true };
        match self.rule.on_progress(&context, &progress.download(&request)) {
            Some(level) if abandonable => {
                self.current = Some(context.ladder()[level]);
                self.main.abandon();
                self.emit(Event::Abandon { bitrate_kbps: request.bitrate.kbps(), bytes: progress.bytes });
                false
            }
            _ => true,
        }
    }

    /// For a driver in virtual time that has just told of the main track's `progress`, and does so in each `interval`:
    /// how many of the next reports it is to leave out, as they could change nothing.
    pub fn skip_reports(&mut self, programme: &dyn Programme, progress: &Progress, interval: Duration) -> u32 {
        match self.main.oldest() {
            Some(request) if self.rule.overlap().is_none() => self
                .abr_context(programme, &request)
                .map_or(0, |context| self.rule.skip_reports(&context, &progress.download(&request), interval)),
            _ => 0,
        }
    }

    /// A channel's oldest download is complete.
    pub fn on_complete(&mut self, programme: &dyn Programme, channel: Channel, delivery: Delivery, now: Duration) {
        self.advance(now);
        match channel {
            Channel::Whole(track) => self.on_segment(programme, track, delivery),
            Channel::Layer(layer) => self.on_layer(programme, layer.into(), delivery),
        }
        self.resume_if_ready();
    }

    /// A channel's oldest download cannot be had, and playback goes on without it.
    pub(crate) fn on_missing(&mut self, channel: Channel) {
        match channel {
            Channel::Whole(track) => self.lane(track).on_missing(),
            Channel::Layer(layer) => self.on_missing_layer(layer.into()),
        }
    }

    /// Plays until `now`. The other calls do this themselves.
    pub fn advance(&mut self, now: Duration) {
        self.play_until(now.min(self.closes));
        if now >= self.closes && !matches!(self.phase, Phase::Over(_)) {
            self.phase = Phase::Over(Ending::Left);
        }
    }

    fn play_until(&mut self, now: Duration) {
        if self.phase == Phase::Playing {
            let played = now.saturating_sub(self.now).min(self.time_to_next_change());
            self.main.play(played);
            self.audio.play(played);
            self.watched += played;
            self.now += played;
            if self.main.is_drained() {
                self.phase = Phase::Over(self.ending());
            } else if self.watched >= self.leave_at {
                self.phase = Phase::Over(Ending::Left);
            } else if self.watched >= self.seek_at {
                self.phase = Phase::Loading;
            } else if now <= self.now + STALL_GRACE {
                return;
            } else {
                self.phase = Phase::Stalled;
                let served_by = self.previous.as_ref().map(|(_, name)| name.clone()).unwrap_or_default();
                self.emit(Event::Stall { position_s: seconds(self.main.playhead()), served_by });
            }
        }
        if !matches!(self.phase, Phase::Over(_)) {
            self.now = self.now.max(now);
        }
    }

    /// The time that playback has reached; once the viewing is over, the moment at which it ended.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// Whether [`Self::on_progress`] can change anything on demand. If not, a driver need only tell how far each
    /// layer has got, before it polls.
    pub fn follows_downloads(&self) -> bool {
        self.rule.follows_downloads()
    }

    /// Whether playback will need media within `time` that the manifest does not list yet.
    pub(crate) fn needs_news_within(&self, time: Duration) -> bool {
        [&self.main, &self.audio].iter().any(|lane| lane.unlisted && lane.buffer < time)
    }

    /// The events since the last call, with their times.
    pub fn take_events(&mut self) -> impl Iterator<Item = (Duration, Event)> {
        self.events.drain(..)
    }

    fn on_segment(&mut self, programme: &dyn Programme, track: Track, delivery: Delivery) {
        let Some(request) = self.lane(track).on_complete() else { return };
        if track == Track::Main {
            self.flush_layers();
            self.learn(programme, &request, delivery.progress.download(&request), delivery.hints);
            self.note_bitrate(request.bitrate, &delivery.served_by);
        }
        let segment = self.describe(programme, &request, delivery);
        self.emit(Event::Segment(segment));
    }

    /// Tells the rule how a request of the main track went.
    fn learn(&mut self, programme: &dyn Programme, request: &Request, mut download: Download, hints: ServerHints) {
        self.assistance.on_download(&download);
        if self.behaviour.heed_cmsd {
            self.bitrate_cap = hints.max_bitrate;
            let blend = hints.throughput.map_or(1.0, |hint| 2.0 / (1.0 + hint.kbps() / download.kbps()));
            (download.elapsed, download.latency) = (download.elapsed.mul_f64(blend), download.latency.mul_f64(blend));
        }
        if let Some(context) = self.abr_context(programme, request) {
            self.rule.on_complete(&context, &download);
        }
        self.fetched += 1;
    }

    /// Records the bitrate of the main track's next segment, and emits a switch if it has changed.
    fn note_bitrate(&mut self, bitrate: Bitrate, served_by: &Arc<str>) {
        if let Some((from, served_by)) =
            self.previous.replace((bitrate, served_by.clone())).filter(|(from, _)| *from != bitrate)
        {
            self.emit(Event::Switch { from_kbps: from.kbps(), to_kbps: bitrate.kbps(), served_by });
        }
    }

    fn describe(&mut self, programme: &dyn Programme, request: &Request, delivery: Delivery) -> Box<SegmentEvent> {
        let Delivery { progress, cache, served_by, url, hints } = delivery;
        let edge = if self.phase == Phase::Playing { programme.live(self.now).map(|live| live.edge) } else { None };
        Box::new(SegmentEvent {
            kind: request.kind,
            main: request.track == Track::Main,
            number: request.span.number,
            level: request.level,
            bitrate_kbps: request.bitrate.kbps(),
            top_kbps: request.top_bitrate.kbps(),
            duration_s: seconds(request.span.end - request.span.start),
            bytes: progress.bytes,
            first_byte_s: seconds(progress.latency),
            download_s: seconds(progress.elapsed),
            buffer_s: seconds(self.lane(request.track).buffer),
            latency_s: edge.map(|edge| seconds(edge.saturating_sub(self.main.playhead()))),
            cache: cache.into(),
            served_by,
            cmsd_etp_kbps: hints.throughput.map(Bitrate::kbps),
            cmsd_mb_kbps: hints.max_bitrate.map(Bitrate::kbps),
            url,
        })
    }

    /// How a viewing ends that has played all that it wanted.
    fn ending(&self) -> Ending {
        if self.cut_short { Ending::Left } else { Ending::Finished }
    }

    fn time_to_next_change(&self) -> Duration {
        let whim = self.leave_at.min(self.seek_at).saturating_sub(self.watched);
        self.main.buffer.min(self.audio.runway()).min(whim)
    }

    fn resume_if_ready(&mut self) {
        let waiting = matches!(self.phase, Phase::Loading | Phase::Stalled)
            && self.watched < self.seek_at
            && self.now >= self.opens;
        if waiting && self.main.is_ready() && self.audio.is_ready() && !self.main.buffer.is_zero() {
            self.phase = Phase::Playing;
            self.emit(Event::Play);
        }
    }

    /// When a live stream has left the player behind, it goes on from the edge. What is buffered still plays, and a
    /// stall goes on being one.
    fn catch_up(&mut self, programme: &dyn Programme) {
        let behind = |live: &LiveWindow| self.main.is_idle() && self.main.next < live.oldest;
        if let Some(live) = programme.live(self.now).filter(behind) {
            (self.main.next, self.audio.next) = (live.entry, self.audio.next.max(live.entry));
            self.emit(Event::Skip { position_s: seconds(live.entry) });
        }
    }

    /// The position to jump to, if a jump is due: at the start, or when the viewer seeks.
    fn jump_due(&mut self, programme: &dyn Programme) -> Option<Duration> {
        let live = programme.live(self.now);
        if self.phase == Phase::Opening {
            return Some(live.map_or(Duration::ZERO, |live| live.entry));
        }
        if self.watched < self.seek_at {
            return None;
        }
        self.seek_at = self.watched.saturating_add(exponential(self.behaviour.seek_every, &mut self.viewer_rng));
        // The oldest part of a live window would expire before it was played.
        let (from, to) = live.map_or((Duration::ZERO, programme.end().unwrap_or_default()), |live| {
            (live.oldest + live.entry.saturating_sub(live.oldest) / 4, live.entry)
        });
        Some(from + to.saturating_sub(from).mul_f64(self.viewer_rng.random()))
    }

    fn jump(&mut self, position: Duration) {
        if std::mem::replace(&mut self.phase, Phase::Loading) != Phase::Opening {
            self.emit(Event::Seek { position_s: seconds(position) });
        }
        (self.main, self.audio, self.fetched) = (Lane::at(position), Lane::at(position), 0);
        self.layers = Layers::default();
    }

    fn lane(&mut self, track: Track) -> &mut Lane {
        if track == Track::Main { &mut self.main } else { &mut self.audio }
    }

    fn emit(&mut self, event: Event) {
        self.events.push((self.now, event));
    }
}

fn exponential(mean: Option<Duration>, rng: &mut ChaCha8Rng) -> Duration {
    mean.map_or(Duration::MAX, |mean| {
        mean.mul_f64(rng.sample::<f64, _>(rand_distr::Exp1)).max(Duration::from_millis(1))
    })
}

/// The former name of [`ViewerBehaviour`].
#[deprecated(note = "renamed to `ViewerBehaviour`")]
pub type Habits = ViewerBehaviour;
