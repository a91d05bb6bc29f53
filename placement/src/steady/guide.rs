//! The half of `steady` that watches the links and the viewers, and talks to the proxies above and below.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::{Bitrate, ByteSize, Rung, SegmentIdentity, TitleId};

use super::audience::Audience;
use super::ladder::Ladder;
use super::recent::Recent;
use super::uplink::Uplink;
use super::viewing::Viewing;
use super::{CacheDigest, Lever, Levers, Residency, Viewings};
use crate::Settings;
use crate::planning::SegmentKey;

/// A segment is fetched ahead for a viewer who has had so many in a row at one rung, while every link has so many times its
/// bitrate to spare.
const SETTLED_SEGMENTS: u32 = 4;
const IDLE_FACTOR: f64 = 3.0;
/// Those that are fetched ahead may take this part of the cache, and be this many.
const AHEAD_PART: u64 = 128;
const MAX_AHEAD: usize = 256;

/// Decides how one cache's video segments go out. It is given only those of on-demand titles.
pub struct Pacer {
    levers: Levers,
    capacity: ByteSize,
    uplinks: HashMap<u64, Uplink>,
    origins: HashMap<usize, Origin>,
    /// By title and period.
    ladders: Recent<(TitleId, u32), Ladder, 4096>,
    /// By client and title.
    viewings: Recent<(u64, TitleId), Viewing, 100_000>,
    /// The segments that were fetched ahead: by when each should have been asked for, and its size.
    ahead: VecDeque<(Duration, u64)>,
}

/// What a guide needs of its cache.
pub trait CacheView {
    /// The representations of an on-demand title; none if it is live or not known.
    fn rungs(&self, title: TitleId) -> Vec<Rung>;

    /// The policy's [`presence`](crate::Policy::presence).
    fn presence(&self, rungs: &[Rung]) -> Vec<Residency>;

    /// The policy's [`weigh`](crate::Policy::weigh).
    fn weigh(&mut self, title: TitleId, weight: f64);

    /// Whether a segment would have to be fetched.
    fn lacks(&self, key: SegmentKey) -> bool;
}

/// How a cache reaches a title's origin.
#[derive(Clone, Copy, Debug)]
pub struct UpstreamId {
    origin: usize,
    uplink: u64,
}

/// What to do about one request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pacing {
    /// The response is to come no faster than this.
    pub pace: Option<Bitrate>,
    /// The highest rung that the viewer should ask for, if that is not the top one.
    pub ceiling: Option<Bitrate>,
    /// A segment to fetch ahead.
    pub next: Option<SegmentKey>,
}

#[derive(Default)]
struct Origin {
    audience: Audience,
    /// What the links beyond the uplink had to spare; `None` until a proxy above has been heard.
    beyond: Option<Vec<f64>>,
}

impl UpstreamId {
    /// `origin` is its place among the cache's origins. `uplink` names the next server, which origins may share.
    pub fn new(origin: usize, uplink: u64) -> Self {
        Self { origin, uplink }
    }
}

impl Pacer {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (uplinks, origins, ladders, viewings, ahead) = Default::default();
        Self { levers: settings.levers, capacity: settings.capacity, uplinks, origins, ladders, viewings, ahead }
    }

    /// A segment has come whole, `elapsed` after it was asked for. `caches_above` were passed on its way.
    pub fn on_fetched(&mut self, way: UpstreamId, size: ByteSize, elapsed: Duration, caches_above: u32, now: Duration) {
        self.uplinks.entry(way.uplink).or_default().on_fetched(size, elapsed, caches_above == 0, now);
    }

    /// What to send up with a request, if there is a proxy above that listens.
    pub fn report(&mut self, way: UpstreamId) -> Option<Viewings> {
        self.origins.get_mut(&way.origin).filter(|origin| origin.beyond.is_some())?.audience.report()
    }

    /// Takes in what came up with a request.
    pub fn count(&mut self, way: UpstreamId, Viewings(viewings): Viewings, now: Duration) {
        if self.levers.has(Lever::Audience) {
            let audience = &mut self.origins.entry(way.origin).or_default().audience;
            viewings.into_iter().for_each(|(title, count)| audience.count(title, count, now));
        }
    }

    /// What to send down with a segment that a proxy has asked for.
    pub fn outlook(
        &mut self,
        way: UpstreamId,
        segment: &SegmentIdentity,
        stock: &mut dyn CacheView,
        now: Duration,
    ) -> CacheDigest {
        let (share, spares) = (self.weigh(way, segment.title, stock, now), self.spares(way, now));
        let ladder = self.ladders.entry((segment.title, segment.period), Ladder::default);
        ladder.survey(segment, stock, now);
        CacheDigest::new(ladder.hops(&spares), share)
    }

    /// Takes in what came down with a segment.
    pub fn hear(&mut self, way: UpstreamId, segment: &SegmentIdentity, CacheDigest { hops, share }: CacheDigest) {
        let heeded = hops.into_iter().filter(|_| self.levers.has(Lever::Outlook));
        let (spares, above) = heeded.map(|hop| (hop.spare, hop.rungs)).unzip();
        let origin = self.origins.entry(way.origin).or_default();
        origin.audience.hear(segment.title, share);
        origin.beyond = Some(spares);
        self.ladders.entry((segment.title, segment.period), Ladder::default).above = above;
    }

    /// A client that is no proxy has asked for a segment.
    pub fn guide(
        &mut self,
        client: u64,
        way: UpstreamId,
        segment: &SegmentIdentity,
        stock: &mut dyn CacheView,
        now: Duration,
    ) -> Pacing {
        let (levers, spares) = (self.levers, self.spares(way, now));
        let Some(key) = SegmentKey::of(segment).filter(|key| !key.audio) else { return Pacing::default() };
        let ladder = self.ladders.entry((segment.title, segment.period), Ladder::default);
        ladder.survey(segment, stock, now);
        let Some(position) = ladder.position(key) else { return Pacing::default() };
        let viewing = self.viewings.entry((client, segment.title), || Viewing::new(segment, now));
        viewing.on_request(segment, position, now);

        let (mut guidance, is_new) = (Pacing::default(), viewing.is_new());
        if viewing.is_playback() {
            let sustainable = ladder.sustainable(position, &spares, levers.has(Lever::Growth));
            let ceiling = viewing.ceiling(sustainable, segment.duration);
            let pace = ladder.pace(ceiling, segment.bitrate);
            guidance.pace = pace.filter(|_| levers.has(Lever::Pacing));
            guidance.ceiling = pace.and(Some(ceiling.max(segment.bitrate))).filter(|_| levers.has(Lever::Cmsd));

            let is_idle = spares.iter().all(|spare| *spare >= IDLE_FACTOR * segment.bitrate.0 as f64);
            let goes_on = viewing.streak() >= SETTLED_SEGMENTS && position.index + 1 < position.count;
            guidance.next = (levers.has(Lever::Prefetch) && is_idle && goes_on)
                .then(|| SegmentKey { number: key.number.saturating_add(1), ..key })
                .filter(|next| stock.lacks(*next) && self.may_fetch_ahead(segment, now));
        }
        if is_new {
            self.count(way, Viewings(vec![(segment.title, 1)]), now);
        }
        self.weigh(way, segment.title, stock, now);
        guidance
    }

    /// What to send as `mb` in CMSD with a segment that has just been [guided](Self::guide).
    ///
    /// Players compare it with video and audio together, and keep it until another comes. So it includes the audio, and
    /// names the top rung while there is no ceiling.
    pub fn max_bitrate(&self, segment: &SegmentIdentity, guidance: &Pacing) -> Option<Bitrate> {
        let ladder = self.ladders.0.get(&(segment.title, segment.period)).filter(|_| self.levers.has(Lever::Cmsd))?;
        ladder.position(SegmentKey::of(segment)?).map(|_| ladder.max_bitrate(guidance.ceiling))
    }

    /// What each link has to spare, from the uplink on.
    fn spares(&self, way: UpstreamId, now: Duration) -> Vec<f64> {
        let own = self.uplinks.get(&way.uplink).map_or(f64::INFINITY, |uplink| uplink.spare(now));
        let beyond = self.origins.get(&way.origin).and_then(|origin| origin.beyond.as_deref());
        [&[own], beyond.unwrap_or_default()].concat()
    }

    /// Tells the policy what the wider audience makes of a title, and returns its share of the viewings.
    fn weigh(&self, way: UpstreamId, title: TitleId, stock: &mut dyn CacheView, now: Duration) -> Option<f64> {
        let (counted, likely) = self.origins.get(&way.origin)?.audience.shares(title, now)?;
        stock.weigh(title, likely / counted);
        Some(likely)
    }

    fn may_fetch_ahead(&mut self, segment: &SegmentIdentity, now: Duration) -> bool {
        self.ahead.retain(|(due, _)| *due > now);
        let size = segment.bitrate.bytes_in(segment.duration).0;
        let taken = self.ahead.iter().fold(size, |sum, (_, size)| sum.saturating_add(*size));
        let has_room = self.ahead.len() < MAX_AHEAD && taken <= self.capacity.0 / AHEAD_PART;
        self.ahead.extend(has_room.then_some((now.saturating_add(segment.duration), size)));
        has_room
    }
}
