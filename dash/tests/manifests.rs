//! Each way of addressing segments, in both directions, and manifests that are wrong or oddly saved.

use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use riffle_dash::mpd::{Sniffed, rewrite_links, rewrite_urls, sniff};
use riffle_dash::{Bitrate, ByteRange, Catalogue, MediaKind, Part, Presentation, TitleId};

const URL: &str = "http://h/film/main.mpd?token=1";

/// A ten-second manifest with one video representation around `addressing`.
fn manifest(addressing: &str) -> String {
    format!(
        r#"<MPD mediaPresentationDuration="PT10S">
<Period><AdaptationSet mimeType="video/mp4">
<Representation id="vé" bandwidth="500">{addressing}</Representation>
</AdaptationSet></Period></MPD>"#
    )
}

fn parse(text: &str) -> Presentation {
    Presentation::parse(text.as_bytes(), URL).unwrap()
}

/// Each representation's segments, with the manifest's folder left off.
fn listing(presentation: &Presentation) -> Vec<String> {
    let representations = presentation.periods.iter().flat_map(|period| period.representations());
    let list = representations.map(|(_, representation)| {
        let resources = (0..).map_while(|index| representation.segment(index)).map(|segment| segment.resource);
        let names = resources.map(|r| r.url + &r.range.map(|range| format!("@{range}")).unwrap_or_default());
        names.collect::<Vec<_>>().join(" ").replace("http://h/film/", "")
    });
    list.collect()
}

fn catalogue(text: &str) -> Catalogue {
    let mut catalogue = Catalogue::default();
    catalogue.insert(TitleId(1), parse(text));
    catalogue
}

fn timeline(entries: &str) -> String {
    manifest(&format!(
        r#"<SegmentTemplate media="$Number$-$Time$"><SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>"#
    ))
}

#[test]
fn lists_the_segments_of_each_form() {
    let cases = [
        (manifest(r#"<SegmentTemplate media="$Number%02d$" duration="4" startNumber="0"/>"#), "00 01 02"),
        (manifest(r#"<SegmentTemplate media="$Number$" duration="2.5"/>"#), "1 2 3 4"),
        (manifest(r#"<SegmentTemplate media="$Number$" duration="5"/>"#).replace("PT10S", "PT10.2S"), "1 2 3"),
        (manifest(r#"<SegmentTemplate media="$Number$" duration="1" endNumber="2"/>"#), "1 2"),
        (
            manifest(r#"<SegmentTemplate media="$Time$" duration="50" timescale="10" presentationTimeOffset="7"/>"#),
            "7 57",
        ),
        (timeline(r#"<S d="2" r="1"/><S t="5" d="1"/><S d="4"/>"#), "1-0 2-2 3-5 4-6"),
        (timeline(r#"<S d="3" r="-1"/>"#), "1-0 2-3 3-6 4-9"),
        (timeline(r#"<S d="2" r="-1"/><S t="5" d="5"/>"#), "1-0 2-2 3-4 4-5"),
        (timeline(r#"<S d="5"/><S n="9" d="5" r="99"/>"#), "1-0 9-5"),
        (timeline(r#"<S t="1000" d="5" r="1"/>"#), "1-1000 2-1005"),
        (
            manifest(
                r#"<SegmentList duration="5"><SegmentURL media="a?x=1&amp;y"/><SegmentURL media="b&c"/></SegmentList>"#,
            ),
            "a?x=1&y b&c",
        ),
        (manifest(r#"<BaseURL>f</BaseURL><SegmentList><SegmentURL mediaRange="5-9"/></SegmentList>"#), "f@5-9"),
        (manifest("<BaseURL/><BaseURL> <![CDATA[all.mp4]]> </BaseURL>"), "all.mp4"),
    ];
    for (text, expected) in cases {
        assert_eq!(listing(&parse(&text)), [expected], "{text}");
    }
}

const TWO_PERIODS: &str = r#"<MPD mediaPresentationDuration="PT7S"><BaseURL>a/</BaseURL>
  <Period duration="PT4S"><BaseURL>b/</BaseURL>
    <SegmentTemplate media="$RepresentationID$-$Number$" initialization="$Bandwidth$.init" duration="4"/>
    <AdaptationSet contentType="video"><BaseURL>../c/</BaseURL><SegmentTemplate duration="2"/>
      <Representation id="lo" bandwidth="1"/>
      <Representation id="hi" bandwidth="2" dependencyId="lo"><SegmentTemplate startNumber="5"/></Representation>
    </AdaptationSet>
    <AdaptationSet><Representation id="lo" bandwidth="3" codecs="mp4a.40.2"/></AdaptationSet>
  </Period>
  <Period><AdaptationSet contentType="video"><BaseURL>http://other/x y/</BaseURL>
    <Representation id="ad" bandwidth="4"><SegmentTemplate media="s?r=4&amp;n=$Number$" duration="2"/></Representation>
    <Representation id="ad" bandwidth="5"><SegmentTemplate media="s?r=5&amp;n=$Number$" duration="3"/></Representation>
  </AdaptationSet></Period></MPD>"#;

#[test]
fn inherits_across_levels_and_periods() {
    let presentation = parse(TWO_PERIODS);
    let expected = [
        "a/c/lo-1 a/c/lo-2",
        "a/c/hi-5 a/c/hi-6",
        "a/b/lo-1",
        "http://other/x y/s?r=4&n=1 http://other/x y/s?r=4&n=2",
        "http://other/x y/s?r=5&n=1",
    ];
    assert_eq!(listing(&presentation), expected);
    assert_eq!(presentation.periods[1].start, Duration::from_secs(4));
}

#[test]
fn locates_requests() {
    let mut catalogue = catalogue(TWO_PERIODS);
    let locate = |url| catalogue.locate(url, None).map(|l| (l.identity.bitrate.0, l.identity.part, l.identity.layer));
    assert_eq!(locate("/film/a/c/hi-6?token=abc"), Some((2, Part::Media(6), 1)));
    assert_eq!(locate("/film/a/c/1.init"), Some((1, Part::Init, 0)));
    assert_eq!(locate("/x%20y/s?n=1&r=4"), Some((4, Part::Media(1), 0)));
    assert_eq!(locate("/x%20y/s?r=5&n=1"), Some((5, Part::Media(1), 0)));
    for unknown in ["/film/a/c/hi-4", "/film/a/c/hi-7", "/film/a/c/hi-05", "/x%20y/s?r=4", "/"] {
        assert_eq!(locate(unknown), None, "{unknown}");
    }
    assert_eq!(catalogue.locate("/film/a/b/lo-1", None).unwrap().identity.kind, MediaKind::Audio);
    catalogue.remove(TitleId(1));
    assert_eq!(catalogue.locate("/film/a/b/lo-1", None), None);
}

#[test]
fn locates_ranges_in_one_file() {
    let catalogue = catalogue(&manifest(
        r#"<BaseURL>f</BaseURL><SegmentList duration="5"><Initialization range="0-9"/>
           <SegmentURL mediaRange="10-99"/><SegmentURL mediaRange="100-199"/></SegmentList>"#,
    ));
    let part = |range| catalogue.locate("/film/f", ByteRange::parse(range)).unwrap().identity.part;
    let parts = ["0-9", "10-99", "120-130", "90-110", "0-", ""].map(part);
    assert_eq!(parts[..3], [Part::Init, Part::Media(1), Part::Media(2)]);
    assert_eq!(parts[3..], [Part::Unnumbered; 3]);
}

#[test]
fn a_live_stream_has_a_moving_window() {
    let text = manifest(r#"<SegmentTemplate media="$Number$" duration="2" availabilityTimeOffset="INF"/>"#).replace(
        r#"mediaPresentationDuration="PT10S""#,
        r#"type="dynamic" availabilityStartTime="1970-01-01T00:00:00" timeShiftBufferDepth="PT10S""#,
    );
    let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
    let presentation = parse(&text);
    let period = &presentation.periods[0];
    assert_eq!(presentation.available(period, period.representations().next().unwrap().1, at(101)), Some(45..50));
    assert_eq!(catalogue(&text).locate("/film/50", None).unwrap().expires, Some(at(112)));
}

#[test]
fn other_base_urls_give_mirrors() {
    let text =
        manifest(r#"<BaseURL>v/</BaseURL><SegmentTemplate media="$Number$" initialization="/i" duration="10"/>"#)
            .replace("<Period>", "<BaseURL>http://a/x/</BaseURL><BaseURL>http://b/y/z/</BaseURL><Period>");
    let presentation = parse(&text);
    let (_, representation) = presentation.periods[0].representations().next().unwrap();
    assert_eq!(representation.mirrors("http://a/x/v/1"), ["http://a/x/v/1", "http://b/y/z/v/1"]);
    assert_eq!(representation.mirrors("http://a/i"), ["http://a/i", "http://b/i"]);
    assert_eq!(representation.mirrors("http://c/i"), ["http://c/i"]);
}

#[test]
fn reads_the_same_however_it_was_saved() {
    let text = manifest(r#"<SegmentTemplate media="$RepresentationID$" duration="10"/>"#);
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let latin1 = format!("<?xml version='1.0' encoding='ISO-8859-1'?>{text}").chars().map(|c| c as u8).collect();
    let forms = [
        format!("\u{feff}{text}").into_bytes(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        latin1,
        format!("\n\n<?xml version='1.0' encoding='UTF-16'?><!-- note -->{}", text.replace('\n', "\r\n")).into_bytes(),
        text.replace("MPD", "mpd").replace("bandwidth", "Bandwidth").into_bytes(),
        text.replace('<', "<d:").replace("<d:/", "</d:").into_bytes(),
    ];
    for bytes in forms {
        assert_eq!(listing(&Presentation::parse(&bytes, URL).unwrap()), ["vé"]);
        assert_eq!(sniff(&bytes), Sniffed::Manifest);
        assert_eq!(sniff(&bytes[..2]), Sniffed::Undecided);
    }
    assert_eq!(sniff(b"<?xml version='1.0'?><tt>"), Sniffed::Other);
    assert_eq!(sniff(b"\0\0\0\x18styp"), Sniffed::Other);
}

#[test]
fn says_what_is_wrong_and_where() {
    let many = r#"<Representation bandwidth="1"/>"#.repeat(5000);
    let list = format!("<SegmentList duration='1'>{}</SegmentList>{many}", "<SegmentURL/>".repeat(5000));
    let cases = [
        (String::new(), "line 1, column 1: there is no <MPD> element"),
        ("<html></html>".to_owned(), "the root element is <html>"),
        ("<MPD/>".to_owned(), "has no <Period>"),
        ("<MPD>\n <Period>".to_owned(), "line 2, column 10: the file ends inside <Period>"),
        (manifest("<a>"), "line 3, column 44: ill-formed document: expected `</a>`"),
        (manifest("").replace("500", "fast"), "line 3, column 1: <Representation> has bandwidth=\"fast\""),
        (manifest("").replace("PT10S", "ten"), "mediaPresentationDuration=\"ten\", which is not a duration"),
        (manifest(r#"<SegmentTemplate media="$Number$"/>"#), "neither a duration nor"),
        (manifest(r#"<SegmentTemplate media="$Number$" duration="0"/>"#), "duration of 0"),
        (manifest(r#"<SegmentTemplate media="$Number$" duration="1" timescale="0"/>"#), "timescale of 0"),
        (manifest(r#"<SegmentTemplate media="$Number$" duration="1" timescale="99999999"/>"#), "more segments than"),
        (timeline(r#"<S d="1" r="-1"/>"#).replace("mediaPresentationDuration", "x"), "has no last segment"),
        (manifest(&"<a>".repeat(100)), "nested deeper than"),
        (manifest(&"<a/>".repeat(250_000)), "more elements than"),
        (manifest(&" ".repeat(9 << 20)), "over the limit of 8MiB"),
        (format!("<MPD><Period><AdaptationSet>{list}</AdaptationSet></Period></MPD>"), "over the limit of 64MiB"),
        (format!("<!DOCTYPE MPD [<!ENTITY a 'b'>]>{}", manifest("")), "entity declarations"),
    ];
    for (text, expected) in cases {
        let error = Presentation::parse(text.as_bytes(), URL).unwrap_err().to_string();
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}

#[test]
fn rewrites_urls_and_nothing_else() {
    let text = "\u{feff}<MPD a='http://o/kept'>\r\n<!-- http://o/kept --><Location> http://o/m?a&amp;b </Location>
        <Period><BaseURL><![CDATA[http://o/p/]]></BaseURL><SegmentTemplate media = 'http://o/$Number$'/></Period>
        <Period><BaseURL>http://cdn/</BaseURL><SegmentURL media='http://o/kept'/></Period></MPD>";
    let expected =
        text.replace("http://o/m", "/m").replace("<![CDATA[http://o/p/]]>", "/p/").replace("http://o/$", "/$");
    let strip = |url: &str, on_own_host: bool| url.strip_prefix("http://o").filter(|_| on_own_host).map(str::to_owned);
    assert_eq!(rewrite_urls(text.as_bytes(), strip).unwrap().unwrap(), expected.as_bytes());
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    assert_eq!(rewrite_urls(&utf16(text), strip).unwrap().unwrap(), utf16(&expected));
    assert_eq!(rewrite_urls(expected.as_bytes(), strip).unwrap(), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 500, ..Default::default() })]

    #[test]
    fn a_timeline_equals_its_entries_written_out(
        entries in prop::collection::vec((0..3u64, 1..50u64, 0..4u64), 1..12),
        media in prop::sample::select(vec!["$Time$", "s$Number%03d$0", "$Bandwidth$$Number$?t=$Time%07d$"]),
    ) {
        let (mut xml, mut expected, mut time) = (String::new(), Vec::new(), 0);
        for (gap, duration, repeats) in entries {
            time += gap;
            xml += &format!(r#"<S t="{time}" d="{duration}" r="{repeats}"/>"#);
            for _ in 0..=repeats {
                expected.push((Duration::from_millis(time), Duration::from_millis(time + duration)));
                time += duration;
            }
        }
        let text = timeline(&xml).replace(r#""$Number$-$Time$""#, &format!(r#""{media}" timescale="1000""#));
        let (presentation, catalogue) = (parse(&text), catalogue(&text));
        let (_, representation) = presentation.periods[0].representations().next().unwrap();
        prop_assert_eq!(representation.segment_count(), Some(expected.len() as u64));
        let mut position = Duration::ZERO;
        for (number, span) in (1..).zip(expected) {
            let segment = representation.segment_at(position).unwrap();
            prop_assert_eq!((segment.number, (segment.start, segment.end)), (number, span));
            let identity = catalogue.locate(&segment.resource.url, None).unwrap().identity;
            prop_assert_eq!((identity.bitrate, identity.part), (Bitrate(500), Part::Media(number)));
            position = segment.end;
        }
        prop_assert_eq!(representation.segment_at(position), None);
    }

    #[test]
    fn a_damaged_manifest_is_refused_or_stays_consistent(
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), prop::sample::select(vec![
                "<", ">", "\"", "$", "&", "-", "0", ".5", "18446744073709551", "%", "é", "//", ":", "[", "\u{feff}",
            ])),
            1..4,
        ),
    ) {
        let mut text = TWO_PERIODS.to_owned();
        for (at, insert) in edits {
            text.insert_str(text.floor_char_boundary(at.index(text.len())), insert);
        }
        let _ = rewrite_urls(text.as_bytes(), |url, _| Some(url.to_owned()));
        let _ = rewrite_links(text.as_bytes(), |url, _| Some(url.to_owned()));
        if let Ok(presentation) = Presentation::parse(text.as_bytes(), URL) {
            let catalogue = catalogue(&text);
            for (_, representation) in presentation.periods.iter().flat_map(|period| period.representations()) {
                let count = representation.segment_count().unwrap();
                prop_assert!(representation.segment(count).is_none());
                if let Some(last) = count.checked_sub(1) {
                    let segment = representation.segment(last).unwrap();
                    prop_assert!(segment.start <= segment.end);
                    catalogue.locate(&segment.resource.url, None);
                }
            }
        }
    }
}

#[test]
fn a_url_in_a_query_is_no_path() {
    let catalogue = catalogue(&manifest(r#"<SegmentTemplate media="$Number$" duration="2"/>"#));
    let found =
        ["/film/1", "/account?next=http://h/film/1", "//h/film/1"].map(|url| catalogue.locate(url, None).is_some());
    assert_eq!(found, [true, false, false]);
}

#[test]
fn files_are_found_at_the_site_of_each_base_url() {
    let bases = "<BaseURL>http://a/x$/</BaseURL><BaseURL>http://b/y/</BaseURL><BaseURL>http://c/z/</BaseURL>";
    let title = parse(&manifest(&format!(r#"{bases}<SegmentTemplate media="$Number$" duration="2"/>"#)));
    let mut catalogue = Catalogue::default();
    catalogue.insert_by_site(TitleId(1), title, |url| Some(url[7..8].to_owned()).filter(|host| host != "c"));
    let found = |site| ["/x$/1", "/y/1", "/z/1"].map(|path| catalogue.site(site).locate(path, None).is_some());
    assert_eq!(["a", "b", "c"].map(found), [[true, false, false], [false, true, false], [false; 3]]);
}

#[test]
fn a_path_from_the_root_is_rewritten_for_the_host_that_it_stands_under() {
    let period = |bases: &str, media: &str| format!("<Period>{bases}<SegmentTemplate media='{media}'/></Period>");
    let replace = |url: &str, _| url.strip_prefix("http://second").map(|path| format!("/two{path}"));
    let cases = [
        ("<BaseURL>http://second/</BaseURL>", "<BaseURL>/two/</BaseURL>", "/two/a"),
        ("<BaseURL>http://other/</BaseURL>", "<BaseURL>http://other/</BaseURL>", "/a"),
    ];
    for (bases, new_bases, media) in cases {
        let text = format!("<MPD>{}</MPD>", period(bases, "/a"));
        let rewritten = rewrite_links(text.as_bytes(), replace).unwrap().unwrap_or(text.into_bytes());
        assert_eq!(String::from_utf8(rewritten).unwrap(), format!("<MPD>{}</MPD>", period(new_bases, media)));
    }
}
