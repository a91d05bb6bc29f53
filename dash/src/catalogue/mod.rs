//! From a request back to the segment, by matching templates instead of listing every URL.

mod overlap;
mod rule;
mod track;

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

pub use self::overlap::Overlap;
use self::rule::{Match, Rule, Rules, Target};
use self::track::Track;
use crate::template::Template;
use crate::{
    Bitrate, ByteRange, Live, MediaKind, Part, Period, Presentation, Representation, Resource, SegmentIdentity,
    SidxError, TitleId,
};

/// The site of all the URLs of a title that is added with [`Catalogue::insert`].
const ANY_HOST: &str = "";

/// The titles that are known, searchable by request.
///
/// Query parameters count only as far as they tell segments apart, so tokens that players add do no harm. Hosts are
/// ignored, unless titles are added with [`Self::insert_by_site`] and searched through [`Self::site`].
#[derive(Debug, Default)]
pub struct Catalogue {
    titles: HashMap<TitleId, Title>,
    sites: HashMap<String, Rules>,
}

/// The part of a catalogue that one server answers for.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Site<'a> {
    catalogue: &'a Catalogue,
    name: &'a str,
}

/// What a request asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Located {
    /// The segment that is asked for.
    pub identity: SegmentIdentity,
    /// All the bytes of the segment, where it is part of a larger file.
    pub range: Option<ByteRange>,
    /// Whether it belongs to a live stream.
    pub live: bool,
    /// When the encoder is due to have finished a live segment.
    pub complete_at: Option<SystemTime>,
    /// When a live segment leaves the time-shift window.
    pub expires: Option<SystemTime>,
    /// A hash of how the manifest describes its representation. Another value means another encode.
    pub encoding: u64,
}

/// One representation of an on-demand title.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Rung {
    /// The representation's first segment.
    pub first: SegmentIdentity,
    /// The number of its segments.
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
    /// The site and the prefix under which each of its rules is filed.
    filed: Vec<(String, Vec<String>)>,
}

impl Catalogue {
    /// Adds a title, or replaces what was known of it. The files under its main base URLs are found whatever their host.
    pub fn insert(&mut self, id: TitleId, mut presentation: Presentation) {
        presentation.representations_mut().for_each(|representation| representation.bases.clear());
        self.insert_by_site(id, presentation, |_| Some(ANY_HOST.to_owned()));
    }

    /// Adds a title, or replaces what was known of it, and tells which known titles name the same files.
    ///
    /// `site_of` is given absolute URLs, those under alternative base URLs too. It names the site that answers for each,
    /// or `None` if it is not to be found.
    pub fn insert_by_site(
        &mut self,
        id: TitleId,
        presentation: Presentation,
        site_of: impl Fn(&str) -> Option<String>,
    ) -> Vec<Overlap> {
        let mut title = Title { live: presentation.live, tracks: tracks(id, presentation.periods), filed: Vec::new() };
        let mut rules = Vec::new();
        for (place, Track { representation, .. }) in title.tracks.iter().enumerate() {
            for (url, target) in rule::targets(representation) {
                let first = rules.len();
                for url in mirrors(url, representation) {
                    let Some(site) = site_of(&url.expand(0, 0)) else { continue };
                    let rule = Rule::new(id, place, &url, target.clone());
                    if !rules[first..]
                        .iter()
                        .any(|(known, other): &(_, Rule)| *known == site && other.path == rule.path)
                    {
                        rules.push((site, rule));
                    }
                }
            }
        }
        rule::mark_picking_parameters(rules.iter_mut().map(|(_, rule)| rule));
        let overlaps = self.overlaps(&title, &rules);
        let clock = |url: &String| Some((site_of(url)?, Rule::new(id, 0, &Template::literal(url), Target::Clock)));
        rules.extend(presentation.clock_urls.iter().filter_map(clock));

        self.remove(id);
        let mut filed: HashMap<String, Vec<String>> = HashMap::new();
        for (site, rule) in rules {
            filed.entry(site.clone()).or_default().push(rule.path.prefix().to_owned());
            self.sites.entry(site).or_default().add(rule);
        }
        for prefixes in filed.values_mut() {
            prefixes.sort_unstable();
            prefixes.dedup();
        }
        title.filed = filed.into_iter().collect();
        self.titles.insert(id, title);
        overlaps
    }

    /// Forgets a title.
    pub fn remove(&mut self, id: TitleId) {
        for (site, prefixes) in self.titles.remove(&id).into_iter().flat_map(|title| title.filed) {
            let Some(rules) = self.sites.get_mut(&site) else { continue };
            prefixes.iter().for_each(|prefix| rules.remove(id, prefix));
            if rules.is_empty() {
                self.sites.remove(&site);
            }
        }
    }

    /// The files for which [`Self::insert_by_site`] was given this name.
    pub fn site<'a>(&'a self, name: &'a str) -> Site<'a> {
        Site { catalogue: self, name }
    }

    /// The sites at which a title has files.
    pub fn sites_of(&self, title: TitleId) -> impl Iterator<Item = Site<'_>> {
        self.titles.get(&title).into_iter().flat_map(|title| &title.filed).map(|(name, _)| self.site(name))
    }

    /// The segment that a URL, or a path with its query, asks for. Within a file of many segments, that is the one
    /// that holds all of `range`, or else [`Part::Unnumbered`].
    pub fn locate(&self, url: &str, range: Option<ByteRange>) -> Option<Located> {
        self.site(ANY_HOST).locate(url, range)
    }

    /// Learns the segments of a single file from the bytes that [`Part::Index`] stands for.
    pub fn load_index(&mut self, url: &str, bytes: &[u8]) -> Result<(), SidxError> {
        self.load_index_at(ANY_HOST, url, bytes)
    }

    /// As [`Self::load_index`], for a file of one [site](Self::site).
    pub fn load_index_at(&mut self, site: &str, url: &str, bytes: &[u8]) -> Result<(), SidxError> {
        let indexed = self.site(site).files(url).filter(|found| matches!(found.rule.target, Target::Indexed));
        for (title, track) in indexed.map(|found| (found.rule.title, found.rule.track)).collect::<Vec<_>>() {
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

    /// The highest bitrate among a title's representations of one kind, live or not.
    pub fn top_bitrate(&self, title: TitleId, kind: MediaKind) -> Option<Bitrate> {
        let tracks = self.titles.get(&title)?.tracks.iter().filter(|track| track.identity.kind == kind);
        tracks.map(|track| track.identity.bitrate).max()
    }

    /// Whether `url` is one of a title's files. Several titles may share a file.
    pub fn names(&self, title: TitleId, url: &str) -> bool {
        self.site(ANY_HOST).names(title, url)
    }

    /// Whether `url` is a single file whose index has yet to be loaded.
    pub fn lacks_index(&self, url: &str) -> bool {
        self.site(ANY_HOST).lacks_index(url)
    }

    /// Where the indexes of a title are that have yet to be loaded.
    pub fn missing_indexes(&self, title: TitleId) -> Vec<Resource> {
        let tracks = self.titles.get(&title).into_iter().flat_map(|title| &title.tracks);
        tracks.filter_map(|track| track.representation.missing_index()).collect()
    }
}

impl Presentation {
    /// The URLs that a [`Catalogue`] takes for clocks. A cache that drops query parameters from the requests that it
    /// looks up has to drop them from these too.
    pub fn clock_urls_mut(&mut self) -> &mut [String] {
        &mut self.clock_urls
    }
}

impl<'a> Site<'a> {
    /// The site's name, as given to [`Catalogue::insert_by_site`].
    pub fn name(self) -> &'a str {
        self.name
    }

    /// As [`Catalogue::locate`]. Of several titles that name a segment, the one that keeps it longest is chosen.
    pub fn locate(self, url: &str, range: Option<ByteRange>) -> Option<Located> {
        let rank = |(located, is_listed): &(Located, bool)| {
            // A live title that cannot place a segment has no say in how long it stays.
            let is_kept_for_ever = !located.live || located.expires.is_none() && located.complete_at.is_some();
            (*is_listed, !located.live, is_kept_for_ever, located.expires)
        };
        self.readings(url, range).into_iter().max_by_key(rank).map(|(located, _)| located)
    }

    /// The segment that a request asks for, in each title that names it.
    pub fn locate_all(self, url: &str, range: Option<ByteRange>) -> Vec<Located> {
        self.readings(url, range).into_iter().map(|(located, _)| located).collect()
    }

    /// As [`Catalogue::names`].
    pub fn names(self, title: TitleId, url: &str) -> bool {
        self.files(url).any(|found| found.rule.title == title)
    }

    /// As [`Catalogue::lacks_index`].
    pub fn lacks_index(self, url: &str) -> bool {
        let track = |rule: &Rule| &self.catalogue.titles[&rule.title].tracks[rule.track];
        self.files(url).any(|found| track(found.rule).representation.missing_index().is_some())
    }

    /// Whether a title has players read the time from `url`.
    pub fn is_clock(self, url: &str) -> bool {
        self.matching(url).iter().any(|found| matches!(found.rule.target, Target::Clock))
    }

    /// The request as read by the rules whose query agrees best. Each flag tells whether the manifest lists the
    /// segment.
    fn readings(self, url: &str, range: Option<ByteRange>) -> Vec<(Located, bool)> {
        let read = |Match { rule, values, agreeing }: Match<'_>| {
            let title = &self.catalogue.titles[&rule.title];
            Some((agreeing, title.tracks[rule.track].locate(title.live.as_ref(), &rule.target, values, range)?))
        };
        let all: Vec<_> = self.files(url).filter_map(read).collect();
        let best = all.iter().map(|(agreeing, _)| *agreeing).max();
        all.into_iter().filter(|(agreeing, _)| Some(*agreeing) == best).map(|(_, reading)| reading).collect()
    }

    fn files(self, url: &str) -> impl Iterator<Item = Match<'a>> + use<'a> {
        self.matching(url).into_iter().filter(|found| !matches!(found.rule.target, Target::Clock))
    }

    fn matching(self, url: &str) -> Vec<Match<'a>> {
        self.catalogue.sites.get(self.name).map(|rules| rules.matching(url)).unwrap_or_default()
    }
}

fn tracks(id: TitleId, periods: Vec<Period>) -> Vec<Track> {
    let mut tracks = Vec::new();
    for (period_index, period) in (0..).zip(periods) {
        let mut layers = HashMap::new();
        for set in period.adaptation_sets {
            for representation in set.representations {
                let below = representation.dependencies.iter().map(|id| layers.get(id).copied().unwrap_or(0u8));
                let layer = below.max().map_or(0, |top| top.saturating_add(1));
                layers.insert(representation.id.clone(), layer);
                let base = SegmentIdentity::video(id, representation.bandwidth, Part::Unnumbered, Duration::ZERO);
                let identity = SegmentIdentity { period: period_index, kind: set.kind, layer, ..base };
                tracks.push(Track { identity, period_start: period.start, representation });
            }
        }
    }
    tracks
}

/// A URL of the representation, followed by the same under each of its other base URLs.
fn mirrors(url: Template, representation: &Representation) -> Vec<Template> {
    let others = representation
        .bases
        .split_first()
        .into_iter()
        .flat_map(|(main, others)| others.iter().filter_map(|other| url.rebased(main, other)));
    let others: Vec<_> = others.collect();
    [url].into_iter().chain(others).collect()
}
