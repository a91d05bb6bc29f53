use std::time::Duration;

use super::*;

/// The times at which these tests see manifests count from here, long after any broadcast's start.
const NOW: Duration = Duration::from_secs(10_000);
const ENDLESS: &str = r#"duration="2">"#;

fn key(target: &str) -> Key {
    Key::from_stored(&format!("origin {target}")).unwrap()
}

/// `segments` holds the last attributes of a `SegmentTemplate`, and its content.
fn mpd(attributes: &str, segments: &str) -> String {
    format!(
        r#"<MPD {attributes}><Period start="PT0S"><AdaptationSet contentType="video">
<SegmentTemplate initialization="/init.mp4" media="/$Number$.m4s" {segments}</SegmentTemplate>
<Representation id="v" bandwidth="400000"/></AdaptationSet></Period></MPD>"#
    )
}

fn live(start_minute: u32, depth: u32, segments: &str) -> String {
    let start = format!(r#"availabilityStartTime="1970-01-01T00:{start_minute:02}:00Z""#);
    mpd(&format!(r#"type="dynamic" {start} timeShiftBufferDepth="PT{depth}S""#), segments)
}

fn timeline(number: u32, time: u32, count: u32) -> String {
    format!(r#"startNumber="{number}"><SegmentTimeline><S t="{time}" d="2" r="{}"/></SegmentTimeline>"#, count - 1)
}

/// Titles that see one manifest a second.
struct Rig {
    titles: Titles,
    now: SystemTime,
}

impl Rig {
    fn new() -> Self {
        Self { titles: Titles::new(&Limits::default()), now: SystemTime::UNIX_EPOCH + NOW }
    }

    fn learn(&mut self, target: &str, text: &str) -> Learnt {
        self.now += Duration::from_secs(1);
        self.titles.learn(Lesson {
            manifest: &key(target),
            presentation: Presentation::parse(text.as_bytes(), &format!("http://proxy{target}")).unwrap(),
            fingerprint: TitleId::of(text).0,
            stamp: Stamp::default(),
            seen_at: self.now,
            named: None,
            scope_of: &|_| Some("origin".to_owned()),
            key_at: &|site, url| Key::new(site, url.path(), url.query(), &[]),
        })
    }

    /// Whether learning a manifest has files revalidated that were current until then.
    fn outdates(&mut self, target: &str, text: &str) -> bool {
        let since = |rig: &Self| rig.titles.known.read().records.values().filter_map(|it| it.edition.since).max();
        let before = since(self);
        self.learn(target, text);
        before.is_some() && since(self) > before
    }

    fn expiry(&self, target: &str) -> Option<SystemTime> {
        self.titles.locate(Target { key: &key(target), host: "" }, None).unwrap().located.expires
    }
}

#[test]
fn a_channel_and_its_start_over_are_one_broadcast() {
    let numbered = r#"duration="2" startNumber="151" presentationTimeOffset="300">"#.to_owned();
    let listed = format!(r#"presentationTimeOffset="300" {}"#, timeline(151, 300, 100));
    for (channel, start_over) in [(ENDLESS.to_owned(), numbered), (timeline(240, 478, 11), listed)] {
        let mut rig = Rig::new();
        for _ in 0..3 {
            assert!(!rig.outdates("/m.mpd", &live(0, 600, &channel)));
            assert!(!rig.outdates("/m.mpd?start=300", &live(5, 600, &start_over)));
        }
        assert_eq!(rig.titles.count(), 2);
        assert!(rig.outdates("/m.mpd?start=300", &live(6, 600, &start_over)));
    }
}

#[test]
fn the_longest_window_of_a_channel_wins() {
    let mut rig = Rig::new();
    rig.learn("/m.mpd?dvr=7200", &live(0, 7200, ENDLESS));
    let expiry = rig.expiry("/100.m4s");
    for target in ["/m.mpd", "/m.mpd?dvr=30"] {
        rig.learn(target, &live(0, 30, ENDLESS));
        assert_eq!(rig.expiry("/100.m4s"), expiry);
    }
}

#[test]
fn tokens_and_moving_windows_add_no_titles() {
    let mut rig = Rig::new();
    for step in 0..5 {
        rig.learn(&format!("/m.mpd?token={step}"), &live(0, 30, ENDLESS));
    }
    for step in 1..5 {
        assert!(rig.outdates("/m.mpd?token=4", &live(step, 30 + step, ENDLESS)));
    }
    assert_eq!((rig.titles.count(), rig.titles.known.read().by_address.len()), (1, 1));
}

#[test]
fn only_a_title_that_keeps_segments_longer_prolongs_them() {
    let mut rig = Rig::new();
    let show = |first| mpd(r#"mediaPresentationDuration="PT20S""#, &format!(r#"duration="2" startNumber="{first}">"#));
    let window = |depth| live(0, depth, ENDLESS);
    let manifests = [window(60), window(60), window(30), window(90), window(90), show(1), show(1), show(11)];
    let mut viewers = (0..).map(|viewer| format!("/{viewer}/m.mpd"));
    let prolongs = manifests.map(|text| rig.learn(&viewers.next().unwrap(), &text).shares_live_files);
    assert_eq!(prolongs, [false, false, false, true, false, true, false, true]);

    let generation = rig.titles.generation();
    rig.learn("/another/m.mpd", &window(60));
    assert_eq!(rig.titles.generation(), generation, "hits need not look at the titles again");
}

#[test]
fn a_restart_outdates_a_channel_once_however_many_titles_it_has() {
    let restarts = [
        [0, 1, 2].map(|minute| live(minute, 60, ENDLESS)),
        [30, 20, 10].map(|count| live(0, 60, &timeline(1, 0, count))),
        [(40, 78), (1, 100), (1, 200)].map(|(number, time)| live(0, 60, &timeline(number, time, 5))),
    ];
    for [first, second, third] in restarts {
        for path in ["/{}/m.mpd", "/m.mpd?token={}"] {
            let mut rig = Rig::new();
            let mut outdates = |viewer: u32, text| rig.outdates(&path.replace("{}", &viewer.to_string()), text);
            assert_eq!([0, 1, 2].map(|viewer| outdates(viewer, &first)), [false; 3]);
            assert_eq!([2, 3, 1, 4].map(|viewer| outdates(viewer, &second)), [true, false, false, false], "{second}");
            assert_eq!([4, 5, 1, 0].map(|viewer| outdates(viewer, &third)), [true, false, false, false], "{third}");
        }
    }
}

#[test]
fn a_return_to_an_earlier_encode_is_a_replacement() {
    let mut rig = Rig::new();
    let (first, second) = (live(0, 60, ENDLESS), live(0, 60, ENDLESS).replace("id=", r#"width="640" id="#));
    let mut viewers = (0..).map(|viewer| format!("/{viewer}/m.mpd"));
    let outdates = [&first, &second, &second, &first, &first].map(|text| rig.outdates(&viewers.next().unwrap(), text));
    assert_eq!(outdates, [false, true, false, true, false]);
}

#[test]
fn numbers_that_start_again_are_a_restart_and_a_gap_is_not() {
    let cases =
        [(1, 122, 1, true), (1, 122, 10, true), (5, 102, 10, false), (50, 192, 10, false), (50, 300, 10, false)];
    for (number, time, count, is_restart) in cases {
        let mut rig = Rig::new();
        rig.learn("/m.mpd", &live(0, 20, &timeline(4, 100, 10)));
        assert_eq!(rig.outdates("/m.mpd", &live(0, 20, &timeline(number, time, count))), is_restart, "{number} {time}");
    }
}
