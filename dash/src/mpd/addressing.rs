//! What a representation inherits from the levels above it, and the segments that follow from that.

use std::time::Duration;

use super::Flaw;
use super::attributes::Value;
use super::structure::Ledger;
use super::xml::Element;
use crate::representation::Addressing;
use crate::template::{MAX_VARIABLES, Template};
use crate::timeline::{ENDLESS, Timeline};
use crate::{Bitrate, ByteRange, Resource, url};

const MAX_URL_LENGTH: usize = 8192;
const MAX_BASES: usize = 8;
const MAX_SEGMENTS: u64 = 100_000_000;
/// Ticks are divided this finely where `@duration` is not a whole number.
const SUBTICKS: u64 = 1_000_000;

#[derive(Clone)]
pub(super) struct Scope<'e> {
    base: String,
    /// The base URLs that result from every other choice of `BaseURL` elements.
    other_bases: Vec<String>,
    /// The `BaseURL` elements that make up `base`.
    base_elements: Vec<&'e Element<'e>>,
    live: bool,
    period: Option<Duration>,
    /// `SegmentTemplate`, `SegmentList` and `SegmentBase` elements, the nearest first.
    sources: Vec<&'e Element<'e>>,
}

impl<'e> Scope<'e> {
    pub(super) fn root(url: &str, live: bool) -> Self {
        Self {
            base: url.to_owned(),
            other_bases: Vec::new(),
            base_elements: Vec::new(),
            live,
            period: None,
            sources: Vec::new(),
        }
    }

    /// The scope inside `element`. Of several base URLs the first is the main one.
    pub(super) fn enter(&self, element: &'e Element<'e>, ledger: &mut Ledger) -> Result<Self, Flaw> {
        let mut inner = self.clone();
        let bases: Vec<_> =
            element.children("BaseURL").filter(|base| !base.text.trim().is_empty()).take(MAX_BASES).collect();
        if let Some(first) = bases.first() {
            inner.base = self.resolve(first, first.text.trim(), ledger)?;
            inner.base_elements.push(first);
            inner.other_bases.clear();
            for base in bases {
                for outer in [&self.base].into_iter().chain(&self.other_bases) {
                    self.account_for_url(
                        base,
                        outer.len().saturating_sub(self.base.len()) + base.text.trim().len(),
                        ledger,
                    )?;
                    let other = url::resolve(outer, base.text.trim());
                    if other != inner.base && !inner.other_bases.contains(&other) {
                        inner.other_bases.push(other);
                    }
                }
            }
            inner.other_bases.truncate(MAX_BASES - 1);
        }
        let own = ["SegmentTemplate", "SegmentList", "SegmentBase"].into_iter().filter_map(|name| element.child(name));
        inner.sources.splice(0..0, own);
        Ok(inner)
    }

    pub(super) fn with_duration(self, period: Option<Duration>) -> Self {
        Self { period, ..self }
    }

    /// The initialization segment and the media segments of the representation whose scope this is.
    pub(super) fn address(
        &self,
        representation: &Element<'_>,
        id: &str,
        bandwidth: Bitrate,
        ledger: &mut Ledger,
    ) -> Result<(Option<Resource>, Addressing, Timeline), Flaw> {
        // Inherited elements are searched once for each representation, so that work counts towards the limit.
        ledger.charge(representation, self.sources.iter().map(|source| source.children.len() * 8).sum())?;
        let mut template = |attribute| {
            let source = self.sources.iter().find_map(|source| Some((*source, source.attribute(attribute)?)));
            source.map(|(source, text)| self.template(source, text, id, bandwidth, ledger)).transpose()
        };
        let (media, init) = (template("media")?, template("initialization")?);
        let mut init = match (init, self.child("Initialization")) {
            (Some(template), _) => Some(Resource { url: template.expand(0, 0), range: None }),
            (None, Some(element)) => Some(self.resource(element, "sourceURL", "range", ledger)?),
            (None, None) => None,
        };

        let lists_segments = |source: &&Element<'_>| source.child("SegmentURL").is_some();
        let nearest = self.sources.iter().find(|source| source.attribute("media").is_some() || lists_segments(source));
        let (addressing, timeline) = if let Some(list) = nearest.copied().filter(lists_segments) {
            let resources =
                list.children("SegmentURL").map(|entry| self.resource(entry, "media", "mediaRange", ledger));
            let resources = resources.collect::<Result<Vec<_>, _>>()?;
            let (timeline, _) = self.timeline(list, Some(resources.len() as u64))?;
            (Addressing::List(resources), timeline)
        } else if let Some((source, media)) = nearest.zip(media) {
            let (timeline, subticks) = self.timeline(source, (media.variables() == 0).then_some(1))?;
            (Addressing::Template { media, subticks }, timeline)
        } else if let Some(index) = self.index_range()? {
            let before_index = ByteRange::sized(0, index.first());
            init = init.or(before_index.map(|range| Resource { url: self.base.clone(), range: Some(range) }));
            let timeline = Timeline::new(self.timescale()?, 0);
            let offset = timeline.span(self.get("presentationTimeOffset")?.unwrap_or(0));
            (Addressing::Indexed { url: self.base.clone(), index, offset, segments: None }, timeline)
        } else {
            let whole_file = Resource { url: self.base.clone(), range: None };
            (Addressing::List(vec![whole_file]), self.one_segment(1))
        };
        let bases = self.other_bases.iter().map(String::len).sum::<usize>() + 3 * self.base.len();
        ledger.charge(representation, timeline.heap_size() + bases)?;
        Ok((init, addressing, timeline))
    }

    /// The base URLs, the main one first, if there are several.
    pub(super) fn into_alternatives(mut self) -> Vec<String> {
        if !self.other_bases.is_empty() {
            self.other_bases.insert(0, self.base);
        }
        self.other_bases
    }

    /// The sum of the availability time offsets, where `INF` is the longest duration.
    pub(super) fn early_by(&self) -> Result<Duration, Flaw> {
        const NAME: &str = "availabilityTimeOffset";
        let nearest = self.sources.iter().find(|source| source.attribute(NAME).is_some());
        self.base_elements.iter().chain(nearest).try_fold(Duration::ZERO, |sum, element| {
            let infinite = element.attribute(NAME).is_some_and(|text| text.eq_ignore_ascii_case("INF"));
            let seconds = if infinite { f64::INFINITY } else { element.get(NAME)?.unwrap_or(0.0) };
            Ok(sum.saturating_add(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)))
        })
    }

    pub(super) fn is_chunked(&self) -> bool {
        let mut elements = self.sources.iter().chain(&self.base_elements);
        elements.any(|element| matches!(element.attribute("availabilityTimeComplete"), Some("false" | "0")))
    }

    /// The timeline, and its ticks for each unit of `$Time$`. `listed` is the number of URLs, if that is fixed.
    fn timeline(&self, source: &Element<'_>, listed: Option<u64>) -> Result<(Timeline, u64), Flaw> {
        let timescale = self.timescale()?;
        let offset: u64 = self.get("presentationTimeOffset")?.unwrap_or(0);
        let start_number: u64 = self.get("startNumber")?.unwrap_or(1);
        let (mut timeline, subticks) = match (self.child("SegmentTimeline"), self.get::<f64>("duration")?) {
            (Some(entries), _) => (explicit_timeline(entries, Timeline::new(timescale, offset), start_number)?, 1),
            (None, Some(duration)) => {
                let subticks = if duration.fract() == 0.0 { 1 } else { SUBTICKS };
                let ticks = (duration * subticks as f64).round() as u64;
                if ticks == 0 {
                    return Err(source.flaw("has a segment duration of 0"));
                }
                let offset = offset.saturating_mul(subticks);
                let mut timeline = Timeline::new(timescale.saturating_mul(subticks), offset);
                timeline.push(start_number, offset, ticks, ENDLESS);
                (timeline, subticks)
            }
            (None, None) if listed == Some(1) => return Ok((self.one_segment(start_number), 1)),
            (None, None) => return Err(source.flaw("has neither a duration nor a <SegmentTimeline>")),
        };

        let numbered = self.get::<u64>("endNumber")?.map(|end| end.saturating_add(1).saturating_sub(start_number));
        for count in listed.into_iter().chain(numbered) {
            timeline.truncate(count);
        }
        if let Some(period) = self.period {
            timeline.end_after(period);
        }
        match timeline.len() {
            ENDLESS if self.live => Ok((timeline, subticks)),
            ENDLESS if self.period.is_none() => Err(source
                .flaw("has no last segment: neither the period's duration nor mediaPresentationDuration is given")),
            0..=MAX_SEGMENTS => Ok((timeline, subticks)),
            _ if self.live => Ok((timeline, subticks)),
            _ => Err(source.flaw(format_args!("has more segments than the limit of {MAX_SEGMENTS}"))),
        }
    }

    /// A single segment that lasts as long as the period.
    fn one_segment(&self, number: u64) -> Timeline {
        let mut timeline = Timeline::new(1_000_000, 0);
        timeline.push(number, 0, timeline.ticks(self.period.unwrap_or_default()).max(1), 1);
        timeline
    }

    fn template(
        &self,
        source: &Element<'_>,
        text: &str,
        id: &str,
        bandwidth: Bitrate,
        ledger: &mut Ledger,
    ) -> Result<Template, Flaw> {
        let length = text.len().saturating_add(id.len().saturating_mul(text.matches("$RepresentationID").count()));
        self.account_for_url(source, length, ledger)?;
        let (template, stray) = Template::resolve(&self.base, text, id, bandwidth);
        if stray {
            ledger.warn(source.flaw(format_args!("has a $ that opens no known identifier in {text:?}")));
        }
        if template.variables() > MAX_VARIABLES {
            return Err(source.flaw(format_args!("uses $Number$ and $Time$ over the limit of {MAX_VARIABLES} times")));
        }
        Ok(template)
    }

    fn resource(&self, element: &Element<'_>, url: &str, range: &str, ledger: &mut Ledger) -> Result<Resource, Flaw> {
        let url = self.resolve(element, element.attribute(url).unwrap_or_default(), ledger)?;
        Ok(Resource { url, range: element.get(range)? })
    }

    fn resolve(&self, element: &Element<'_>, reference: &str, ledger: &mut Ledger) -> Result<String, Flaw> {
        self.account_for_url(element, reference.len(), ledger)?;
        Ok(url::resolve(&self.base, reference))
    }

    fn account_for_url(&self, element: &Element<'_>, length: usize, ledger: &mut Ledger) -> Result<(), Flaw> {
        let length = length.saturating_add(self.base.len());
        if length > MAX_URL_LENGTH {
            return Err(element.flaw(format_args!("makes a URL longer than the limit of {MAX_URL_LENGTH} bytes")));
        }
        ledger.charge(element, length + size_of::<Resource>())
    }

    fn index_range(&self) -> Result<Option<ByteRange>, Flaw> {
        let in_same_file = self.child("RepresentationIndex").filter(|index| index.attribute("sourceURL").is_none());
        Ok(self.get("indexRange")?.or(in_same_file.map_or(Ok(None), |index| index.get("range"))?))
    }

    fn timescale(&self) -> Result<u64, Flaw> {
        match self.sources.iter().find(|source| source.attribute("timescale").is_some()) {
            Some(source) => {
                source.get("timescale")?.filter(|ticks| *ticks > 0).ok_or(source.flaw("has a timescale of 0"))
            }
            None => Ok(1),
        }
    }

    fn get<T: Value>(&self, name: &str) -> Result<Option<T>, Flaw> {
        self.sources.iter().find_map(|source| source.get(name).transpose()).transpose()
    }

    fn child(&self, name: &str) -> Option<&'e Element<'e>> {
        self.sources.iter().find_map(|source| source.child(name))
    }
}

fn explicit_timeline(element: &Element<'_>, mut timeline: Timeline, mut number: u64) -> Result<Timeline, Flaw> {
    let mut time = 0;
    let mut entries = element.children("S").peekable();
    while let Some(entry) = entries.next() {
        time = entry.get("t")?.unwrap_or(time);
        number = entry.get("n")?.unwrap_or(number);
        let duration: u64 = entry.get("d")?.filter(|d| *d > 0).ok_or_else(|| entry.flaw("needs a d above 0"))?;
        let count = match u64::try_from(entry.get::<i64>("r")?.unwrap_or(0)) {
            Ok(repeats) => repeats + 1,
            // A negative count repeats up to the next entry, or else to the end of the period.
            Err(_) => match entries.peek() {
                None => ENDLESS,
                Some(next) => {
                    let until: u64 = next.get("t")?.ok_or_else(|| next.flaw("follows r=\"-1\", so it needs a t"))?;
                    until.saturating_sub(time).div_ceil(duration)
                }
            },
        };
        timeline.push(number, time, duration, count);
        number = number.saturating_add(count);
        time = time.saturating_add(duration.saturating_mul(count));
    }
    Ok(timeline)
}
