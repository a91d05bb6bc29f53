//! The half of `steady` that watches the links and the viewers, and talks to the proxies above and below.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::{Bitrate, ByteSize, SegmentIdentity, TitleId};

use super::audience::{Audience, Viewings};
use super::cache_view::CacheView;
use super::digest::CacheDigest;
use super::ladder::Ladder;
use super::levers::{Lever, Levers};
use super::recent::Recent;
use super::uplink::{Spares, Uplink};
use super::viewing::Viewing;
use crate::planning::SegmentKey;

/// A segment is prefetched for a viewer who has had this many in a row at one rung.
const SETTLED_SEGMENTS: u32 = 4;
/// Prefetching also needs every link to have this many times the segment's bitrate to spare.
const IDLE_FACTOR: f64 = 3.0;
/// Where every link has this many times the top bitrate to spare, a prefetch saves only a round trip. That is worth it while
/// settled viewers turn away from at most this share of their next segments, which the origin then sends in vain.
const AMPLE_FACTOR: f64 = 8.0;
const MAX_WASTE: f64 = 0.002;
/// The requests of settled viewers over which that share is taken.
const WASTE_MEMORY: f64 = 2000.0;
/// Prefetched segments may take the cache's capacity divided by this.
const PREFETCH_PART: u64 = 128;
const MAX_PREFETCHED: usize = 256;

/// Decides how one cache's video segments go out. It is given only those of on-demand titles.
///
/// The links' spare rates and the titles' weights fade with time. They are worked out again only when `now` or their
/// inputs have changed, so a busy cache saves that work by passing a `now` that moves in steps, such as of 100 ms.
pub struct Pacer {
    levers: Levers,
    uplinks: HashMap<u64, Uplink>,
    origins: HashMap<usize, Origin>,
    /// Keyed by title and period.
    ladders: Recent<(TitleId, u32), Ladder, 4096>,
    /// Keyed by client and title.
    viewings: Recent<(u64, TitleId), Viewing, 100_000>,
    prefetches: PrefetchBudget,
    /// The share of their next segments that settled viewers have lately turned away from.
    waste: f64,
}

/// How a cache reaches a title's origin.
#[derive(Clone, Copy, Debug)]
pub struct UpstreamId {
    origin: usize,
    uplink: u64,
}

/// How to answer one viewer's request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Pacing {
    /// The response is to come no faster than this.
    pub pace: Option<Bitrate>,
    /// The highest rung that the viewer should ask for, if that is not the top one.
    pub ceiling: Option<Bitrate>,
    /// A segment to prefetch.
    pub next: Option<SegmentKey>,
}

#[derive(Default)]
struct Origin {
    audience: Audience,
    /// The spare bit/s of the links beyond the uplink; `None` until a proxy above has been heard.
    beyond: Option<Vec<f64>>,
}

/// Bounds the segments that have been prefetched and are not due yet.
struct PrefetchBudget {
    max_bytes: u64,
    /// For each segment, the time by which it should have been asked for, and its size in bytes.
    pending: VecDeque<(Duration, u64)>,
}

impl UpstreamId {
    /// `origin` is the index among the cache's origins. `uplink` names the next server, which origins may share.
    pub fn new(origin: usize, uplink: u64) -> Self {
        Self { origin, uplink }
    }
}

impl Pacer {
    pub(crate) fn new(capacity: ByteSize, levers: Levers) -> Self {
        Self {
            levers,
            uplinks: HashMap::default(),
            origins: HashMap::default(),
            ladders: Recent::default(),
            viewings: Recent::default(),
            prefetches: PrefetchBudget { max_bytes: capacity.0 / PREFETCH_PART, pending: VecDeque::new() },
            waste: 0.0,
        }
    }

    /// Times a segment that has come whole, `elapsed` after it was asked for. `caches_above` were passed on its way.
    pub fn on_fetched(
        &mut self,
        upstream: UpstreamId,
        size: ByteSize,
        elapsed: Duration,
        caches_above: u32,
        now: Duration,
    ) {
        self.uplinks.entry(upstream.uplink).or_default().on_fetched(size, elapsed, caches_above == 0, now);
    }

    /// The viewings to send up with a request, if there is a proxy above that listens.
    pub fn report(&mut self, upstream: UpstreamId) -> Option<Viewings> {
        self.origins.get_mut(&upstream.origin).filter(|origin| origin.beyond.is_some())?.audience.report()
    }

    /// Counts the viewings that a proxy below has sent with a request.
    pub fn count(&mut self, upstream: UpstreamId, Viewings(viewings): Viewings, now: Duration) {
        if self.levers.has(Lever::Audience) {
            let audience = &mut self.origins.entry(upstream.origin).or_default().audience;
            viewings.into_iter().for_each(|(title, count)| audience.count(title, count, now));
        }
    }

    /// The digest to send down with a segment that a proxy has asked for.
    pub fn digest(
        &mut self,
        upstream: UpstreamId,
        segment: &SegmentIdentity,
        cache: &mut dyn CacheView,
        now: Duration,
    ) -> CacheDigest {
        let origin = self.origins.entry(upstream.origin).or_default();
        if let Some(weight) = origin.audience.new_weight(segment.title, now) {
            cache.weigh(segment.title, weight);
        }
        let ladder = self.ladders.entry((segment.title, segment.period), Ladder::default);
        ladder.survey(segment, cache, now);
        let spares = origin.spares(self.uplinks.get_mut(&upstream.uplink), false, now);
        CacheDigest::new(ladder.hops(spares), origin.audience.likely_share(segment.title, now))
    }

    /// Takes in the digest that a proxy above has sent with a segment.
    pub fn hear(&mut self, upstream: UpstreamId, segment: &SegmentIdentity, digest: CacheDigest) {
        let hops = if self.levers.has(Lever::Outlook) { digest.hops } else { Vec::new() };
        let (spares, above) = hops.into_iter().map(|hop| (hop.spare, hop.rungs)).unzip();
        let origin = self.origins.entry(upstream.origin).or_default();
        origin.audience.hear(segment.title, digest.share);
        origin.beyond = Some(spares);
        self.ladders.entry((segment.title, segment.period), Ladder::default).above = above;
    }

    /// Decides how to answer a viewer, that is a client which is no proxy, who has asked for a segment.
    pub fn pace(
        &mut self,
        client: u64,
        upstream: UpstreamId,
        segment: &SegmentIdentity,
        cache: &mut dyn CacheView,
        now: Duration,
    ) -> Pacing {
        let mut pacing = Pacing::default();
        let Some(key) = SegmentKey::of(segment).filter(|key| !key.audio) else { return pacing };
        let ladder = self.ladders.entry((segment.title, segment.period), Ladder::default);
        ladder.survey(segment, cache, now);
        let Some(position) = ladder.position(key) else { return pacing };
        let viewing = self.viewings.entry((client, segment.title), || Viewing::new(segment, now));
        let was_settled = viewing.streak() >= SETTLED_SEGMENTS;
        viewing.on_request(segment, position, now);
        if was_settled {
            self.waste += (f64::from(u8::from(viewing.streak() == 1)) - self.waste) / WASTE_MEMORY;
        }
        let origin = self.origins.entry(upstream.origin).or_default();

        if viewing.is_playback() {
            let is_alone = origin.beyond.is_none();
            let spares = origin.spares(self.uplinks.get_mut(&upstream.uplink), is_alone, now);
            let sustainable = ladder.sustainable(position, spares, self.levers.has(Lever::Growth));
            let ceiling = viewing.ceiling(sustainable, segment.duration);
            if let Some(pace) = ladder.pace(ceiling, segment.bitrate) {
                pacing.pace = self.levers.has(Lever::Pacing).then_some(pace);
                pacing.ceiling = self.levers.has(Lever::Cmsd).then_some(ceiling.max(segment.bitrate));
            }

            let is_idle = spares.iter().all(|spare| spare >= IDLE_FACTOR * segment.bitrate.0 as f64);
            let is_ample = spares.iter().all(|spare| spare >= AMPLE_FACTOR * ladder.top().0 as f64);
            let is_wasteful = is_ample && self.waste > MAX_WASTE;
            let goes_on = viewing.streak() >= SETTLED_SEGMENTS && position.index + 1 < position.count;
            let next = SegmentKey { number: key.number.saturating_add(1), ..key };
            let wants_next = self.levers.has(Lever::Prefetch) && is_idle && goes_on && !is_wasteful;
            if wants_next && cache.lacks(next) && self.prefetches.take(segment, now) {
                pacing.next = Some(next);
            }
        }
        if viewing.is_new() && self.levers.has(Lever::Audience) {
            origin.audience.count(segment.title, 1, now);
        }
        if let Some(weight) = origin.audience.new_weight(segment.title, now) {
            cache.weigh(segment.title, weight);
        }
        pacing
    }

    /// What to send as `mb` in CMSD with a segment that has just been [paced](Self::pace).
    ///
    /// Players compare it with video and audio together, and keep it until another comes. So it includes the audio, and
    /// names the top rung while there is no ceiling.
    pub fn max_bitrate(&self, segment: &SegmentIdentity, pacing: &Pacing) -> Option<Bitrate> {
        if !self.levers.has(Lever::Cmsd) {
            return None;
        }
        let ladder = self.ladders.latest_or_get(&(segment.title, segment.period))?;
        ladder.position(SegmentKey::of(segment)?).map(|_| ladder.max_bitrate(pacing.ceiling))
    }

    /// The former name of [`Self::digest`].
    #[deprecated(note = "renamed to `digest`")]
    pub fn outlook(
        &mut self,
        upstream: UpstreamId,
        segment: &SegmentIdentity,
        cache: &mut dyn CacheView,
        now: Duration,
    ) -> CacheDigest {
        self.digest(upstream, segment, cache, now)
    }

    /// The former name of [`Self::pace`].
    #[deprecated(note = "renamed to `pace`")]
    pub fn guide(
        &mut self,
        client: u64,
        upstream: UpstreamId,
        segment: &SegmentIdentity,
        cache: &mut dyn CacheView,
        now: Duration,
    ) -> Pacing {
        self.pace(client, upstream, segment, cache, now)
    }
}

impl Origin {
    /// What each link towards this origin has to spare. An uplink that has had no fetch is taken to be unlimited.
    fn spares(&self, uplink: Option<&mut Uplink>, is_alone: bool, now: Duration) -> Spares<'_> {
        let spare = uplink.map(|uplink| uplink.spare(now));
        Spares {
            uplink: spare.map_or(f64::INFINITY, |spare| if is_alone { spare.alone } else { spare.in_chain }),
            beyond: self.beyond.as_deref().unwrap_or_default(),
        }
    }
}

impl PrefetchBudget {
    /// Takes room for one more segment like this one. Returns whether there was any.
    fn take(&mut self, segment: &SegmentIdentity, now: Duration) -> bool {
        self.pending.retain(|(due, _)| *due > now);
        let size = segment.bitrate.bytes_in(segment.duration).0;
        let taken = self.pending.iter().fold(size, |sum, (_, size)| sum.saturating_add(*size));
        let has_room = self.pending.len() < MAX_PREFETCHED && taken <= self.max_bytes;
        if has_room {
            self.pending.push_back((now.saturating_add(segment.duration), size));
        }
        has_room
    }
}
