//! From the element tree to periods, adaptation sets and representations.

use std::time::{Duration, SystemTime};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::addressing::Scope;
use super::xml::{self, Element};
use super::{Flaw, MpdError};
use crate::{
    AdaptationSet, Bitrate, ByteSize, ClockSource, Live, MediaKind, Period, Presentation, Representation, synthetic,
    url,
};

/// Inheritance lets a small file stand for a huge presentation, so the result has a limit of its own.
const MAX_WEIGHT: ByteSize = ByteSize::mib(64);
const MAX_WARNINGS: usize = 20;
const MAX_CLOCKS: usize = 4;
const MAX_CLOCK_URLS: usize = 16;
const FORMAT_ATTRIBUTES: [&str; 6] = ["codecs", "width", "height", "frameRate", "sar", "audioSamplingRate"];
const TRICK_MODE_SCHEME: &str = "http://dashif.org/guidelines/trickmode";

pub(crate) fn parse(bytes: &[u8], url: &str) -> Result<Presentation, MpdError> {
    let text = super::decode(bytes)?;
    let mut ledger = Ledger::default();
    let mut presentation = xml::parse(&text)
        .and_then(|root| presentation(&root, url, &mut ledger))
        .map_err(|flaw| flaw.located_in(&text))?;
    presentation.warnings = ledger.warnings.into_iter().map(|flaw| flaw.located_in(&text)).collect();
    Ok(presentation)
}

/// What accumulates while a manifest is read.
#[derive(Default)]
pub(super) struct Ledger {
    weight: usize,
    warnings: Vec<Flaw>,
}

impl Ledger {
    pub(super) fn charge(&mut self, element: &Element<'_>, bytes: usize) -> Result<(), Flaw> {
        self.weight = self.weight.saturating_add(bytes);
        if self.weight as u64 > MAX_WEIGHT.0 {
            return Err(element.flaw(format_args!("takes the resolved manifest over the limit of {MAX_WEIGHT}")));
        }
        Ok(())
    }

    pub(super) fn warn(&mut self, flaw: Flaw) {
        if self.warnings.len() < MAX_WARNINGS && self.warnings.iter().all(|known| known.offset != flaw.offset) {
            self.warnings.push(flaw);
        }
    }
}

fn presentation(root: &Element<'_>, url: &str, ledger: &mut Ledger) -> Result<Presentation, Flaw> {
    let live = match root.attribute("type").map(str::to_ascii_lowercase).as_deref() {
        None | Some("static") => None,
        Some("dynamic") => Some(live(root, url)?),
        Some(other) => return Err(root.flaw(format_args!("has type={other:?}, which is not static or dynamic"))),
    };
    let scope = Scope::root(url, live.is_some()).enter(root, ledger)?;
    let elements: Vec<_> = root.children("Period").collect();
    if elements.is_empty() {
        return Err(root.flaw("has no <Period>"));
    }

    let total: Option<Duration> = root.get("mediaPresentationDuration")?;
    let mut periods = Vec::new();
    let mut previous_end = Duration::ZERO;
    for (position, element) in elements.iter().enumerate() {
        let start = element.get("start")?.unwrap_or(previous_end);
        let next_start = elements.get(position + 1).map_or(Ok(total), |next| next.get("start"))?;
        let duration = element.get("duration")?.or(next_start.map(|next: Duration| next.saturating_sub(start)));
        previous_end = start + duration.unwrap_or_default();

        if element.attribute("xlink:href").is_some() {
            ledger.warn(element.flaw("refers to a remote period, which is not fetched"));
        }
        let scope = scope.enter(element, ledger)?.with_duration(duration);
        let adaptation_sets = element
            .children("AdaptationSet")
            .map(|set| adaptation_set(set, &scope, ledger))
            .collect::<Result<_, _>>()?;
        periods.push(Period { id: element.attribute("id").map(str::to_owned), start, duration, adaptation_sets });
    }

    let synthetic_seed = property(root, synthetic::SCHEME).map(|property| property.get("value")).transpose()?.flatten();
    let clock_urls = clock_urls(root, url);
    let weight = ledger.weight + clock_urls.iter().map(String::len).sum::<usize>();
    Ok(Presentation { live, duration: total, periods, synthetic_seed, warnings: Vec::new(), weight, clock_urls })
}

/// One value may list several URLs. A `ProducerReferenceTime` has a `UTCTiming` of its own.
fn clock_urls(root: &Element<'_>, base: &str) -> Vec<String> {
    let is_http = |timing: &&Element<'_>| timing.attribute("schemeIdUri").is_some_and(|id| id.contains(":utc:http"));
    let timings = root.descendants("UTCTiming").into_iter().filter(is_http);
    let mut urls = Vec::new();
    for url in timings.filter_map(|timing| timing.attribute("value")).flat_map(str::split_whitespace) {
        let url = url::resolve(base, url);
        if urls.len() < MAX_CLOCK_URLS && !urls.contains(&url) {
            urls.push(url);
        }
    }
    urls
}

fn live(root: &Element<'_>, base: &str) -> Result<Live, Flaw> {
    let latency = root.child("ServiceDescription").and_then(|service| service.child("Latency"));
    let target = latency.map_or(Ok(None), |latency| latency.get("target"))?.map(Duration::from_millis);
    let location = root.children("Location").map(|location| location.text.trim()).find(|text| !text.is_empty());
    let clock = |timing: &Element<'_>| {
        let value = timing.attribute("value")?;
        let url = || Some(url::resolve(base, value.split_whitespace().next()?));
        match timing.attribute("schemeIdUri")?.strip_prefix("urn:mpeg:dash:utc:")?.split(':').next()? {
            "direct" => super::parse_date(value).map(ClockSource::Direct),
            "http-iso" | "http-xsdate" => url().map(ClockSource::Body),
            "http-head" => url().map(ClockSource::Header),
            _ => None,
        }
    };
    Ok(Live {
        availability_start: root.get("availabilityStartTime")?.unwrap_or(SystemTime::UNIX_EPOCH),
        update_period: root.get("minimumUpdatePeriod")?,
        time_shift: root.get("timeShiftBufferDepth")?,
        delay: target.or(root.get("suggestedPresentationDelay")?),
        location: location.map(|location| url::resolve(base, location)),
        clocks: root.children("UTCTiming").filter_map(clock).take(MAX_CLOCKS).collect(),
    })
}

fn adaptation_set<'e>(set: &'e Element<'e>, scope: &Scope<'e>, ledger: &mut Ledger) -> Result<AdaptationSet, Flaw> {
    let scope = scope.enter(set, ledger)?;
    let representations = set.children("Representation").map(|element| representation(element, set, &scope, ledger));
    let mut roles = set.children("Role").filter_map(|role| role.attribute("value")).peekable();
    Ok(AdaptationSet {
        kind: media_kind(set),
        language: set.attribute("lang").map(str::to_owned),
        main: roles.peek().is_none() || roles.any(|role| role.eq_ignore_ascii_case("main")),
        trick_mode: property(set, TRICK_MODE_SCHEME).is_some(),
        representations: representations.collect::<Result<_, _>>()?,
    })
}

fn representation<'e>(
    element: &'e Element<'e>,
    set: &Element<'_>,
    scope: &Scope<'e>,
    ledger: &mut Ledger,
) -> Result<Representation, Flaw> {
    let id = element.attribute("id").unwrap_or_default();
    let bandwidth = Bitrate(element.get("bandwidth")?.ok_or_else(|| element.flaw("has no bandwidth"))?);
    let inherited = |name| element.attribute(name).or_else(|| set.attribute(name));
    let pixels = |name| inherited(name)?.parse().ok();
    let codecs = inherited("codecs").map(str::to_owned);
    let dependencies: Vec<_> =
        element.attribute("dependencyId").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
    let names = id.len() + codecs.as_ref().map_or(0, String::len) + dependencies.len() * 2 * size_of::<String>();
    ledger.charge(element, 2 * size_of::<Representation>() + names)?;

    let scope = scope.enter(element, ledger)?;
    let (init, addressing, timeline) = scope.address(element, id, bandwidth, ledger)?;
    let resolution = pixels("width").zip(pixels("height"));
    Ok(Representation {
        id: id.to_owned(),
        bandwidth,
        codecs,
        resolution,
        dependencies,
        trick_mode: property(element, TRICK_MODE_SCHEME).is_some(),
        webm: inherited("mimeType").is_some_and(|mime| mime.ends_with("/webm")),
        format: format_of(element, set),
        init,
        early_by: scope.early_by()?,
        chunked: scope.is_chunked(),
        bases: scope.into_alternatives(),
        addressing,
        timeline,
    })
}

fn format_of(representation: &Element<'_>, set: &Element<'_>) -> u64 {
    let inherited = |name| representation.attribute(name).or_else(|| set.attribute(name)).unwrap_or_default();
    let mut protections = representation
        .children("ContentProtection")
        .chain(set.children.iter().take(16).filter(|child| child.is("ContentProtection")));
    let key = protections.find_map(|protection| protection.attribute("cenc:default_KID")).unwrap_or_default();
    let values = FORMAT_ATTRIBUTES.map(inherited).into_iter().chain([key]);
    values.fold(0, |hash, value| xxh3_64_with_seed(&value.as_bytes()[..value.len().min(256)], hash))
}

/// Manifests say what a set carries in many places, or only imply it.
fn media_kind(set: &Element<'_>) -> MediaKind {
    let first = set.child("Representation");
    let said = |name| set.attribute(name).or_else(|| first?.attribute(name)).map(str::to_ascii_lowercase);
    let codecs = said("codecs").unwrap_or_default();
    let by_type = |name| match said(name)?.split('/').next()? {
        "video" => Some(MediaKind::Video),
        "audio" => Some(MediaKind::Audio),
        "text" => Some(MediaKind::Text),
        "image" => Some(MediaKind::Image),
        _ => None,
    };
    by_type("contentType").or_else(|| by_type("mimeType")).unwrap_or_else(|| {
        let coded_as = |names: &[&str]| names.iter().any(|name| codecs.starts_with(name));
        if coded_as(&["stpp", "wvtt"]) || said("mimeType").is_some_and(|mime| mime.contains("ttml")) {
            MediaKind::Text
        } else if said("width").is_some() || coded_as(&["avc", "hev", "hvc", "vp", "av01"]) {
            MediaKind::Video
        } else if said("audioSamplingRate").is_some() || coded_as(&["mp4a", "opus", "ac-", "ec-"]) {
            MediaKind::Audio
        } else {
            MediaKind::Other
        }
    })
}

fn property<'e>(parent: &'e Element<'e>, scheme: &str) -> Option<&'e Element<'e>> {
    let mut properties = parent.children("EssentialProperty").chain(parent.children("SupplementalProperty"));
    properties.find(|property| property.attribute("schemeIdUri") == Some(scheme))
}
