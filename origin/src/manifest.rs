//! Writing the manifests of content that the origin makes itself.

use std::time::{Duration, SystemTime};

use quick_xml::escape::escape;
use riffle_dash::{Bitrate, MediaKind, synthetic};

use crate::LiveSettings;
use crate::asset::{Asset, MANIFEST_LIFETIME, MANIFEST_TYPE};
use crate::live::CLOCK_PATH;

const TIMESCALE: u128 = 1_000_000;

/// One period whose segments are at `<prefix><track id>/<number>.m4s`.
pub(crate) struct Manifest<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) tracks: &'a [Track],
    pub(crate) segment_duration: Duration,
    pub(crate) timing: Timing<'a>,
    pub(crate) synthetic_seed: Option<u64>,
}

#[derive(Clone)]
pub(crate) struct Track {
    pub(crate) id: String,
    pub(crate) kind: MediaKind,
    pub(crate) bandwidth: Bitrate,
    pub(crate) codecs: String,
    pub(crate) resolution: Option<(u64, u64)>,
    /// The ids of the layers below this track.
    pub(crate) below: Vec<String>,
}

pub(crate) enum Timing<'a> {
    OnDemand { segments: u32 },
    Live { settings: &'a LiveSettings, chunks: u32 },
}

/// Reads the last part of a segment's URL: `Some(None)` is the initialization segment.
pub(crate) fn segment_number(file_name: &str) -> Option<Option<u64>> {
    if file_name == "init.mp4" { Some(None) } else { canonical_number(file_name.strip_suffix(".m4s")?).map(Some) }
}

/// Only one spelling of a number is served, so that a cache cannot be made to hold a thing twice.
pub(crate) fn canonical_number(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number: &u64| number.to_string() == text)
}

pub(crate) fn date(time: SystemTime) -> String {
    format!("{:.3}", jiff::Timestamp::try_from(time).unwrap_or_default())
}

impl Track {
    pub(crate) fn content_type(&self) -> &'static str {
        if self.kind == MediaKind::Audio { "audio/mp4" } else { "video/mp4" }
    }
}

impl Manifest<'_> {
    pub(crate) fn asset(&self) -> Asset {
        let segment = self.segment_duration;
        let (mut service, mut clock, mut early) = (String::new(), String::new(), String::new());
        let (timing, lifetime) = match self.timing {
            Timing::OnDemand { segments } => (
                format!(r#"type="static" mediaPresentationDuration="{}""#, span(segment * segments)),
                MANIFEST_LIFETIME,
            ),
            Timing::Live { settings, chunks } => {
                clock =
                    format!("\n  <UTCTiming schemeIdUri=\"urn:mpeg:dash:utc:http-iso:2014\" value=\"{CLOCK_PATH}\"/>");
                let delay =
                    if settings.low_latency { (segment * 4 / chunks).max(Duration::from_secs(2)) } else { segment * 3 };
                if settings.low_latency {
                    let target = delay.as_millis();
                    service =
                        format!("\n  <ServiceDescription id=\"0\"><Latency target=\"{target}\"/></ServiceDescription>");
                    let offset = (segment - segment / chunks).as_secs_f64();
                    early = format!(r#" availabilityTimeOffset="{offset}" availabilityTimeComplete="false""#);
                }
                let update_period = segment.max(Duration::from_secs(2));
                let attributes = format!(
                    "type=\"dynamic\" availabilityStartTime=\"{epoch}\" publishTime=\"{epoch}\"\n     \
                     minimumUpdatePeriod=\"{}\" timeShiftBufferDepth=\"{}\" suggestedPresentationDelay=\"{}\"",
                    span(update_period),
                    span(settings.time_shift),
                    span(delay),
                    epoch = date(SystemTime::UNIX_EPOCH),
                );
                (attributes, update_period / 2)
            }
        };
        let sets = [MediaKind::Video, MediaKind::Audio].map(|kind| self.adaptation_set(kind, &early)).concat();
        let marker = self.synthetic_seed.map_or_else(String::new, |seed| {
            format!("\n  <SupplementalProperty schemeIdUri=\"{}\" value=\"{seed}\"/>", synthetic::SCHEME)
        });
        let text = format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
     {timing}
     minBufferTime="{segment}" maxSegmentDuration="{segment}">{service}
  <Period id="0" start="PT0S">{sets}
  </Period>{marker}{clock}
</MPD>
"#,
            segment = span(segment),
        );
        Asset::text(MANIFEST_TYPE, text, lifetime)
    }

    fn adaptation_set(&self, kind: MediaKind, early: &str) -> String {
        let tracks: Vec<_> = self.tracks.iter().filter(|track| track.kind == kind).collect();
        let Some(first) = tracks.first() else { return String::new() };
        let representation = |Track { id, bandwidth, codecs, resolution, below, .. }: &Track| {
            let layers =
                if below.is_empty() { String::new() } else { format!(r#" dependencyId="{}""#, below.join(" ")) };
            let size = resolution.map(|(width, height)| format!(r#" width="{width}" height="{height}""#));
            let (codecs, size) = (escape(codecs), size.unwrap_or_default());
            format!(
                "\n      <Representation id=\"{id}\"{layers} bandwidth=\"{}\" codecs=\"{codecs}\"{size}/>",
                bandwidth.0
            )
        };
        format!(
            r#"
    <AdaptationSet contentType="{}" mimeType="{}" segmentAlignment="true" startWithSAP="1">
      <SegmentTemplate timescale="{TIMESCALE}" duration="{}" startNumber="1"{early}
                       initialization="{prefix}$RepresentationID$/init.mp4"
                       media="{prefix}$RepresentationID$/$Number$.m4s"/>{}
    </AdaptationSet>"#,
            kind.as_str(),
            first.content_type(),
            self.segment_duration.as_micros(),
            tracks.iter().copied().map(representation).collect::<String>(),
            prefix = self.prefix,
        )
    }
}

fn span(duration: Duration) -> String {
    format!("PT{}S", duration.as_secs_f64())
}
