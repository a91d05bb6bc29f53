//! A folder of on-demand titles, each offered as a live stream that plays it over and over.
//!
//! The stream of `/film/main.mpd` has its segments at `/film/main.mpd/<track>/<number>.m4s`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use riffle_dash::{ByteSize, MediaKind, Presentation, Representation, Resource, mpd};
use xxhash_rust::xxh3::xxh3_64;

use crate::asset::{Asset, MANIFEST_TYPE, Refusal, Source};
use crate::folder::{Folder, content_type};
use crate::manifest::{Manifest, Timing, Track, segment_number};
use crate::{LiveSettings, fragment};

/// Stands for the folder while a manifest's URLs are resolved.
const FOLDER_URL: &str = "folder://root";
const MAX_SEGMENT: ByteSize = ByteSize::mib(64);
const MAX_TITLES: usize = 1024;
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

pub(crate) struct LoopedFolder {
    folder: Folder,
    live: LiveSettings,
    titles: Mutex<HashMap<String, Arc<Title>>>,
}

struct Title {
    tracks: Vec<Track>,
    /// For each track, its segments and its timescale.
    sources: Vec<(Representation, u64)>,
    segment_duration: Duration,
    segments: u64,
    chunks: u32,
}

impl LoopedFolder {
    pub(crate) fn new(folder: Folder, live: LiveSettings) -> Self {
        Self { folder, live, titles: Mutex::default() }
    }

    pub(crate) fn find(&self, path: &str, now: SystemTime) -> Result<Asset, Refusal> {
        if content_type(path) == MANIFEST_TYPE {
            let title = self.title(path)?;
            let prefix = &format!("{}/", utf8_percent_encode(path.rsplit('/').next().unwrap_or_default(), IN_PATH));
            let timing = Timing::Live { settings: &self.live, chunks: title.chunks };
            let Title { tracks, segment_duration, .. } = &*title;
            return Ok(
                Manifest { prefix, tracks, segment_duration: *segment_duration, timing, synthetic_seed: None }.asset()
            );
        }
        match path.rsplitn(3, '/').collect::<Vec<_>>()[..] {
            [file, track, manifest] if content_type(manifest) == MANIFEST_TYPE => {
                self.segment(&*self.title(manifest)?, track, segment_number(file).ok_or_else(Refusal::not_found)?, now)
            }
            _ => self.folder.find(path),
        }
    }

    fn segment(&self, title: &Title, track: &str, number: Option<u64>, now: SystemTime) -> Result<Asset, Refusal> {
        let position = title.tracks.iter().position(|known| known.id == track).ok_or_else(Refusal::not_found)?;
        let (representation, timescale) = &title.sources[position];
        let asset = |bytes: Vec<u8>| {
            let version = format!("{:x}", xxh3_64(&bytes));
            Asset::new(title.tracks[position].content_type(), bytes.len() as u64, version, Source::Memory(bytes.into()))
        };
        let Some(number) = number else {
            return Ok(asset(self.read(representation.init.as_ref()).map_err(Refusal::broken)?));
        };
        let start = self.live.admit(number, title.segment_duration, now)?;
        let index = (number - 1) % title.segments;
        let looped = u128::from(number - 1 - index) * title.segment_duration.as_micros();
        let ticks = (looped * u128::from(*timescale) / 1_000_000) as u64;
        let (bytes, ends) = self.shifted(representation, index, ticks).map_err(Refusal::broken)?;
        Ok(asset(bytes).paced(&ends, start, title.segment_duration, now))
    }

    fn title(&self, path: &str) -> Result<Arc<Title>, Refusal> {
        if let Some(title) = self.titles.lock().get(path) {
            return Ok(Arc::clone(title));
        }
        self.folder.resolve(path)?;
        let title =
            self.load(path).map_err(|cause| Refusal::broken(format_args!("{path} cannot be looped: {cause}")))?;
        let mut titles = self.titles.lock();
        if titles.len() == MAX_TITLES {
            titles.clear();
        }
        Ok(Arc::clone(titles.entry(path.to_owned()).or_insert(Arc::new(title))))
    }

    fn load(&self, path: &str) -> Result<Title, String> {
        let url = format!("{FOLDER_URL}{}", utf8_percent_encode(path, IN_PATH));
        let bytes = self.read_up_to(&Resource { url: url.clone(), range: None }, mpd::MAX_SIZE)?;
        let presentation = Presentation::parse(&bytes, &url).map_err(|error| error.to_string())?;
        let (None, [period]) = (&presentation.live, &presentation.periods[..]) else {
            return Err("only an on-demand title of one period can".to_owned());
        };
        let (mut tracks, mut sources) = (Vec::new(), Vec::new());
        for kind in [MediaKind::Video, MediaKind::Audio] {
            let set = period.adaptation_sets.iter().find(|set| set.kind == kind && !set.trick_mode);
            for mut source in set.into_iter().flat_map(|set| set.representations.clone()) {
                if !source.dependencies.is_empty() {
                    return Err("it is layered".to_owned());
                }
                if let Some(index) = source.missing_index() {
                    source.load_index(&self.read(Some(&index))?).map_err(|error| error.to_string())?;
                }
                let timescale =
                    fragment::timescale(&self.read(source.init.as_ref())?).ok_or("it is not fragmented MP4")?;
                let id = format!("{}-{}", kind.as_str(), tracks.len());
                let codecs = source.codecs.clone().unwrap_or_default();
                tracks.push(Track {
                    id,
                    kind,
                    bandwidth: source.bandwidth,
                    codecs,
                    resolution: source.resolution,
                    below: Vec::new(),
                });
                sources.push((source, timescale));
            }
        }

        let (lead, _) = sources.first().ok_or("it has no video or audio")?;
        let first = lead.segment(0).ok_or("it has no segments")?;
        let segment_duration = Duration::from_micros((first.end - first.start).as_micros() as u64);
        // The loop is the longest start in which every track keeps in step with a grid of equal segments.
        let in_step = |index: &u32| {
            let off_grid = |end: Duration| end.abs_diff(segment_duration * (index + 1)) > segment_duration / 8;
            sources.iter().all(|(source, _)| source.segment((*index).into()).is_some_and(|s| !off_grid(s.end)))
        };
        let segments = (0..u32::MAX).take_while(in_step).count() as u64;
        if segments == 0 || segment_duration < Duration::from_millis(10) {
            return Err("its tracks do not have segments of one length, starting at time 0".to_owned());
        }
        let chunks = self.shifted(lead, 0, 0)?.1.len() as u32;
        Ok(Title { tracks, sources, segment_duration, segments, chunks })
    }

    fn shifted(&self, source: &Representation, index: u64, ticks: u64) -> Result<(Vec<u8>, Vec<u64>), String> {
        let bytes = self.read(source.segment(index).map(|segment| segment.resource).as_ref())?;
        fragment::shifted(&bytes, ticks).ok_or_else(|| format!("segment {index} has no fragment with a 64-bit tfdt"))
    }

    fn read(&self, resource: Option<&Resource>) -> Result<Vec<u8>, String> {
        self.read_up_to(resource.ok_or("a track has no initialization segment")?, MAX_SEGMENT)
    }

    fn read_up_to(&self, Resource { url, range }: &Resource, limit: ByteSize) -> Result<Vec<u8>, String> {
        let missing = || format!("{} is not in the folder", url.trim_start_matches(FOLDER_URL));
        let path = percent_decode_str(url.strip_prefix(FOLDER_URL).ok_or_else(missing)?).decode_utf8_lossy();
        let file = self.folder.resolve(&path).map_err(|_| missing())?;
        riffle_net::file::read_range(&file, *range, limit).map_err(|error| format!("{path}: {error}"))
    }
}
