//! Layered video, on a link that serves downloads in the order of their requests.

use super::*;

/// 40 s in segments of 2 s, whose three layers take 1, 1 and 2 Mbit/s.
fn layered() -> Layout {
    let video = set("video", 2, &[1000, 2000, 4000])
        .replace(r#"id="2000""#, r#"id="2000" dependencyId="1000""#)
        .replace(r#"id="4000""#, r#"id="4000" dependencyId="2000""#);
    layout(r#"mediaPresentationDuration="PT40S""#, &format!("<Period>{video}</Period>"))
}

fn watch_layers(rule: &str, mbps: f64, behaviour: ViewerBehaviour) -> (Viewing, Vec<usize>, Vec<(Duration, Event)>) {
    let (viewing, events) =
        watch(&ManifestProgramme { layout: &layered(), edge_offset: 0.0, delay: None }, rule, mbps, behaviour);
    (viewing, segments(&events, MediaKind::Video).iter().map(|segment| segment.level).collect(), events)
}

#[test]
fn late_layers_cost_quality_and_bytes_but_no_stall() {
    // In a segment's 2 s the link brings two layers and 1 Mbit of the third.
    let (viewing, levels, _) = watch_layers("fixed:level=2", 2.5, ViewerBehaviour::default());
    assert_eq!(levels, [vec![0], vec![1; 19]].concat());
    let [stalls, startup, smooth, wasted] =
        figures(&viewing, [Metric::RebufferCount, Metric::Startup, Metric::SmoothPercent, Metric::WastedBytePercent]);
    assert!([stalls, startup, smooth] == [0.0, 0.8, 0.0] && (wasted - 100.0 * 19.0 / 97.0).abs() < 2.0, "{viewing:?}");
    assert_eq!(viewing.level_percent, [5.0, 95.0]);
}

#[test]
fn only_a_late_base_layer_stalls() {
    let (viewing, levels, _) = watch_layers("fixed:level=2", 0.8, ViewerBehaviour::default());
    assert_eq!(
        (levels, figures(&viewing, [Metric::RebufferTime, Metric::WastedBytePercent])),
        (vec![0; 20], [9.5, 0.0])
    );
}

#[test]
fn with_time_to_fill_the_buffer_every_layer_is_in_time() {
    let (viewing, levels, events) = watch_layers(
        "fixed:level=2",
        5.0,
        ViewerBehaviour { prebuffer: Duration::from_secs(6), ..ViewerBehaviour::default() },
    );
    assert_eq!(
        (levels, figures(&viewing, [Metric::Startup, Metric::SmoothPercent, Metric::Throughput])),
        (vec![2; 20], [6.0, 100.0, 5000.0])
    );
    let sizes =
        events.iter().filter_map(|(_, event)| if let Event::Layer(layer) = event { Some(layer.bytes) } else { None });
    assert_eq!(sizes.collect::<Vec<_>>(), [250_000, 250_000, 500_000].repeat(20));
}

#[test]
fn every_rule_climbs_the_layers_and_upgrades_what_it_has_buffered() {
    for rule in ["festive", "bola", "bola-u", "squad", "vlc", "bba", "mpc", "dynamic"] {
        let (viewing, levels, _) = watch_layers(&format!("{rule}:buffer=16s"), 40.0, ViewerBehaviour::default());
        assert!(levels.len() == 20 && levels[4..].iter().all(|level| *level == 2), "{rule}: {levels:?}");
        assert_eq!(figures(&viewing, [Metric::RebufferCount, Metric::DownSwitches]), [0.0; 2], "{rule}");
    }
    // BBA fetches its first segments at the lowest level, and the third one's top layer after the base of the sixth.
    let (_, _, events) = watch_layers("bba:buffer=16s", 40.0, ViewerBehaviour::default());
    let arrival = |wanted| {
        events.iter().position(|(_, event)| matches!(event, Event::Layer(one) if (one.number, one.level) == wanted))
    };
    assert!(arrival((3, 2)) > arrival((6, 0)));
}

#[test]
fn layers_survive_seeks_and_a_link_that_collapses() {
    let trace = Trace::from_steps([(7.0, 30e6, 0.01), (23.0, 0.7e6, 0.01)]).unwrap();
    for (seed, rule) in (0..40).zip(["fixed:level=2", "bola", "dynamic", "vlc", "squad"].into_iter().cycle()) {
        let behaviour = ViewerBehaviour {
            seek_every: (seed % 2 == 0).then_some(Duration::from_secs(20)),
            ..ViewerBehaviour::default()
        };
        let rule = format!("{rule}:buffer=10s").parse::<RuleSpec>().unwrap();
        let events = replay(
            &ManifestProgramme { layout: &layered(), edge_offset: 0.0, delay: None },
            &trace,
            rule.build(),
            behaviour,
            seed,
        );
        assert_eq!(events.last().unwrap().1, Event::End(Ending::Finished), "{seed}");
        assert!(
            seed % 2 == 0 || segments(&events, MediaKind::Video).iter().map(|segment| segment.number).eq(1..=20),
            "{seed}"
        );
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs RIFFLE_CORPUS")]
fn real_svc_manifests_play_in_both_forms_of_dependency() {
    let corpus = std::env::var_os("RIFFLE_CORPUS").expect("RIFFLE_CORPUS names the corpus");
    let cases = [
        ("svc-dash/video_test.264.mpd", [198_256, 1_470_576, 3_101_620]),
        ("ndn-demoapps/BBB_small.mpd", [642_933, 997_955, 1_405_754]),
    ];
    for (file, [base, middle, top]) in cases {
        let text = std::fs::read(std::path::Path::new(&corpus).join("mpd").join(file)).unwrap();
        let layout = Layout::new(Presentation::parse(&text, "http://h/").unwrap(), false);
        let behaviour = ViewerBehaviour { prebuffer: Duration::from_secs(4), ..ViewerBehaviour::default() };
        let (viewing, events) = watch(
            &ManifestProgramme { layout: &layout, edge_offset: 0.0, delay: None },
            "fixed:level=2",
            10.0,
            behaviour,
        );
        let layers = events
            .iter()
            .filter_map(|(_, event)| if let Event::Layer(layer) = event { Some(layer.bytes) } else { None });
        // Of segments of 2 s, a quarter of the bits are the bytes.
        assert_eq!(
            layers.take(3).collect::<Vec<_>>(),
            [base, middle - base, top - middle].map(|bits| bits / 4),
            "{file}"
        );
        assert_eq!((viewing.level_percent, viewing.ending), (vec![0.0, 0.0, 100.0], Ending::Finished), "{file}");
    }
}
