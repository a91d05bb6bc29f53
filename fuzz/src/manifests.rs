//! From a manifest to its segments and back.

use std::time::{Duration, SystemTime};

use riffle_dash::mpd::{self, Steering};
use riffle_dash::{ByteRange, Catalogue, Presentation, TitleId};

const URL: &str = "http://origin.test/a/b.mpd?c=d";
const TITLE: TitleId = TitleId(1);

pub(crate) fn mpd(input: &[u8]) {
    mpd::sniff(input);
    mpd::sniff_part(input);
    let rewritten = mpd::rewrite_links(input, |url, _| Some(format!("{url}&<'\""))).ok().flatten();
    let steered = Steering { server: "http://s.test/?a&b", pathways: &[("p", URL.to_owned())] }.add_to(input);
    if let Ok(presentation) = Presentation::parse(input, URL) {
        explore(presentation);
        for changed in rewritten.iter().chain(&steered) {
            assert!(mpd::rewrite_urls(changed, |_, _| None).is_ok(), "it is no longer well-formed");
        }
    }
}

/// Lines: a template, a representation's id, a base URL, and a URL to look up.
pub(crate) fn template(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    let [media, id, base] = [(); 3]
        .map(|()| lines.next().unwrap_or_default().replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;"));
    let timeline = r#"<SegmentTimeline><S t="7" d="90" r="200"/></SegmentTimeline>"#;
    let inside = format!(
        r#"<BaseURL>{base}</BaseURL><SegmentTemplate timescale="90" media="{media}" initialization="{media}">{timeline}</SegmentTemplate>"#
    );
    if let Ok(presentation) = Presentation::parse(manifest(&id, &inside).as_bytes(), URL) {
        explore(presentation).locate(lines.next().unwrap_or_default(), None);
    }
}

pub(crate) fn sidx(input: &[u8]) {
    let inside = r#"<BaseURL>f.mp4</BaseURL><SegmentBase indexRange="100-999" presentationTimeOffset="3"/>"#;
    let mut presentation = Presentation::parse(manifest("v", inside).as_bytes(), URL).unwrap();
    let representation = &mut presentation.periods[0].adaptation_sets[0].representations[0];
    if representation.load_index(input).is_ok() {
        let segments =
            (0..representation.segment_count().unwrap().min(64)).filter_map(|index| representation.segment(index));
        let ranges: Vec<_> = segments.map(|segment| segment.resource.range.unwrap()).collect();
        assert!(ranges.iter().all(|range| range.first() >= 100));
        explore(presentation);
    }
}

fn manifest(id: &str, inside: &str) -> String {
    let representation = format!(r#"<Representation id="{id}" bandwidth="1000">{inside}</Representation>"#);
    format!(
        r#"<MPD mediaPresentationDuration="PT200S"><Period><AdaptationSet contentType="video">{representation}</AdaptationSet></Period></MPD>"#
    )
}

/// Does what a player and a proxy would.
fn explore(presentation: Presentation) -> Catalogue {
    let mut catalogue = Catalogue::default();
    catalogue.insert(TITLE, presentation.clone());
    let mut by_site = Catalogue::default();
    let [_, again] = [(); 2].map(|()| by_site.insert_by_site(TITLE, presentation.clone(), |_| Some(String::new())));
    assert!(again.iter().all(|overlap| !overlap.is_discontinuous), "a title differs from itself");
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    for (period, (_, one)) in
        presentation.periods.iter().flat_map(|period| period.representations().map(move |one| (period, one))).take(16)
    {
        let available = presentation.available(period, one, now).unwrap_or_default();
        let by_index = [0, 1, available.start, available.end.wrapping_sub(1), u64::MAX].map(|index| one.segment(index));
        let by_time = [Duration::ZERO, Duration::from_secs(99), Duration::MAX].map(|position| one.segment_at(position));
        for segment in by_index.into_iter().chain(by_time).flatten() {
            assert!(segment.start <= segment.end && Some(segment.index) < one.segment_count());
            one.segment_size(segment.index);
            assert_eq!(one.mirrors(&segment.resource.url)[0], segment.resource.url);
            catalogue.locate(&segment.resource.url, ByteRange::new(1, ByteRange::OPEN_END));
            if catalogue.locate(&segment.resource.url, segment.resource.range).is_some() {
                assert!(catalogue.names(TITLE, &segment.resource.url));
            }
            catalogue.resource(TITLE, |_| true, segment.number);
        }
    }
    catalogue.rungs(TITLE);
    catalogue.missing_indexes(TITLE);
    catalogue
}
