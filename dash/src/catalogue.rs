//! From a request back to the segment, by matching templates instead of listing every URL.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::representation::Addressing;
use crate::template::{Template, Values};
use crate::timeline::Slot;
use crate::{ByteRange, Live, Part, Presentation, Representation, Resource, SegmentIdentity, SidxError, TitleId, url};

/// The titles that are known, searchable by request.
///
/// Hosts are ignored, because a manifest may name its segments by any of a service's names. Query parameters count
/// only as far as they tell segments apart, so tokens that players add do no harm.
#[derive(Debug, Default)]
pub struct Catalogue {
    titles: HashMap<TitleId, Title>,
    /// Rules by the text of their path up to its first variable.
    rules: HashMap<String, Vec<Rule>>,
    /// No rule has ever had a longer prefix. It keeps a long URL full of digits from costing its length squared.
    longest_prefix: usize,
}

/// What a request asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Located {
    /// The segment.
    pub identity: SegmentIdentity,
    /// All the bytes of the segment, where it is part of a larger file.
    pub range: Option<ByteRange>,
    /// Whether it belongs to a live stream.
    pub live: bool,
    /// When a live segment leaves the time-shift window.
    pub expires: Option<SystemTime>,
}

/// One representation of an on-demand title.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Rung {
    /// Its first segment.
    pub first: SegmentIdentity,
    /// How many it has.
    pub count: u64,
}

impl Rung {
    /// Describes a representation.
    pub fn new(first: SegmentIdentity, count: u64) -> Self {
        Self { first, count }
    }
}

#[derive(Debug)]
struct Title {
    live: Option<Live>,
    tracks: Vec<Track>,
    prefixes: Vec<String>,
}

#[derive(Debug)]
struct Track {
    identity: SegmentIdentity,
    period_start: Duration,
    representation: Representation,
}

#[derive(Debug)]
struct Rule {
    title: TitleId,
    track: usize,
    path: Template,
    parameters: Vec<Template>,
    target: Target,
}

#[derive(Debug)]
enum Target {
    Init,
    Numbered,
    /// Neighbouring entries of a list that share one URL.
    Listed(std::ops::Range<usize>),
    Indexed,
}

impl Catalogue {
    /// Adds a title, or replaces what was known of it.
    pub fn insert(&mut self, id: TitleId, presentation: Presentation) {
        self.remove(id);
        let mut title = Title { live: presentation.live, tracks: Vec::new(), prefixes: Vec::new() };
        for (period_index, period) in (0..).zip(presentation.periods) {
            let mut layers = HashMap::new();
            for set in period.adaptation_sets {
                for representation in set.representations {
                    let below = representation.dependencies.iter().map(|id| layers.get(id).copied().unwrap_or(0u8));
                    let layer = below.max().map_or(0, |top| top.saturating_add(1));
                    layers.insert(representation.id.clone(), layer);
                    for (template, target) in targets(&representation) {
                        let (path, parameters) = template.split();
                        self.longest_prefix = self.longest_prefix.max(path.prefix().len());
                        title.prefixes.push(path.prefix().to_owned());
                        let rules = self.rules.entry(path.prefix().to_owned()).or_insert_with(|| Vec::with_capacity(1));
                        rules.push(Rule { title: id, track: title.tracks.len(), path, parameters, target });
                    }
                    let base = SegmentIdentity::video(id, representation.bandwidth, Part::Unnumbered, Duration::ZERO);
                    let identity = SegmentIdentity { period: period_index, kind: set.kind, layer, ..base };
                    title.tracks.push(Track { identity, period_start: period.start, representation });
                }
            }
        }
        title.prefixes.sort_unstable();
        title.prefixes.dedup();
        self.titles.insert(id, title);
    }

    /// Forgets a title.
    pub fn remove(&mut self, id: TitleId) {
        for prefix in self.titles.remove(&id).into_iter().flat_map(|title| title.prefixes) {
            let Some(rules) = self.rules.get_mut(&prefix) else { continue };
            rules.retain(|rule| rule.title != id);
            if rules.is_empty() {
                self.rules.remove(&prefix);
            }
        }
    }

    /// The segment that a URL, or a path with its query, asks for. Within a file of many segments, that is the one
    /// that holds all of `range`, or else [`Part::Unnumbered`].
    pub fn locate(&self, url: &str, range: Option<ByteRange>) -> Option<Located> {
        let candidates = self.matching(url).into_iter().filter_map(|(rule, values, agreeing)| {
            let title = &self.titles[&rule.title];
            let (located, listed) =
                title.tracks[rule.track].locate(title.live.as_ref(), &rule.target, values, range)?;
            Some(((agreeing, listed), located))
        });
        candidates.max_by_key(|(rank, _)| *rank).map(|(_, located)| located)
    }

    /// Learns the segments of a single file from the bytes that [`Part::Index`] stands for.
    pub fn load_index(&mut self, url: &str, bytes: &[u8]) -> Result<(), SidxError> {
        let indexed = self.matching(url).into_iter().filter(|(rule, ..)| matches!(rule.target, Target::Indexed));
        for (title, track) in indexed.map(|(rule, ..)| (rule.title, rule.track)).collect::<Vec<_>>() {
            if let Some(title) = self.titles.get_mut(&title) {
                title.tracks[track].representation.load_index(bytes)?;
            }
        }
        Ok(())
    }

    /// A title's representations; none if it is live or not known.
    pub fn rungs(&self, title: TitleId) -> Vec<Rung> {
        let rung = |Track { identity, representation, .. }: &Track| {
            let first = representation.segment(0)?;
            Some(Rung::new(
                SegmentIdentity { part: Part::Media(first.number), duration: first.duration, ..*identity },
                representation.segment_count()?,
            ))
        };
        self.titles
            .get(&title)
            .filter(|title| title.live.is_none())
            .into_iter()
            .flat_map(|title| &title.tracks)
            .filter_map(rung)
            .collect()
    }

    /// Where the segment with this number is, in the first of a title's representations that is `wanted`.
    pub fn resource(&self, title: TitleId, wanted: impl Fn(&SegmentIdentity) -> bool, number: u64) -> Option<Resource> {
        let Track { representation, .. } =
            self.titles.get(&title)?.tracks.iter().find(|track| wanted(&track.identity))?;
        Some(representation.segment(representation.timeline.with_number(number)?.index)?.resource)
    }

    /// Whether `url` is one of a title's files. Several titles may share a file.
    pub fn names(&self, title: TitleId, url: &str) -> bool {
        self.matching(url).into_iter().any(|(rule, ..)| rule.title == title)
    }

    /// Whether `url` is a single file whose index has yet to be loaded.
    pub fn lacks_index(&self, url: &str) -> bool {
        let track = |rule: &Rule| &self.titles[&rule.title].tracks[rule.track];
        self.matching(url).into_iter().any(|(rule, ..)| track(rule).representation.missing_index().is_some())
    }

    /// Where the indexes of a title are that have yet to be loaded.
    pub fn missing_indexes(&self, title: TitleId) -> Vec<Resource> {
        let tracks = self.titles.get(&title).into_iter().flat_map(|title| &title.tracks);
        tracks.filter_map(|track| track.representation.missing_index()).collect()
    }

    /// The rules that fit, each with the values it read and the number of its query parameters that agree.
    fn matching(&self, url: &str) -> Vec<(&Rule, Values, usize)> {
        let (path, query) = url::path_and_query(url);
        let path = url::decoded(path);
        let given: Vec<_> = query.split('&').map(url::decoded).collect();
        // A variable starts with a digit, so a prefix ends before one, or with the path.
        let ends = path.match_indices(|c: char| c.is_ascii_digit()).map(|(at, _)| at).chain([path.len()]);
        let rules =
            ends.take_while(|end| *end <= self.longest_prefix).filter_map(|end| self.rules.get(&path[..end])).flatten();
        let fit = |rule: &Rule| {
            let mut values = rule.path.read(&path, Values::default())?;
            let mut agreeing = 0;
            for parameter in &rule.parameters {
                match given.iter().find_map(|text| parameter.read(text, values)) {
                    Some(read) => (values, agreeing) = (read, agreeing + 1),
                    None if parameter.variables() > 0 => return None,
                    None => {}
                }
            }
            Some((values, agreeing))
        };
        rules.filter_map(|rule| fit(rule).map(|(values, agreeing)| (rule, values, agreeing))).collect()
    }
}

fn targets(representation: &Representation) -> Vec<(Template, Target)> {
    let mut targets: Vec<_> =
        representation.init.iter().map(|init| (Template::literal(&init.url), Target::Init)).collect();
    match &representation.addressing {
        Addressing::Template { media, .. } => targets.push((media.clone(), Target::Numbered)),
        Addressing::Indexed { url, .. } => targets.push((Template::literal(url), Target::Indexed)),
        Addressing::List(resources) => {
            let mut start = 0;
            for same_url in resources.chunk_by(|a, b| a.url == b.url) {
                targets.push((Template::literal(&same_url[0].url), Target::Listed(start..start + same_url.len())));
                start += same_url.len();
            }
        }
    }
    targets
}

impl Track {
    /// The flag tells whether the manifest lists the answer, as opposed to only making it likely.
    fn locate(
        &self,
        live: Option<&Live>,
        target: &Target,
        values: Values,
        wanted: Option<ByteRange>,
    ) -> Option<(Located, bool)> {
        let timeline = &self.representation.timeline;
        let holds = |range: Option<ByteRange>| range.is_none_or(|range| wanted.is_some_and(|w| range.contains(w)));
        let starts_in_time = |range: Option<ByteRange>| range.map(ByteRange::first) <= wanted.map(ByteRange::first);
        let part = |part, range| {
            let identity = SegmentIdentity { part, ..self.identity };
            (Located { identity, range, live: live.is_some(), expires: None }, part != Part::Unnumbered)
        };
        let media = |slot: Option<Slot>, range| match slot {
            Some(slot) if holds(range) => (self.media(live, slot, range), slot.index < timeline.len()),
            _ => part(Part::Unnumbered, None),
        };
        match (target, &self.representation.addressing) {
            (Target::Init, _) => {
                let range = self.representation.init.as_ref()?.range;
                holds(range).then(|| part(Part::Init, range))
            }
            (Target::Numbered, Addressing::Template { subticks, .. }) => {
                let slot = match (values.number, values.time) {
                    (Some(number), _) => timeline.with_number(number),
                    (None, Some(time)) => timeline.with_time(time.saturating_mul(*subticks)),
                    (None, None) => timeline.get(0),
                };
                // A live manifest shows only a window: segments before and after it belong to the stream too.
                Some(media(slot, None)).filter(|(_, listed)| *listed || live.is_some())
            }
            (Target::Listed(entries), Addressing::List(resources)) => {
                let before = resources[entries.clone()].partition_point(|entry| starts_in_time(entry.range));
                let index = entries.start + before.saturating_sub(1);
                Some(media(timeline.get(index as u64), resources[index].range))
            }
            (Target::Indexed, Addressing::Indexed { index, .. }) if holds(Some(*index)) => {
                Some(part(Part::Index, Some(*index)))
            }
            (Target::Indexed, Addressing::Indexed { segments, .. }) => {
                let segments = segments.as_deref().unwrap_or_default();
                let index = segments.partition_point(|range| starts_in_time(Some(*range))).saturating_sub(1);
                Some(media(timeline.get(index as u64), segments.get(index).copied()))
            }
            _ => None,
        }
    }

    fn media(&self, live: Option<&Live>, slot: Slot, range: Option<ByteRange>) -> Located {
        let timeline = &self.representation.timeline;
        let duration = timeline.span(slot.duration);
        // ISO/IEC 23009-1, 5.3.9.5.3: available from its end, for the time-shift depth plus its own duration.
        let expires = live.and_then(|live| {
            let end = self.period_start + timeline.position(slot.time) + duration;
            live.availability_start.checked_add(end + live.time_shift? + duration)
        });
        let identity = SegmentIdentity { part: Part::Media(slot.number), duration, ..self.identity };
        Located { identity, range, live: live.is_some(), expires }
    }
}
