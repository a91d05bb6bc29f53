//! A catalogue of any size that takes no storage.

use std::time::{Duration, SystemTime};

use riffle_dash::synthetic::Pattern;
use riffle_dash::{Bitrate, ByteSize, MediaKind};

use crate::asset::{Asset, MANIFEST_LIFETIME, Refusal, Source};
use crate::manifest::{Manifest, Timing, Track, canonical_number, segment_number};
use crate::{LiveSettings, OriginError};

const INIT_SIZE: u64 = 800;
const MAX_SHAPES: usize = 64;
/// A low-latency segment is cut into chunks of about this length, and into two at least.
const CHUNK_DURATION: Duration = Duration::from_millis(250);

/// Titles whose segments hold exactly their bitrate in bytes that players can check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Synthetic {
    /// The number of titles.
    pub titles: u64,
    /// The number of segments in a title; several are dealt out among the titles in turn.
    pub segments: Vec<u32>,
    /// The factors by which a title's bitrates are multiplied; several are dealt out among the titles in turn.
    pub scales: Vec<f64>,
    /// Whether each bitrate is a layer over those below it, and holds only the difference.
    pub layered: bool,
    /// The length of a segment, in whole milliseconds.
    pub segment_duration: Duration,
    /// The video ladder.
    pub bitrates: Vec<Bitrate>,
    /// The bitrate of a separate audio track.
    pub audio: Option<Bitrate>,
    /// The real sizes of the video, by segment and then by rising bitrate. Players cannot check such bytes.
    pub sizes: Option<Vec<Vec<ByteSize>>>,
}

impl Default for Synthetic {
    /// The small catalogue of the RippleCache paper.
    fn default() -> Self {
        let bitrates = [1_000_000, 2_500_000, 5_000_000, 8_000_000].map(Bitrate).to_vec();
        Self {
            titles: 25,
            segments: vec![25],
            scales: vec![1.0],
            layered: false,
            segment_duration: Duration::from_secs(4),
            bitrates,
            audio: None,
            sizes: None,
        }
    }
}

impl Synthetic {
    /// The catalogue as it is served, with its ladder sorted, if it is within the limits.
    pub fn checked(mut self) -> Result<Self, OriginError> {
        self.bitrates.sort_unstable();
        self.bitrates.dedup();
        self.segment_duration = Duration::from_millis(self.segment_duration.as_millis() as u64);
        let sensible = |bitrate: &Bitrate| (1_000..=10_000_000_000).contains(&bitrate.0);
        let complete = |sizes: &Vec<Vec<ByteSize>>| {
            self.segments == [sizes.len() as u32]
                && self.scales == [1.0]
                && sizes.iter().all(|row| row.len() == self.bitrates.len())
        };
        let shapes = self.shapes();
        let is_dealt = |count: usize| (1..=MAX_SHAPES).contains(&count) && [1, shapes].contains(&count);
        if !is_dealt(self.segments.len()) || !is_dealt(self.scales.len()) {
            return Err(OriginError(format!("lengths and scales must be one, or as many of each, up to {MAX_SHAPES}")));
        }
        let ladders: Vec<_> = (1..=shapes as u64).map(|title| self.ladder_of(title)).collect();
        let grows = |row: &Vec<ByteSize>| row.is_sorted_by(|lower, upper| lower < upper);
        let rules = [
            (self.sizes.iter().all(complete), "there must be a size for each segment at each bitrate"),
            (self.titles > 0, "there must be at least one title"),
            (
                self.segments.iter().all(|count| (1..=10_000_000).contains(count)),
                "a title must have from 1 to 10,000,000 segments",
            ),
            ((10..=600_000).contains(&self.segment_duration.as_millis()), "a segment must last from 10ms to 10m"),
            ((1..=64).contains(&self.bitrates.len()), "there must be from 1 to 64 bitrates"),
            (ladders.iter().flatten().chain(&self.audio).all(sensible), "a bitrate must be from 1k to 10G"),
            (
                ladders.iter().all(|ladder| {
                    ladder.is_sorted_by(|lower, upper| {
                        upper.0 >= lower.0.saturating_add(if self.layered { 1000 } else { 1 })
                    })
                }),
                "scaled bitrates must differ, and a layer must add 1k at least",
            ),
            (
                !self.layered || self.sizes.iter().flatten().all(grows),
                "each layered size must be above the one below, which it includes",
            ),
        ];
        match rules.into_iter().find(|(holds, _)| !holds) {
            Some((_, rule)) => Err(OriginError(rule.to_owned())),
            None => Ok(self),
        }
    }

    /// How many titles there are before their lengths and ladders repeat.
    pub fn shapes(&self) -> usize {
        self.segments.len().max(self.scales.len())
    }

    /// The number of segments in a title. Titles count from 1.
    pub fn length_of(&self, title: u64) -> u32 {
        self.segments[(title - 1) as usize % self.segments.len()]
    }

    /// A title's bitrates. A layer's bitrate includes the layers below.
    pub fn ladder_of(&self, title: u64) -> Vec<Bitrate> {
        let scale = self.scales[(title - 1) as usize % self.scales.len()];
        self.bitrates.iter().map(|bitrate| Bitrate((bitrate.0 as f64 * scale).round() as u64)).collect()
    }

    /// The size of a video segment, or of its own layer, in a title with this ladder. A live stream goes round the table.
    pub fn size(&self, ladder: &[Bitrate], level: usize, number: u64) -> ByteSize {
        let own = |whole: &dyn Fn(usize) -> u64| {
            if self.layered && level > 0 { whole(level) - whole(level - 1) } else { whole(level) }
        };
        match &self.sizes {
            Some(sizes) => {
                ByteSize(own(&|level| sizes[(number.saturating_sub(1) % sizes.len() as u64) as usize][level].0))
            }
            None => Bitrate(own(&|level| ladder[level].0)).bytes_in(self.segment_duration),
        }
    }

    pub(crate) fn find(&self, path: &str, live: Option<&LiveSettings>, now: SystemTime) -> Result<Asset, Refusal> {
        if path == "/" {
            let listing = format!("/title-1/manifest.mpd to /title-{}/manifest.mpd\n", self.titles);
            return Ok(Asset::text("text/plain", listing, MANIFEST_LIFETIME));
        }
        let (title, rest) =
            path.strip_prefix("/title-").and_then(|p| p.split_once('/')).ok_or_else(Refusal::not_found)?;
        let title = canonical_number(title).filter(|n| (1..=self.titles).contains(n)).ok_or_else(Refusal::not_found)?;
        let (ladder, segments) = (self.ladder_of(title), self.length_of(title));
        let (tracks, duration) = (self.tracks(&ladder), self.segment_duration);
        let chunks = (duration.div_duration_f64(CHUNK_DURATION).round() as u32).max(2);
        if rest == "manifest.mpd" {
            let timing = live.map_or(Timing::OnDemand { segments }, |settings| Timing::Live { settings, chunks });
            let synthetic_seed = self.sizes.is_none().then_some(title);
            return Ok(
                Manifest { prefix: "", tracks: &tracks, segment_duration: duration, timing, synthetic_seed }.asset()
            );
        }

        let named = |(id, file)| Some((tracks.iter().position(|track| track.id == id)?, segment_number(file)?));
        let (place, number) = rest.split_once('/').and_then(named).ok_or_else(Refusal::not_found)?;
        let track = &tracks[place];
        let size = match number {
            Some(number) if track.kind == MediaKind::Video => self.size(&ladder, place, number).0,
            Some(_) => track.bandwidth.bytes_in(duration).0,
            None => INIT_SIZE,
        };
        let version = format!("{title}-{}-{}-{size}", track.id, number.unwrap_or(0));
        let asset =
            Asset::new(track.content_type(), size, version, Source::Pattern(Pattern::new(title, &track.id, number)));
        match (number, live) {
            (None, _) => Ok(asset),
            (Some(number), None) if (1..=segments.into()).contains(&number) => Ok(asset),
            (Some(_), None) => Err(Refusal::not_found()),
            (Some(number), Some(live)) => {
                let ends: Vec<_> = (1..=chunks).map(|chunk| size * u64::from(chunk) / u64::from(chunks)).collect();
                Ok(asset.paced(&ends, live.admit(number, duration, now)?, duration, now))
            }
        }
    }

    /// A title's tracks, the video ones first.
    fn tracks(&self, ladder: &[Bitrate]) -> Vec<Track> {
        let id = |kind: MediaKind, bandwidth: &Bitrate| format!("{}-{}", kind.as_str(), bandwidth.0);
        let track = |kind: MediaKind, codecs: &str, bandwidth: Bitrate, below: &[Bitrate]| {
            let below = below.iter().map(|lower| id(kind, lower)).collect();
            Track { id: id(kind, &bandwidth), kind, bandwidth, codecs: codecs.to_owned(), resolution: None, below }
        };
        let video = ladder.iter().enumerate().map(|(level, bitrate)| match level {
            1.. if self.layered => track(MediaKind::Video, "svc1.56001f", *bitrate, &ladder[..level]),
            _ => track(MediaKind::Video, "avc1.64001f", *bitrate, &[]),
        });
        video.chain(self.audio.map(|bitrate| track(MediaKind::Audio, "mp4a.40.2", bitrate, &[]))).collect()
    }
}
