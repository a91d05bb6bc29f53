//! Playing layered video. The base layer fills the buffer as any segment does. The layers above it have until their
//! segment begins to play, and then it plays with the highest complete set.
//!
//! One *subrequest* is under way at a time: the layers that the rule chose for the next segment, or, while the rule is
//! idle, one more layer for a buffered segment. To the rule, all the layers of a segment are one download.

mod subrequest;

use std::collections::VecDeque;
use std::time::Duration;

use riffle_dash::ByteSize;

use self::subrequest::Subrequest;
use super::lane::Plan;
use super::{Channel, Delivery, Phase, Playback, Progress, Request};
use crate::event::{Event, SegmentEvent, seconds};
use crate::programme::{Layering, Levels, MediaTrack, Next, Programme, Track};

/// With fewer segments than this in the buffer, layers are fetched one by one from the base up.
const SIDE_BY_SIDE_FROM: u32 = 2;
/// An upgrade begins only if it has this many times the time that it should take, and is given up after that.
const UPGRADE_MARGIN: f64 = 2.0;

#[derive(Default)]
pub(super) struct Layers {
    /// The segments that have been asked for and have not begun to play, in order.
    stacks: VecDeque<Stack>,
    subrequest: Option<Box<Subrequest>>,
    to_cancel: Levels,
    /// The throughput of the last subrequest, in bytes a second.
    rate: f64,
}

struct Stack {
    /// The request for the whole segment, at the level that the rule chose.
    request: Request,
    /// The value of `watched` at which the segment begins to play; `None` until its base layer has come.
    due: Option<Duration>,
    arrived: Levels,
    sizes: Vec<(usize, u64)>,
    /// The best level that can be played so far. `summary` is the event that will report it.
    level: usize,
    summary: Option<Box<SegmentEvent>>,
}

impl Layers {
    pub(super) fn is_busy(&self) -> bool {
        self.subrequest.is_some()
    }

    pub(super) fn next_to_cancel(&mut self) -> Option<Channel> {
        let layer = self.to_cancel.lowest()?;
        self.to_cancel = self.to_cancel - Levels::only(layer);
        Some(Channel::Layer(layer as u8))
    }

    fn at_work(&mut self) -> Option<(&mut Subrequest, &mut Stack)> {
        let subrequest = self.subrequest.as_deref_mut()?;
        let place = self.stacks.len().checked_sub(subrequest.stack + 1)?;
        Some((subrequest, &mut self.stacks[place]))
    }
}

impl Playback {
    /// Takes the request for a whole segment, and returns that for its base layer.
    pub(super) fn begin_layers(&mut self, media: &dyn MediaTrack, layering: &Layering, request: Request) -> Request {
        let wanted = layering.needs(request.level);
        let time_left = self.time_until(self.watched + self.main.buffer);
        let base = wanted.lowest().expect("a level needs itself");
        let side_by_side = time_left >= SIDE_BY_SIDE_FROM * media.segment_duration();
        self.layers.subrequest = Some(Box::new(Subrequest { side_by_side, ..Subrequest::new(0, wanted, self.now) }));
        self.layers.stacks.push_back(Stack {
            request,
            due: None,
            arrived: Levels::NONE,
            sizes: Vec::new(),
            level: base,
            summary: None,
        });
        self.send(media, layering, &request, base)
    }

    pub(super) fn next_layer(&mut self, programme: &dyn Programme) -> Option<Request> {
        let (subrequest, stack) = self.layers.at_work()?;
        if !subrequest.side_by_side && !subrequest.flying.is_empty() {
            return None;
        }
        let layer = (subrequest.wanted - stack.arrived - subrequest.in_flight()).lowest()?;
        let whole = stack.request;
        let (media, layering) = layered_track(programme, &whole)?;
        Some(self.send(media, layering, &whole, layer))
    }

    /// A layer for the last segment in the buffer that is worse than the one after it, so that no switch is added.
    pub(super) fn next_upgrade(&mut self, programme: &dyn Programme) -> Option<Request> {
        let has_room = self.main.ended || matches!(self.main.plan, Plan::Idle { .. } | Plan::Chosen { .. });
        if self.layers.stacks.len() < 2 || self.layers.is_busy() || !has_room {
            return None;
        }
        let newest_first = self.layers.stacks.iter().rev();
        let (place, whole, layer, patience) =
            (1..).zip(newest_first.clone().skip(1).zip(newest_first)).find_map(|(place, (stack, next))| {
                let (media, layering) =
                    (stack.level < next.level).then(|| layered_track(programme, &stack.request))??;
                let lacks_only_itself = |level: &usize| layering.needs(*level) - stack.arrived == Levels::only(*level);
                let layer = (stack.level + 1..=next.level.min(media.ladder().len() - 1)).find(lacks_only_itself)?;
                let needed =
                    UPGRADE_MARGIN * own_size(media, layering, &stack.request, layer).0 as f64 / self.layers.rate;
                let patience = Duration::try_from_secs_f64(needed).ok()?.max(media.segment_duration() / 4);
                // The next segment waits meanwhile, and must not run short either.
                (patience <= self.time_until(stack.due?) && patience <= self.main.buffer / 2).then_some((
                    place,
                    stack.request,
                    layer,
                    patience,
                ))
            })?;
        let gives_up = Some(self.now + patience);
        self.layers.subrequest =
            Some(Box::new(Subrequest { gives_up, ..Subrequest::new(place, Levels::only(layer), self.now) }));
        let (media, layering) = layered_track(programme, &whole)?;
        Some(self.send(media, layering, &whole, layer))
    }

    pub(super) fn on_layer_progress(&mut self, programme: &dyn Programme, layer: usize, progress: &Progress) {
        let Some((subrequest, stack)) = self.layers.at_work() else { return };
        let Some((_, bytes)) = subrequest.flying.iter_mut().find(|(request, _)| request.level == layer) else { return };
        *bytes = progress.bytes.max(*bytes);
        subrequest.latency.get_or_insert(progress.latency);
        // The rule has no say in an upgrade.
        if subrequest.gives_up.is_some() {
            return;
        }
        let whole = stack.request;
        let Some((media, layering)) = layered_track(programme, &whole) else { return };
        let sizes = (subrequest.wanted - stack.arrived).iter().map(|layer| own_size(media, layering, &whole, layer).0);
        let left = sizes.sum::<u64>().saturating_sub(subrequest.flying.iter().map(|(_, bytes)| bytes).sum());
        let download = subrequest.download(whole.level, left, self.now);
        let wanted = subrequest.wanted;
        let lower = self.abr_context(programme, &whole).and_then(|context| self.rule.on_progress(&context, &download));
        // The base stays, even if the level that the rule would rather have is built on another.
        let level =
            lower.and_then(|lower| layering.best(layering.needs(lower) & wanted | Levels::only(wanted.lowest()?)));
        if let Some(level) = level.filter(|level| *level < whole.level) {
            self.drop_layers(wanted - layering.needs(level));
            self.current = Some(media.ladder()[level]);
            if let Some((subrequest, stack)) = self.layers.at_work() {
                subrequest.wanted = layering.needs(level);
                stack.request.level = level;
                stack.request.bitrate = media.ladder()[level];
            }
        }
    }

    pub(super) fn on_layer(&mut self, programme: &dyn Programme, layer: usize, delivery: Delivery) {
        self.settle_layers(programme);
        let Some((subrequest, _)) = self.layers.at_work() else { return };
        let Some(request) = subrequest.land(layer) else { return };
        subrequest.bytes += delivery.progress.bytes;
        subrequest.hints = delivery.hints;
        subrequest.latency.get_or_insert(delivery.progress.latency);
        if programme.live(self.now).is_some() {
            let waited = (self.now - subrequest.last_sent).saturating_sub(delivery.progress.elapsed);
            subrequest.waited =
                if subrequest.side_by_side { subrequest.waited.max(waited) } else { subrequest.waited + waited };
        }
        let elapsed = subrequest.elapsed(self.now);
        let due = self.watched + self.main.buffer;
        if !request.optional {
            self.main.on_complete();
        }
        let event = self.describe(programme, &request, delivery);
        let Some((subrequest, stack)) = self.layers.at_work() else { return };
        stack.arrived = stack.arrived | Levels::only(layer);
        stack.sizes.push((layer, event.bytes));
        stack.due = stack.due.or((!request.optional).then_some(due));
        if let Some((media, layering)) = layered_track(programme, &stack.request)
            && let Some(level) = layering.best(stack.arrived)
        {
            let used =
                stack.sizes.iter().filter(|(layer, _)| layering.needs(level).contains(*layer)).map(|(_, size)| size);
            let summary = stack.summary.get_or_insert_with(|| event.clone());
            summary.download_s =
                seconds(elapsed) + if subrequest.gives_up.is_some() { summary.download_s } else { 0.0 };
            summary.level = level;
            summary.bitrate_kbps = media.ladder()[level].kbps();
            summary.bytes = used.sum();
            summary.cache = "".into();
            summary.served_by = event.served_by.clone();
            stack.level = level;
        }
        self.emit(Event::Layer(event));
        self.settle_layers(programme);
    }

    /// The layers above one that cannot be had are not waited for.
    pub(super) fn on_missing_layer(&mut self, layer: usize) {
        let Some((subrequest, _)) = self.layers.at_work() else { return };
        let Some(request) = subrequest.land(layer) else { return };
        let given_up =
            subrequest.wanted.iter().filter(|own| *own >= layer).fold(Levels::NONE, |all, own| all | Levels::only(own));
        subrequest.wanted = subrequest.wanted - given_up;
        self.drop_layers(given_up);
        if !request.optional {
            self.main.on_missing();
            self.layers.subrequest = None;
            self.layers.stacks.pop_back();
        }
    }

    /// Ends the subrequest if it is complete or overdue, and reports the segments that have begun to play.
    pub(super) fn settle_layers(&mut self, programme: &dyn Programme) {
        if self.layers.stacks.is_empty() {
            return;
        }
        let Self { now, watched, .. } = *self;
        let is_playing = self.phase == Phase::Playing;
        let has_begun = |stack: &Stack| stack.due.is_some_and(|due| watched > due || watched == due && is_playing);
        let time_left = self.time_until(watched + self.main.buffer);
        if let Some((subrequest, stack)) = self.layers.at_work() {
            let is_over =
                (subrequest.wanted - stack.arrived).is_empty() || subrequest.gives_up.is_some_and(|at| now >= at);
            if is_over || has_begun(stack) || layered_track(programme, &stack.request).is_none() && stack.due.is_some()
            {
                self.end_subrequest(programme);
            } else if subrequest.side_by_side
                && stack.due.is_none()
                && time_left <= stack.request.span.end - stack.request.span.start
            {
                // The base is late, and gets the link to itself.
                subrequest.side_by_side = false;
                let above = subrequest.wanted - Levels::only(stack.level);
                self.drop_layers(above);
            }
        }
        while let Some(stack) = self.layers.stacks.pop_front_if(|stack| has_begun(stack)) {
            self.announce(stack);
        }
    }

    /// Reports every buffered segment now, because a period without layers follows, whose segments are reported as they
    /// arrive.
    pub(super) fn flush_layers(&mut self) {
        self.drop_layers(self.layers.subrequest.as_ref().map_or(Levels::NONE, |subrequest| subrequest.in_flight()));
        self.layers.subrequest = None;
        while let Some(stack) = self.layers.stacks.pop_front() {
            self.announce(stack);
        }
    }

    /// When [`Self::settle_layers`] next has something to do.
    pub(super) fn next_deadline(&self) -> Duration {
        let (Layers { stacks, subrequest, .. }, Some(last)) = (&self.layers, self.layers.stacks.back()) else {
            return Duration::MAX;
        };
        let gives_up = subrequest.as_ref().and_then(|subrequest| subrequest.gives_up);
        if self.phase != Phase::Playing {
            return gives_up.unwrap_or(Duration::MAX);
        }
        let base_is_late = subrequest.as_ref().filter(|subrequest| subrequest.side_by_side && last.due.is_none());
        let base_is_late = base_is_late
            .map(|_| (self.watched + self.main.buffer).saturating_sub(last.request.span.end - last.request.span.start));
        let in_play = stacks[0].due.into_iter().chain(base_is_late);
        let times = in_play.map(|due| self.now + due.saturating_sub(self.watched));
        times.chain(gives_up).min().unwrap_or(Duration::MAX)
    }

    fn end_subrequest(&mut self, programme: &dyn Programme) {
        self.drop_layers(self.layers.subrequest.as_ref().map_or(Levels::NONE, |subrequest| subrequest.in_flight()));
        let Some((subrequest, stack)) = self.layers.at_work() else { return };
        let download = subrequest.download(stack.level, 0, self.now);
        let hints = subrequest.hints;
        let whole = stack.request;
        let is_upgrade = subrequest.gives_up.is_some();
        let is_complete = (subrequest.wanted - stack.arrived).is_empty();
        if !is_upgrade || !is_complete {
            // After an upgrade that failed, no other is tried until the next segment has been timed.
            self.layers.rate = if is_upgrade { 0.0 } else { 125.0 * download.kbps() };
        }
        self.layers.subrequest = None;
        if !is_upgrade {
            self.current =
                layered_track(programme, &whole).map(|(media, _)| media.ladder()[download.level]).or(self.current);
            self.learn(programme, &whole, download, hints);
        }
    }

    fn send(&mut self, media: &dyn MediaTrack, layering: &Layering, whole: &Request, layer: usize) -> Request {
        let span = media.span(layer, whole.position).unwrap_or(whole.span);
        let mut request = self.request(media, Track::Main, whole.position, layer, span);
        request.channel = Channel::Layer(layer as u8);
        request.optional = layering.needs(layer) != Levels::only(layer);
        request.expected_size = own_size(media, layering, &request, layer);
        if let Some(subrequest) = &mut self.layers.subrequest {
            subrequest.flying.push((request, 0));
            subrequest.last_sent = self.now;
        }
        request
    }

    /// Cancels those of `layers` that are in flight.
    fn drop_layers(&mut self, layers: Levels) {
        let Some(subrequest) = &mut self.layers.subrequest else { return };
        for (request, bytes) in subrequest.flying.extract_if(.., |(request, _)| layers.contains(request.level)) {
            subrequest.bytes += bytes;
            self.layers.to_cancel = self.layers.to_cancel | Levels::only(request.level);
            self.events.push((self.now, Event::Abandon { bitrate_kbps: request.bitrate.kbps(), bytes }));
        }
    }

    fn announce(&mut self, Stack { request, sizes, level, summary, .. }: Stack) {
        let Some(mut summary) = summary else { return };
        let unused = sizes.iter().map(|(_, size)| size).sum::<u64>() - summary.bytes;
        if level < request.level {
            self.emit(Event::Late { bitrate_kbps: request.bitrate.kbps(), bytes: unused });
        }
        summary.buffer_s = seconds(self.main.buffer);
        self.note_bitrate(riffle_dash::Bitrate::from_kbps(summary.bitrate_kbps), &summary.served_by);
        self.emit(Event::Segment(summary));
    }

    /// The time until the viewer has `watched` this much, if nothing stalls.
    fn time_until(&self, watched: Duration) -> Duration {
        watched.saturating_sub(self.watched) + self.opens.saturating_sub(self.now)
    }
}

/// A request's track and its layering; `None` if a new manifest has changed the ladder under the request.
fn layered_track<'a>(programme: &'a dyn Programme, request: &Request) -> Option<(&'a dyn MediaTrack, &'a Layering)> {
    let Next::Reel(media) = programme.at(Track::Main, request.position) else { return None };
    if media.ladder().get(request.level) != Some(&request.bitrate) {
        return None;
    }
    Some((media, media.layering()?))
}

fn own_size(media: &dyn MediaTrack, layering: &Layering, Request { span, .. }: &Request, layer: usize) -> ByteSize {
    media.size(layer, span.index).unwrap_or(layering.own_bitrate(layer).bytes_in(span.end - span.start))
}
