//! One viewing on real sockets: the playback machine, its downloads, and the refreshing of a live manifest.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::{AbortHandle, Abortable, FuturesUnordered};
use parking_lot::Mutex;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use riffle_dash::Bitrate;
use riffle_dash::cmcd::Cmcd;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::download::Download;
use super::{Agent, Assist, ViewingError, manifest, wall_clock};
use crate::abr::RuleSpec;
use crate::event::{Ending, Event};
use crate::playback::{Action, Channel, Delivery, Playback, Progress, ViewerBehaviour};
use crate::programme::{Layout, ManifestProgramme};

/// No manifest is fetched more often than this, whatever it says.
const MIN_REFRESH: Duration = Duration::from_secs(1);
/// A player that is running out of listed segments asks this often, if the manifest's own period is longer.
const STARVED_REFRESH: Duration = Duration::from_secs(2);
/// A live stream that lists nothing new for this many timeouts has failed.
const TIMEOUTS_WITHOUT_NEWS: u32 = 3;

/// The title, rule and behaviour of one viewing.
#[non_exhaustive]
pub struct Viewer<'a> {
    /// The manifest's URL.
    pub url: &'a Url,
    /// The ABR rule.
    pub rule: &'a RuleSpec,
    /// What the viewer does besides watching.
    pub habits: ViewerBehaviour,
    /// How far behind a live edge to play, if not as the manifest suggests.
    pub live_delay: Option<Duration>,
    /// The generator for everything that happens in the viewing.
    pub rng: ChaCha8Rng,
    /// The controller that assists the player, if any.
    pub assist: Option<&'a Assist>,
    /// The time on the run's clock at which the viewer leaves at the latest.
    pub until: Option<Duration>,
}

impl<'a> Viewer<'a> {
    /// A viewer without assistance, who plays a live stream at the delay that its manifest suggests.
    pub fn new(url: &'a Url, rule: &'a RuleSpec, behaviour: ViewerBehaviour, rng: ChaCha8Rng) -> Self {
        Self { url, rule, habits: behaviour, live_delay: None, rng, assist: None, until: None }
    }
}

pub(super) struct Viewing<'a> {
    pub(super) agent: &'a Agent,
    /// Hashes of the initialization segments at hand.
    pub(super) inits: Mutex<Vec<u64>>,
    state: Mutex<State>,
    /// Tells the main loop to ask the machine again.
    changed: Notify,
    overlaps: bool,
    live_delay: Option<Duration>,
}

struct State {
    playback: Playback,
    layout: Option<Arc<Layout>>,
    edge_offset: f64,
    cmcd: Cmcd,
}

/// Plays one title until it ends, fails or is stopped, and records all of it.
pub(crate) async fn watch(agent: &Agent, viewer: Viewer<'_>, stop: &CancellationToken) -> Ending {
    let (now, rule) = (agent.now(), viewer.rule.build());
    agent.record(
        now,
        Event::Start {
            url: viewer.url.to_string(),
            abr: viewer.rule.label().to_owned(),
            trace: agent.trace_name().to_owned(),
        },
    );
    *agent.trouble.lock() = None;
    let mut cmcd = Cmcd::default();
    // Drawn from a copy, so that playback gets the same numbers as it does in virtual time.
    let session = ChaCha8Rng::from_seed(viewer.rng.get_seed()).random();
    (cmcd.session, cmcd.content) = (session, xxh3_64(viewer.url.path().as_bytes()));
    let overlaps = rule.overlap().is_some();
    let playback = Playback::new(rule, viewer.habits, viewer.rng, now).until(viewer.until);
    let state = State { playback, layout: None, edge_offset: 0.0, cmcd };
    let viewing = Viewing {
        agent,
        inits: Mutex::default(),
        state: Mutex::new(state),
        changed: Notify::new(),
        overlaps,
        live_delay: viewer.live_delay,
    };

    let ending = match stop.run_until_cancelled(viewing.run(viewer.url, viewer.assist)).await {
        Some(result) => result.unwrap_or_else(Ending::from),
        // A viewing that is stopped while still retrying its first segment counts as failed.
        None => match agent.trouble.lock().take() {
            Some(error) if viewing.cmcd().throughput.is_none() => Ending::from(error),
            _ => Ending::Stopped,
        },
    };
    let playback = &mut viewing.state.lock().playback;
    playback.advance(agent.commons.stopped_at.get().copied().unwrap_or_else(|| agent.now()));
    viewing.record_events(playback);
    agent.record(playback.now(), Event::End(ending.clone()));
    ending
}

impl Viewing<'_> {
    async fn run(&self, url: &Url, assist: Option<&Assist>) -> Result<Ending, ViewingError> {
        Box::pin(self.load(url.as_str())).await?;
        let mut refreshing = pin!(self.keep_manifest_current(url.to_string()));
        let mut advising = OptionFuture::from(assist.map(|assist| Box::pin(self.keep_advised(assist, url))));
        // For each channel: the signal that its last download has ended, and the handle that aborts that download.
        let (mut downloads, mut lasts) = (FuturesUnordered::new(), Vec::<(Channel, _, AbortHandle)>::new());
        loop {
            let wake = match self.with_playback(|playback, programme, now| playback.poll(programme, now)) {
                Action::Fetch(request) => {
                    let ((_turn, next), (handle, registration)) = (oneshot::channel(), AbortHandle::new_pair());
                    let previous = lasts.extract_if(.., |last| last.0 == request.channel).next().map(|last| last.1);
                    lasts.push((request.channel, next, handle));
                    let download = Download { viewing: self, layout: self.layout(), request, previous, _turn };
                    downloads.push(Abortable::new(download.run(), registration));
                    continue;
                }
                Action::Cancel(channel) => {
                    lasts.extract_if(.., |last| last.0 == channel).for_each(|last| last.2.abort());
                    continue;
                }
                Action::CancelAll => {
                    downloads.clear();
                    continue;
                }
                Action::End(ending) => return Ok(ending),
                Action::Wait(wake) => wake.unwrap_or(Duration::MAX),
            };
            tokio::select! {
                            biased;
                            Some(result) = downloads.next() => result.unwrap_or(Ok(()))?,
                            Err(error) = &mut refreshing => return Err(error),
                            () = self.changed.notified() => {}
            Some(never) = &mut advising => match never {},
                            () = self.agent.commons.clock.sleep_until(wake) => tokio::task::yield_now().await,
                        }
        }
    }

    async fn load(&self, url: &str) -> Result<(), ViewingError> {
        let previous = self.state.lock().layout.clone();
        let layout = manifest::load(self.agent, url, &self.cmcd(), previous.is_some()).await?;
        let start_of = |layout: &Layout| layout.live.as_ref().map(|live| live.availability_start);
        let edge_offset = match (&layout.live, previous.and_then(|previous| start_of(&previous))) {
            (Some(live), known) if known != start_of(&layout) => {
                Some(layout.reconcile(wall_clock::edge_offset(self.agent, live).await, self.agent.now()))
            }
            _ => None,
        };
        let mut state = self.state.lock();
        state.cmcd.live = Some(layout.live.is_some());
        (state.edge_offset, state.layout) = (edge_offset.unwrap_or(state.edge_offset), Some(layout));
        self.changed.notify_one();
        Ok(())
    }

    /// A refresh that fails does not end the viewing while there is still something to play.
    async fn keep_manifest_current(&self, mut url: String) -> Result<Infallible, ViewingError> {
        let clock = self.agent.commons.clock;
        let patience = self.agent.commons.settings.timeout * TIMEOUTS_WITHOUT_NEWS;
        let mut fetched = clock.now();
        // The last time at which the manifest listed enough to play.
        let mut fed = clock.now();
        let mut failure = None;
        loop {
            let Some((period, location)) =
                self.layout().live.as_ref().and_then(|live| Some((live.update_period?, live.location.clone())))
            else {
                return std::future::pending().await;
            };
            url = location.unwrap_or(url);
            let due = fetched + period.max(MIN_REFRESH);
            clock.sleep_until(due.min(clock.now() + STARVED_REFRESH)).await;
            let starved = self.with_playback(|playback, _, now| {
                playback.advance(now);
                playback.needs_news_within(STARVED_REFRESH + MIN_REFRESH / 2)
            });
            if !starved {
                fed = clock.now();
            } else if clock.now() - fed > patience {
                return Err(failure.unwrap_or_else(|| ViewingError::new(&url, "the live stream has stopped")));
            }
            if starved || clock.now() >= due {
                fetched = clock.now();
                failure = Box::pin(self.load(&url)).await.err();
            }
        }
    }

    /// Reports a download's progress to playback; `false` if the download is abandoned.
    pub(super) fn on_progress(&self, channel: Channel, progress: &Progress) -> bool {
        if self.overlaps || matches!(channel, Channel::Layer(_)) || !progress.playable.is_zero() {
            self.changed.notify_one();
        }
        self.with_playback(|playback, programme, now| playback.on_progress(programme, channel, progress, now))
    }

    pub(super) fn on_complete(&self, channel: Channel, delivery: Delivery) {
        if matches!(channel, Channel::MAIN | Channel::Layer(_)) {
            let Progress { bytes, elapsed, .. } = delivery.progress;
            self.state.lock().cmcd.throughput =
                Some(Bitrate((bytes as f64 * 8.0 / elapsed.as_secs_f64().max(1e-4)) as u64));
        }
        self.with_playback(|playback, programme, now| playback.on_complete(programme, channel, delivery, now));
    }

    pub(super) fn on_missing(&self, channel: Channel) {
        self.state.lock().playback.on_missing(channel);
    }

    /// The CMCD keys that every request of the viewing carries.
    pub(super) fn cmcd(&self) -> Cmcd {
        self.state.lock().cmcd.clone()
    }

    fn layout(&self) -> Arc<Layout> {
        self.state.lock().layout.clone().expect("the manifest is loaded first")
    }

    pub(super) fn with_playback<T>(&self, act: impl FnOnce(&mut Playback, &ManifestProgramme<'_>, Duration) -> T) -> T {
        let layout = self.layout();
        let state = &mut *self.state.lock();
        let programme = ManifestProgramme { layout: &layout, edge_offset: state.edge_offset, delay: self.live_delay };
        let result = act(&mut state.playback, &programme, self.agent.now());
        self.record_events(&mut state.playback);
        result
    }

    fn record_events(&self, playback: &mut Playback) {
        playback.take_events().for_each(|(time, event)| self.agent.record(time, event));
    }
}
