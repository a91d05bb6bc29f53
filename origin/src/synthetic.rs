//! A catalogue of any size that takes no storage.

use std::time::{Duration, SystemTime};

use riffle_dash::synthetic::Pattern;
use riffle_dash::{Bitrate, ByteSize, MediaKind};

use crate::asset::{Asset, MANIFEST_LIFETIME, Refusal, Source};
use crate::manifest::{Manifest, Timing, Track, canonical_number, segment_number};
use crate::{LiveSettings, OriginError};

const INIT_SIZE: u64 = 800;
/// A low-latency segment is cut into chunks of about this length, and into two at least.
const CHUNK_DURATION: Duration = Duration::from_millis(250);

/// Titles of equal shape, whose segments hold exactly their bitrate in bytes that players can check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Synthetic {
    /// The number of titles.
    pub titles: u64,
    /// The number of segments in a title.
    pub segments: u32,
    /// The length of each, in whole milliseconds.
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
        Self { titles: 25, segments: 25, segment_duration: Duration::from_secs(4), bitrates, audio: None, sizes: None }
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
            sizes.len() == self.segments as usize && sizes.iter().all(|row| row.len() == self.bitrates.len())
        };
        let rules = [
            (self.sizes.iter().all(complete), "there must be a size for each segment at each bitrate"),
            (self.titles > 0, "there must be at least one title"),
            ((1..=10_000_000).contains(&self.segments), "a title must have from 1 to 10,000,000 segments"),
            ((10..=600_000).contains(&self.segment_duration.as_millis()), "a segment must last from 10ms to 10m"),
            ((1..=64).contains(&self.bitrates.len()), "there must be from 1 to 64 bitrates"),
            (self.bitrates.iter().chain(&self.audio).all(sensible), "a bitrate must be from 1k to 10G"),
        ];
        match rules.into_iter().find(|(holds, _)| !holds) {
            Some((_, rule)) => Err(OriginError(rule.to_owned())),
            None => Ok(self),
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
        let (tracks, duration) = (self.tracks(), self.segment_duration);
        let chunks = (duration.div_duration_f64(CHUNK_DURATION).round() as u32).max(2);
        if rest == "manifest.mpd" {
            let timing =
                live.map_or(Timing::OnDemand { segments: self.segments }, |settings| Timing::Live { settings, chunks });
            let synthetic_seed = self.sizes.is_none().then_some(title);
            return Ok(
                Manifest { prefix: "", tracks: &tracks, segment_duration: duration, timing, synthetic_seed }.asset()
            );
        }

        let named = |(id, file)| Some((tracks.iter().find(|track| track.id == id)?, segment_number(file)?));
        let (track, number) = rest.split_once('/').and_then(named).ok_or_else(Refusal::not_found)?;
        let size = number.map_or(INIT_SIZE, |number| self.size(track, number).0);
        let version = format!("{title}-{}-{}-{size}", track.id, number.unwrap_or(0));
        let asset =
            Asset::new(track.content_type(), size, version, Source::Pattern(Pattern::new(title, &track.id, number)));
        match (number, live) {
            (None, _) => Ok(asset),
            (Some(number), None) if (1..=self.segments.into()).contains(&number) => Ok(asset),
            (Some(_), None) => Err(Refusal::not_found()),
            (Some(number), Some(live)) => {
                let ends: Vec<_> = (1..=chunks).map(|chunk| size * u64::from(chunk) / u64::from(chunks)).collect();
                Ok(asset.paced(&ends, live.admit(number, duration, now)?, duration, now))
            }
        }
    }

    /// A live stream goes round the table.
    fn size(&self, track: &Track, number: u64) -> ByteSize {
        let level = self.bitrates.binary_search(&track.bandwidth).ok().filter(|_| track.kind == MediaKind::Video);
        let listed = self
            .sizes
            .as_ref()
            .zip(level)
            .map(|(sizes, level)| sizes[(number.saturating_sub(1) % sizes.len() as u64) as usize][level]);
        listed.unwrap_or(track.bandwidth.bytes_in(self.segment_duration))
    }

    fn tracks(&self) -> Vec<Track> {
        let track = |kind: MediaKind, codecs: &str, bandwidth: Bitrate| {
            let id = format!("{}-{}", kind.as_str(), bandwidth.0);
            Track { id, kind, bandwidth, codecs: codecs.to_owned(), resolution: None }
        };
        let video = self.bitrates.iter().map(|bitrate| track(MediaKind::Video, "avc1.64001f", *bitrate));
        video.chain(self.audio.map(|bitrate| track(MediaKind::Audio, "mp4a.40.2", bitrate))).collect()
    }
}
