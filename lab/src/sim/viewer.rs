//! Driving one viewer's playback machine in virtual time, as `player/src/http` does on sockets.

use std::sync::Arc;
use std::time::Duration;

use riffle_controller::Question;
use riffle_dash::TitleId;
use riffle_dash::cache_status::PREFETCHED;
use riffle_dash::cmcd::ServerHints;
use riffle_player::event::{Ending, Event, Record, ViewingId};
use riffle_player::playback::{self, ADVICE_INTERVAL, Action, Channel, Playback, Progress, Request};
use riffle_player::programme::Track;

use super::cache::Answerer;
use super::delivery::{Delivery, News};
use super::flows::FlowId;
use crate::trial::{Observer, Trial};

/// A rule that follows its downloads hears of them this often.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// As a real player's first retry.
const RETRY_DELAY: Duration = Duration::from_millis(250);

/// What all viewers act on.
pub(super) struct Stage<'a> {
    pub(super) trial: &'a Trial,
    pub(super) delivery: Delivery<'a>,
    pub(super) observer: Observer<'a>,
    pub(super) now: Duration,
    pub(super) origin_name: Arc<str>,
    /// Whether rules may go without reports that could change nothing. They may not if a download can break and start
    /// over, or if viewers take advice when they wake.
    pub(super) skips_reports: bool,
}

pub(super) struct Viewer {
    id: ViewingId,
    watching: Option<Watching>,
    /// When it next has something to do by itself.
    pub(super) wake: Duration,
}

struct Watching {
    id: ViewingId,
    title: u32,
    playback: Playback,
    /// When the manifest has come.
    opens: Duration,
    /// In the order of the requests.
    downloads: Vec<Download>,
    next_report: Duration,
    next_advice: Duration,
}

struct Download {
    request: Request,
    size: u64,
    answerer: Answerer,
    hints: ServerHints,
    /// When its timing starts: at the request, or when the channel's download before it ended.
    asked: Duration,
    first_byte: Option<Duration>,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Flowing(FlowId),
    RetryAt(Duration),
    /// All there, and waiting for its turn.
    Arrived,
}

impl Viewer {
    pub(super) fn new(player: usize) -> Self {
        Self { id: ViewingId { player: player as u32, ..ViewingId::default() }, watching: None, wake: Duration::ZERO }
    }

    /// Does all that is due, and sets `wake`.
    pub(super) fn act(&mut self, stage: &mut Stage<'_>) {
        self.wake = loop {
            let Some(watching) = &mut self.watching else {
                match stage.trial.viewers[self.id.player as usize].visits.get(self.id.viewing as usize) {
                    Some(visit) if visit.at <= stage.now => self.watching = Some(Watching::start(self.id, stage)),
                    later => break later.map_or(Duration::MAX, |visit| visit.at),
                }
                continue;
            };
            match watching.act(stage) {
                Ok(wake) => break wake,
                Err(ending) => self.end(ending, stage),
            }
        };
    }

    /// Takes in news of a flow. Returns whether the viewer has to act on it.
    pub(super) fn hear(&mut self, flow: FlowId, news: News, stage: &mut Stage<'_>) -> bool {
        let Some(watching) = &mut self.watching else { return false };
        let Some(download) = watching.downloads.iter_mut().find(|one| one.state == State::Flowing(flow)) else {
            return false;
        };
        match news {
            News::Started => {
                download.first_byte = Some(stage.now);
                return false;
            }
            News::Finished => download.state = State::Arrived,
            News::Broken => {
                download.state = State::RetryAt(stage.now + RETRY_DELAY);
                let (url, cause) =
                    (url_of(watching.title, &download.request, stage), "the body was cut short".to_owned());
                stage.observer.observe(Record::new(stage.now, self.id, Event::Retry { url, cause }));
            }
        }
        true
    }

    pub(super) fn end(&mut self, ending: Ending, stage: &mut Stage<'_>) {
        let Some(mut watching) = self.watching.take() else { return };
        watching.cancel_downloads(stage);
        watching.playback.advance(stage.now);
        watching.record_events(stage);
        stage.observer.observe(Record::new(watching.playback.now(), self.id, Event::End(ending)));
        self.id.viewing += 1;
    }
}

impl Watching {
    fn start(id: ViewingId, stage: &mut Stage<'_>) -> Self {
        let (trial, viewer, viewing) = (stage.trial, id.player as usize, id.viewing as usize);
        let (visit, rule) = (&trial.viewers[viewer].visits[viewing], trial.rule_of(viewer));
        let trace = trial.viewers[viewer].last_mile.name().to_owned();
        let start = Event::Start { url: trial.manifest_of(visit.title), abr: rule.label().to_owned(), trace };
        stage.observer.observe(Record::new(stage.now, id, start));
        let opens = stage.now + stage.delivery.round_trip(viewer, stage.now);
        Self {
            id,
            title: visit.title,
            playback: Playback::new(
                rule.build(),
                trial.scenario.demand.behaviour(visit),
                trial.rng_of(viewer, viewing),
                stage.now,
            )
            .until(visit.until),
            opens,
            downloads: Vec::new(),
            next_report: Duration::MAX,
            // On sockets the first request is out before the first advice is in.
            next_advice: if trial.assist().is_some() { opens + Duration::from_nanos(1) } else { Duration::MAX },
        }
    }

    /// When to act again, or how the viewing ended.
    fn act(&mut self, stage: &mut Stage<'_>) -> Result<Duration, Ending> {
        if stage.now < self.opens {
            return Ok(self.opens);
        }
        self.tend_downloads(stage);
        if stage.now >= self.next_advice {
            self.take_advice(stage);
        }
        let title = stage.trial.scenario.catalogue.title(self.title);
        let wake = loop {
            match self.playback.poll(title, stage.now) {
                Action::Fetch(request) => {
                    let download = self.fetch(request, stage);
                    self.downloads.push(download);
                }
                Action::Cancel(channel) => self.cancel(channel, stage),
                Action::CancelAll => self.cancel_downloads(stage),
                Action::End(ending) => return Err(ending),
                Action::Wait(wake) => break wake.unwrap_or(Duration::MAX),
            }
        };
        self.record_events(stage);
        let retries =
            self.downloads.iter().filter_map(|one| if let State::RetryAt(at) = one.state { Some(at) } else { None });
        Ok(retries.fold(wake.min(self.next_report), Duration::min))
    }

    /// A real player asks at every interval; this one only when it has something else to do too.
    fn take_advice(&mut self, stage: &Stage<'_>) {
        let title = stage.trial.scenario.catalogue.title(self.title);
        self.next_advice = stage.now + ADVICE_INTERVAL;
        let advice = self.playback.upcoming(title).and_then(|(position, from, count)| {
            let period = title.strip_at(Track::Main, position)? as u32;
            let question = Question { title: TitleId(self.title.into()), period, from, count };
            stage.delivery.advice(self.id.player as usize, question, stage.now - self.opens, stage.now)
        });
        advice.into_iter().for_each(|advice| self.playback.advise(advice, stage.now));
    }

    fn fetch(&mut self, request: Request, stage: &mut Stage<'_>) -> Download {
        let piece = stage.trial.scenario.catalogue.piece(self.title, &request);
        let cache = self.playback.source_of(&request).map(|source| &*source.name);
        let (flow, size, answerer, hints) = stage.delivery.request(self.id.player as usize, piece, cache, stage.now);

        if is_steered(&request) && self.playback.follows_downloads() {
            self.next_report = self.next_report.min(stage.now + REPORT_INTERVAL);
        }
        Download { request, size, answerer, hints, asked: stage.now, first_byte: None, state: State::Flowing(flow) }
    }

    fn tend_downloads(&mut self, stage: &mut Stage<'_>) {
        self.report_layers(stage);
        let mut place = 0;
        while let Some(download) = self.downloads.get(place) {
            let has_turn =
                || self.downloads[..place].iter().all(|other| other.request.channel != download.request.channel);
            match download.state {
                State::Arrived if has_turn() => self.complete(place, stage),
                State::RetryAt(at) if at <= stage.now => self.downloads[place] = self.fetch(download.request, stage),
                _ => place += 1,
            }
        }
        if self.next_report <= stage.now {
            self.report(stage);
        }
    }

    fn complete(&mut self, place: usize, stage: &mut Stage<'_>) {
        let (download, scenario) = (self.downloads.remove(place), &stage.trial.scenario);
        let (cache, served_by) = match download.answerer {
            Answerer::Hit(node) => ("hit", &scenario.network.nodes[node].name),
            Answerer::Collapsed(node) => ("collapsed", &scenario.network.nodes[node].name),
            Answerer::Prefetched(node) => (PREFETCHED, &scenario.network.nodes[node].name),
            Answerer::Origin => ("miss", &stage.origin_name),
        };
        let mut delivery =
            playback::Delivery::new(download.progress(download.size, stage.now), cache, Arc::clone(served_by));
        delivery.hints = download.hints;
        if stage.trial.logged {
            delivery.url = url_of(self.title, &download.request, stage);
        }
        let channel = download.request.channel;
        self.playback.on_complete(scenario.catalogue.title(self.title), channel, delivery, stage.now);
        if let Some(next) =
            self.downloads.iter_mut().find(|next| next.request.channel == channel && next.first_byte.is_some())
        {
            (next.asked, next.first_byte) = (stage.now, Some(stage.now));
        }
        self.stop_idle_reports();
    }

    fn report(&mut self, stage: &mut Stage<'_>) {
        self.next_report = stage.now + REPORT_INTERVAL;
        let oldest = self.downloads.iter().find(|one| one.request.channel == Channel::MAIN);
        let Some(progress) = oldest.and_then(|one| one.so_far(stage)) else { return };
        let title = stage.trial.scenario.catalogue.title(self.title);
        if !self.playback.on_progress(title, Channel::MAIN, &progress, stage.now) {
            self.cancel(Channel::MAIN, stage);
        } else if stage.skips_reports {
            self.next_report += REPORT_INTERVAL * self.playback.skip_reports(title, &progress, REPORT_INTERVAL);
        }
    }

    /// Reports the progress of every layer, as the rule may be about to give any of them up.
    fn report_layers(&mut self, stage: &Stage<'_>) {
        let layers = self.downloads.iter().filter(|one| matches!(one.request.channel, Channel::Layer(_)));
        for (channel, progress) in layers.filter_map(|one| Some((one.request.channel, one.so_far(stage)?))) {
            self.playback.on_progress(stage.trial.scenario.catalogue.title(self.title), channel, &progress, stage.now);
        }
    }

    fn cancel(&mut self, channel: Channel, stage: &mut Stage<'_>) {
        self.downloads.extract_if(.., |one| one.request.channel == channel).for_each(|download| download.cancel(stage));
        self.stop_idle_reports();
    }

    fn stop_idle_reports(&mut self) {
        if !self.downloads.iter().any(|one| is_steered(&one.request)) {
            self.next_report = Duration::MAX;
        }
    }

    fn cancel_downloads(&mut self, stage: &mut Stage<'_>) {
        self.downloads.drain(..).for_each(|download| download.cancel(stage));
        self.next_report = Duration::MAX;
    }

    fn record_events(&mut self, stage: &mut Stage<'_>) {
        self.playback.take_events().for_each(|(time, event)| stage.observer.observe(Record::new(time, self.id, event)));
    }
}

impl Download {
    /// The download's progress; `None` until a byte has come.
    fn so_far(&self, stage: &Stage<'_>) -> Option<Progress> {
        let State::Flowing(flow) = self.state else { return None };
        let bytes = (stage.delivery.flows.arrived(flow, stage.now.as_secs_f64()) / 8.0) as u64;
        (bytes > 0).then(|| self.progress(bytes, stage.now))
    }
    fn progress(&self, bytes: u64, now: Duration) -> Progress {
        let mut progress = Progress::default();
        (progress.bytes, progress.size) = (bytes, Some(self.size));
        (progress.latency, progress.elapsed) = (self.first_byte.unwrap_or(now) - self.asked, now - self.asked);
        progress
    }

    fn cancel(self, stage: &mut Stage<'_>) {
        if let State::Flowing(flow) = self.state {
            stage.delivery.abandon(flow, stage.now.as_secs_f64());
        }
    }
}

fn is_steered(request: &Request) -> bool {
    matches!(request.channel, Channel::MAIN | Channel::Layer(_))
}

fn url_of(title: u32, request: &Request, stage: &Stage<'_>) -> String {
    let catalogue = &stage.trial.scenario.catalogue;
    stage.trial.path_of(title, &catalogue.resource(catalogue.piece(title, request)).url)
}
