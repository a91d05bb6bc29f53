use std::fmt::Write;
use std::path::Path;

use riffle_dash::MediaKind;

use super::*;
use crate::intake::Intake;
use crate::options::Options;

const TITLES: u64 = 3;
const KBPS: [u64; 3] = [400, 1200, 3000];
const SEGMENTS: u64 = 80;

/// What a URL was made from.
#[derive(Clone, Copy)]
struct Truth {
    title: u64,
    rung: usize,
    number: u64,
}

/// Takes rows of `time,client,url,bytes,range`, and gives what each distinct object is taken for.
fn recognised(rows: &str) -> (Vec<Option<Track>>, Recognition) {
    let options = Options::default();
    let mut intake = Intake::new(&options).unwrap();
    intake.read(Path::new("log"), format!("time,client,url,bytes,range\n{rows}").as_bytes(), drop).unwrap();
    assert_eq!(intake.logs[0].bad_lines, 0);
    let all = Share { requests: intake.logs[0].requests, bytes: 1 };
    let (content, recognition) = recognise(&intake.objects, &intake.spool, &[], all, &mut Vec::new()).unwrap();
    let track = |item: &Item| {
        let Meaning::Segment { track, part } = item.meaning else { return None };
        let mut track = content.tracks[track as usize];
        track.identity.part = part;
        Some(track)
    };
    (content.items.iter().map(track).collect(), recognition)
}

/// One viewer for each rung of each title watches it to the end, in segments of 2 s whose sizes vary.
fn watched(layout: &str) -> (String, Vec<Truth>) {
    let mut rows = String::new();
    let mut truths = Vec::new();
    for viewer in 0..TITLES * KBPS.len() as u64 {
        let (title, rung) = (viewer % TITLES + 7, (viewer / TITLES) as usize);
        for number in 1..=SEGMENTS {
            let values = [
                ("{title}", title.to_string()),
                ("{name}", ["heat", "alien", "up"][title as usize - 7].to_owned()),
                ("{rung}", rung.to_string()),
                ("{bps}", (KBPS[rung] * 1000).to_string()),
                ("{kbps}", KBPS[rung].to_string()),
                ("{height}", [360, 720, 1080][rung].to_string()),
                ("{uuid}", ["b4324d65-ad06-4735", "f2ad47b2-5362-46e6", "0c1d9e77-aa10-4c3e"][rung].to_owned()),
                ("{n}", number.to_string()),
                ("{00n}", format!("{number:05}")),
                ("{time}", ((number - 1) * 180_000).to_string()),
                ("{own time}", ((number - 1) * [60_000, 60_000, 120_000][rung]).to_string()),
                ("{cut time}", ((number - 1) * 180_000 + (number - 1) * 7 % 5 * 20_000).to_string()),
            ];
            let url = values.iter().fold(layout.to_owned(), |url, (name, value)| url.replace(name, value));
            let bytes = KBPS[rung] * 250 * [90, 100, 110, 100][number as usize % 4] / 100;
            writeln!(rows, "{},v{viewer},\"{url}\",{bytes},", viewer * 50 + number * 2).unwrap();
            truths.push(Truth { title, rung, number });
        }
    }
    (rows, truths)
}

#[test]
fn the_layouts_of_common_packagers_give_titles_rungs_and_numbers() {
    let layouts = [
        "/title-{title}/video-{bps}/{n}.m4s",
        "/vod/{title}/chunk-stream{rung}-{00n}.m4s",
        "/vod/{name}/segment-{rung}-{00n}.m4s",
        "/vod/{name}/segment-{rung}-{time}.m4s",
        "/shaka/{name}/h264_{height}p/{n}.m4s",
        "/shaka/{name}/video_{rung}/{own time}.m4s",
        "/usp/{name}.ism/dash/{name}-video={bps}-{time}.dash",
        "/usp/{name}.ism/{name}-audio_eng=128000-video={bps}-{n}.ts",
        "/out/v1/c0ffee{title}/index_video_{rung}_0_{n}.mp4?m=1543947824",
        "/bento4/{name}/video/avc1/{rung}/seg-{n}.m4s",
        "/{name}.ism/QualityLevels({bps})/Fragments(video={time},format=m3u8-aapl-v3)",
        "/vod/mp4:{name}.mp4/media_w1234567890_b{bps}_{n}.ts",
        "/vod/smil:{name}.smil/chunk_ctvideo_cfm4s_ridp0a0r{rung}_cs{time}_w987654321_mpd.m4s",
        "/hls/{name}/{height}p/segment{n}.ts",
        "/hls/{name}/{height}p{n}.ts",
        "/hls/{name}_{kbps}k_{00n}.ts",
        "/hls/film{title}_{rung}_{00n}.ts",
        "/kaltura/{name}.urlset/seg-{n}-f{rung}-v1-a1.ts",
        "/i/{name}.csmil/segment{n}_{rung}_av.ts",
        "/video/{title}/{rung}/{n}.ts",
        "/v{title}/r{rung}/s{n}.m4s",
        "/{name}/{uuid}/segment{n}.m4f",
        "/{name}/bunny_{bps}bps/BigBuckBunny_2s{n}.m4s",
        "/{name}/video_{cut time}_{bps}.m4s",
        "/{name}/h264_aac_{height}p_m4s/{n}/432f65a0.m4s",
        "/{name}/video/{height}_{bps}/dash/segment_{n}.m4s",
        "https://cdn.example/{name}/{kbps}kbit/{n}",
    ];
    let is_understood = |layout: &&str| {
        let (rows, truths) = watched(layout);
        let (tracks, recognition) = recognised(&rows);
        let Some(tracks) = tracks.into_iter().collect::<Option<Vec<_>>>() else { return false };
        let pairs: Vec<_> = truths.iter().zip(tracks.iter().map(|track| track.identity)).collect();
        let is_right = |(truth, identity): &(&Truth, SegmentIdentity)| {
            let agrees = |(other, its): &(&Truth, SegmentIdentity)| {
                let is_same_title = other.title == truth.title;
                is_same_title == (its.title == identity.title)
                    && (!is_same_title || its.bitrate.cmp(&identity.bitrate) == other.rung.cmp(&truth.rung))
            };
            (identity.part, identity.kind, identity.duration.as_millis())
                == (Part::Media(truth.number), MediaKind::Video, 2000)
                && identity.bitrate.0.abs_diff(KBPS[truth.rung] * 1000) < 1000
                && pairs.iter().step_by(SEGMENTS as usize).all(agrees)
        };
        let counts = (recognition.titles, recognition.live_titles, recognition.rungs, recognition.viewers);
        counts == (3, 0, 9, Some(9)) && pairs.iter().all(is_right)
    };
    assert_eq!(layouts.into_iter().filter(|layout| !is_understood(layout)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn audio_and_initialization_belong_to_the_title_of_the_video() {
    let layouts = [
        ["/a/video/avc1/720p/seg-#.m4s", "/a/audio/en/mp4a.40.2/seg-#.m4s", "/a/audio/en/mp4a.40.2/init.mp4"],
        ["/a.ism/a-video=400000-#000.dash", "/a.ism/a-audio_eng=64000-#000.dash", "/a.ism/a-video=400000.dash"],
        ["/c/index_video_1_0_#.mp4", "/c/index_audio_4_0_#.mp4", "/c/index_audio_4_0_init.mp4"],
        ["/t/video-400000/#.m4s", "/t/audio/#.m4s", "/t/audio/init.mp4"],
    ];
    for [video, audio, init] in layouts {
        let row = |(number, url): (u64, &str)| format!("{number},v,{},9000,\n", url.replace('#', &number.to_string()));
        let rows: String =
            (1..9).flat_map(|number| [(number, video), (number, audio), (number, init)]).map(row).collect();
        let (tracks, recognition) = recognised(&rows);
        let kinds: Vec<_> = tracks[..3].iter().map(|track| track.map(|track| track.identity.kind)).collect();
        assert_eq!(kinds, [Some(MediaKind::Video), Some(MediaKind::Audio), None], "{video}");
        assert_eq!((recognition.titles, recognition.request_percent), (1, 100.0), "{video}");
    }
}

#[test]
fn numbered_episodes_are_no_rungs() {
    let row = |number: u64| format!("{number},v,/show/{}/{}.ts,{},\n", number / 20, number % 20, 500_000 + number * 99);
    assert_eq!(recognised(&(0..100).map(row).collect::<String>()).1.titles, 5);
}

#[test]
fn rungs_of_one_size_are_known_by_the_manifest_above_them() {
    let row = |number: u64| format!("{number},v,/film/{}/{number}.ts,500000,\n", number % 3);
    let rows = "0,v,/film/master.m3u8,300,\n".to_owned() + &(0..30).map(row).collect::<String>();
    let recognition = recognised(&rows).1;
    assert_eq!((recognition.titles, recognition.rungs), (1, 3));
}

#[test]
fn numbered_downloads_and_pictures_are_no_segments() {
    let rows = |number: u64| {
        format!("{number},v,/clips/{}_720p.mp4,9000,\n{number},v,/img/{number}.jpg,90,\n", number * 37 % 101)
    };
    assert_eq!(recognised(&(0..100).map(rows).collect::<String>()).1.request_percent, 0.0);
}

#[test]
fn a_time_that_nobody_asked_for_keeps_its_number() {
    let row = |number: u64| format!("{number},v,/a/720p/{}.m4s,9000,\n", (number - 1) * 96_256);
    let numbers = [3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 40, 41];
    let (tracks, _) = recognised(&numbers.map(row).concat());
    assert_eq!(tracks.iter().map(|track| track.unwrap().identity.part).collect::<Vec<_>>(), numbers.map(Part::Media));
}

#[test]
fn ranges_side_by_side_are_the_segments_of_a_file() {
    let row = |number: u64| {
        format!("{number},v,/a/film_720p.mp4,50000,{}-{}\n", number * 50_000 - 49_100, number * 50_000 + 899)
    };
    let (tracks, _) = recognised(&("0,v,/a/film_720p.mp4,900,0-899\n".to_owned() + &[1, 2, 3, 7].map(row).concat()));
    let parts: Vec<_> = tracks.iter().map(|track| track.map(|track| track.identity.part)).collect();
    assert_eq!(parts, [None, Some(1), Some(2), Some(3), Some(7)].map(|number| number.map(Part::Media)));
}

#[test]
fn cmcd_states_what_the_url_does_not() {
    let row = |number: u64| format!("{number},v,/x/{number}.m4s?CMCD=br%3D96%2Cd%3D1920%2Cot%3Da,9000,\n");
    let identity = recognised(&[1, 2].map(row).concat()).0[1].unwrap().identity;
    assert_eq!((identity.kind, identity.bitrate.0, identity.duration.as_millis()), (MediaKind::Audio, 96_000, 1920));
}

#[test]
fn a_stream_is_live_if_its_viewers_keep_asking_for_the_manifest() {
    for polls in [false, true] {
        let mut rows = String::new();
        for (number, viewer) in (1..100).flat_map(|number| [(number, 1), (number, 2)]) {
            if polls || number == 1 {
                writeln!(rows, "{},v{viewer},/tv/720p/index.m3u8,300,", 4 * number + viewer).unwrap();
            }
            writeln!(rows, "{},v{viewer},/tv/720p/{number}.ts,9000,", 4 * number + viewer).unwrap();
        }
        assert_eq!(recognised(&rows).1.live_titles, usize::from(polls));
    }
}
