//! The machine in virtual time, on cases that can be worked out on paper.

mod assistance;
mod layers;

use std::time::Duration;

use riffle_dash::{Bitrate, MediaKind, Presentation};
use riffle_net::trace::Trace;

use super::ViewerBehaviour;
use crate::abr::RuleSpec;
use crate::event::{Ending, Event, Record, SegmentEvent, ViewingId};
use crate::programme::{Layout, ManifestProgramme, MediaTrack, Programme, SizeTable, Track};
use crate::replay::replay;
use crate::results::{Metric, Recorder, RunInfo, Viewing};

/// Segments of 2 s at 1 and 4 Mbit/s.
fn table(segments: usize) -> SizeTable {
    SizeTable::parse(&format!("duration_s,1M,4M\n{}", "2,250000,1000000\n".repeat(segments))).unwrap()
}

fn layout(attributes: &str, periods: &str) -> Layout {
    Layout::new(
        Presentation::parse(format!("<MPD {attributes}>{periods}</MPD>").as_bytes(), "http://h/").unwrap(),
        false,
    )
}

fn set(kind: &str, seconds: u32, kbps: &[u32]) -> String {
    let representations: String =
        kbps.iter().map(|kbps| format!(r#"<Representation id="{kbps}" bandwidth="{kbps}000"/>"#)).collect();
    format!(
        r#"<AdaptationSet contentType="{kind}"><SegmentTemplate media="$Number$" duration="{seconds}"/>{representations}</AdaptationSet>"#
    )
}

fn watch(
    programme: &dyn Programme,
    rule: &str,
    mbps: f64,
    behaviour: ViewerBehaviour,
) -> (Viewing, Vec<(Duration, Event)>) {
    let trace = Trace::constant(Bitrate((mbps * 1e6) as u64));
    let events = replay(programme, &trace, rule.parse::<RuleSpec>().unwrap().build(), behaviour, 1);
    let mut recorder = Recorder::new(vec![RunInfo::new("replay", 1, 1)], None).unwrap();
    recorder.keep_viewings();
    let start = (Duration::ZERO, Event::Start { url: String::new(), abr: rule.to_owned(), trace: String::new() });
    for (time, event) in [start].into_iter().chain(events.clone()) {
        recorder.record(&Record::new(time, ViewingId::default(), event)).unwrap();
    }
    (recorder.viewings()[0].clone(), events)
}

fn segments(events: &[(Duration, Event)], kind: MediaKind) -> Vec<&SegmentEvent> {
    events
        .iter()
        .filter_map(|(_, event)| if let Event::Segment(one) = event { Some(&**one) } else { None })
        .filter(|one| one.kind == kind)
        .collect()
}

fn figures<const N: usize>(viewing: &Viewing, metrics: [Metric; N]) -> [f64; N] {
    metrics.map(|metric| (viewing.figures[metric].unwrap() * 1e3).round() / 1e3)
}

#[test]
fn a_slow_link_stalls_after_each_segment() {
    let (viewing, _) = watch(&table(5), "fixed:level=1", 2.0, ViewerBehaviour::default());
    let metrics = [
        Metric::Startup,
        Metric::RebufferCount,
        Metric::RebufferTime,
        Metric::RebufferPercent,
        Metric::Qoe,
        Metric::Throughput,
    ];
    assert_eq!(figures(&viewing, metrics), [4.0, 4.0, 8.0, 44.444, -2.4, 2000.0]);
    assert_eq!((viewing.ending, viewing.played_s), (Ending::Finished, 10.0));
}

#[test]
fn a_link_that_is_exactly_fast_enough_never_stalls() {
    let (viewing, _) = watch(&table(50), "fixed:level=1", 4.0, ViewerBehaviour::default());
    assert_eq!(figures(&viewing, [Metric::RebufferCount]), [0.0]);
}

#[test]
fn the_climb_counts_as_a_switch_and_the_buffer_stays_bounded() {
    let (viewing, events) = watch(&table(40), "bola:buffer=10s", 40.0, ViewerBehaviour::default());
    let segments = segments(&events, MediaKind::Video);
    let low = segments.iter().filter(|segment| segment.level == 0).count() as f64;
    let sum = low + 4.0 * (40.0 - low);
    assert_eq!(
        figures(&viewing, [Metric::Switches, Metric::Bitrate, Metric::Qoe]),
        [1.0, sum * 25.0, (sum - 3.0) * 25.0 / 1e3]
    );
    assert!(segments.iter().all(|segment| segment.buffer_s <= 10.0));
}

#[test]
fn playback_waits_for_audio_and_crosses_periods() {
    let periods = format!(
        r#"<Period duration="PT6S">{}{}</Period><Period duration="PT3S">{}</Period><Period duration="PT4S">{}{}</Period>"#,
        set("video", 2, &[1000, 2000]),
        set("audio", 3, &[1000]),
        set("video", 2, &[500]),
        set("video", 1, &[700, 900]),
        set("audio", 4, &[100]),
    );
    let layout = layout("", &periods);
    let (viewing, events) = watch(
        &ManifestProgramme { layout: &layout, edge_offset: 0.0, delay: None },
        "fixed:level=1",
        7.0,
        ViewerBehaviour::default(),
    );
    let bitrates = |kind| segments(&events, kind).iter().map(|segment| segment.bitrate_kbps as u32).collect::<Vec<_>>();
    assert_eq!(bitrates(MediaKind::Video), [2000, 2000, 2000, 500, 500, 900, 900, 900, 900]);
    assert_eq!(bitrates(MediaKind::Audio), [1000, 1000, 100]);
    assert_eq!(
        (figures(&viewing, [Metric::Startup, Metric::RebufferTime, Metric::Switches]), viewing.played_s),
        ([1.0, 0.0, 2.0], 13.0)
    );
}

#[test]
fn audio_in_one_long_segment_does_not_block_seeks() {
    let periods = format!("<Period>{}{}</Period>", set("video", 1, &[500]), set("audio", 100, &[1]));
    let layout = layout(r#"mediaPresentationDuration="PT100S""#, &periods);
    let behaviour = ViewerBehaviour { seek_every: Some(Duration::from_secs(4)), ..ViewerBehaviour::default() };
    let (viewing, _) =
        watch(&ManifestProgramme { layout: &layout, edge_offset: 0.0, delay: None }, "fixed", 7.0, behaviour);
    assert!(viewing.ending == Ending::Finished && viewing.figures[Metric::SeekTime] > Some(0.0));
}

#[test]
fn a_period_may_start_late_in_its_timeline_and_a_live_stream_may_declare_its_end() {
    let video = set("video", 2, &[500, 900]).replace(
        r#"duration="2"/>"#,
        r#"presentationTimeOffset="80"><SegmentTimeline><S t="0" d="2" r="49"/></SegmentTimeline></SegmentTemplate>"#,
    );
    for attributes in ["", r#"type="dynamic" minimumUpdatePeriod="PT2S""#] {
        let layout =
            layout(&format!(r#"{attributes} mediaPresentationDuration="PT20S""#), &format!("<Period>{video}</Period>"));
        let (viewing, events) = watch(
            &ManifestProgramme { layout: &layout, edge_offset: 0.0, delay: None },
            "bola",
            7.0,
            ViewerBehaviour::default(),
        );
        let last = segments(&events, MediaKind::Video).last().map(|segment| segment.number);
        assert_eq!((viewing.ending, viewing.played_s, last), (Ending::Finished, 20.0, Some(50)), "{attributes}");
        assert_eq!(layout.rungs(Track::Main, Duration::ZERO).unwrap().segment_duration(), Duration::from_secs(2));
    }
}

#[test]
fn trick_modes_thumbnails_and_commentary_are_not_played() {
    let trick = set("video", 2, &[10])
        .replace("<Segm", r#"<EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode"/><Segm"#);
    let commentary = set("audio", 2, &[32]).replace("<Segm", r#"<Role value="commentary"/><Segm"#);
    let sets = [
        trick,
        set("image", 2, &[5]),
        set("video", 2, &[500]),
        set("video", 2, &[900]),
        commentary,
        set("audio", 2, &[128, 64]),
    ];
    let layout = layout(r#"mediaPresentationDuration="PT2S""#, &format!("<Period>{}</Period>", sets.concat()));
    let (_, events) = watch(
        &ManifestProgramme { layout: &layout, edge_offset: 0.0, delay: None },
        "fixed",
        7.0,
        ViewerBehaviour::default(),
    );
    let first = |kind| segments(&events, kind).first().map(|segment| (segment.bitrate_kbps, segment.top_kbps));
    assert_eq!([MediaKind::Video, MediaKind::Audio].map(first), [Some((500.0, 900.0)), Some((64.0, 64.0))]);
}

#[test]
fn seeks_are_not_stalls_and_viewers_leave() {
    let behaviour = ViewerBehaviour {
        seek_every: Some(Duration::from_secs(5)),
        leave_after: Some(Duration::from_secs(100)),
        ..ViewerBehaviour::default()
    };
    let (viewing, events) = watch(&table(5000), "fixed", 8.0, behaviour);
    let mut seeks = 0;
    for (position, (_, event)) in events.iter().enumerate() {
        if let (Event::Seek { position_s }, Some(next)) =
            (event, segments(&events[position..], MediaKind::Video).first())
        {
            assert_eq!(next.number, (position_s / 2.0) as u64 + 1);
            seeks += 1;
        }
    }
    assert!(seeks > 1);
    assert_eq!((figures(&viewing, [Metric::RebufferCount]), viewing.ending), ([0.0], Ending::Left));
}

#[test]
fn a_live_player_keeps_its_distance_and_every_rule_climbs() {
    let layout = layout(
        r#"type="dynamic" timeShiftBufferDepth="PT60S""#,
        &format!(r#"<Period duration="PT1200S">{}</Period>"#, set("video", 2, &[500, 1000, 2000])),
    );
    let programme = ManifestProgramme { layout: &layout, edge_offset: 1000.5, delay: None };
    for rule in ["festive", "bola", "bola-u", "squad", "vlc", "bba", "mpc", "dynamic"] {
        let (viewing, events) = watch(&programme, rule, 20.0, ViewerBehaviour::default());
        let segments = segments(&events, MediaKind::Video);
        assert_eq!((segments[0].number, segments.len(), segments[90].level), (498, 103, 2), "{rule}");
        let [latency, stalls] = figures(&viewing, [Metric::Latency, Metric::RebufferCount]);
        assert!((6.0..6.2).contains(&latency) && stalls == 0.0, "{rule}: {latency} {stalls}");
        for (time, event) in &events {
            assert!(
                !matches!(event, Event::Segment(one) if 1000.5 + time.as_secs_f64() < 2.0 * one.number as f64),
                "{rule} asked too early"
            );
        }
    }
}

#[test]
fn a_live_player_that_falls_out_of_the_window_jumps_back_in() {
    let layout = layout(
        r#"type="dynamic" timeShiftBufferDepth="PT20S""#,
        &format!(r#"<Period duration="PT1200S">{}</Period>"#, set("video", 2, &[2000])),
    );
    let (viewing, events) = watch(
        &ManifestProgramme { layout: &layout, edge_offset: 1000.0, delay: None },
        "fixed",
        1.0,
        ViewerBehaviour::default(),
    );
    assert!(events.iter().any(|(_, event)| matches!(event, Event::Skip { .. })));
    assert!(figures(&viewing, [Metric::RebufferPercent])[0] > 48.0, "half of the time is lost, and that shows");
    assert!(segments(&events, MediaKind::Video).iter().all(|segment| segment.latency_s < Some(30.0)));
}
