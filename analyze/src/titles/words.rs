//! What the words of a representation's path say: its kind and bitrate, and which words are left to name its title.

use riffle_dash::{Bitrate, MediaKind};

const VIDEO: [&str; 12] =
    ["video", "avc", "avc1", "avc3", "h264", "h265", "hevc", "hvc1", "hev1", "vp9", "vp09", "av01"];
const AUDIO: [&str; 7] = ["audio", "aac", "mp4a", "ac3", "ec3", "eac3", "opus"];
const TEXT: [&str; 6] = ["text", "textstream", "subs", "subtitle", "subtitles", "captions"];
/// Words that say nothing of either the title or the rung.
const FILLERS: [&str; 18] = [
    "seg",
    "segment",
    "segments",
    "chunk",
    "frag",
    "fragment",
    "fragments",
    "media",
    "index",
    "dash",
    "hls",
    "cmaf",
    "m4s",
    "ts",
    "av",
    "av1",
    "stereo",
    "qualitylevels",
];
/// Words that a rung's index follows.
const RUNGS: [&str; 9] = ["rung", "rep", "repr", "representation", "level", "quality", "layer", "variant", "rendition"];
const GRADES: [&str; 10] = ["low", "lo", "mid", "med", "medium", "high", "hi", "sd", "hd", "uhd"];
/// No stream is slower or faster than this, in bit/s.
const BITRATES: std::ops::RangeInclusive<u64> = 8_000..=500_000_000;

#[derive(Debug, Default)]
pub(super) struct Reading {
    /// The folders, without the words that belong to the rung. Each ends in a slash.
    pub(super) folders: String,
    /// The file's name, without those either. Each word ends in a space.
    pub(super) stem: String,
    pub(super) kind: Option<MediaKind>,
    pub(super) bitrate: Option<Bitrate>,
    /// Whether it is clear which words tell this rung from the title's others.
    pub(super) names_rung: bool,
}

/// One folder's name, or the file's.
struct Component<'a> {
    reading: &'a mut Reading,
    left: String,
    kind: Option<MediaKind>,
    is_file: bool,
    /// Whether it is the file's name or the folder that the file is in.
    is_near: bool,
    has_index: bool,
}

impl Reading {
    /// `stem` is the path without the position and the ending.
    pub(super) fn new(stem: &str, ending: &str) -> Self {
        let stem = stem.to_ascii_lowercase();
        let mut reading = Self::default();
        let mut folders = Vec::new();
        let mut ends_in_kind = None;
        for (place, text) in stem.rsplit('/').enumerate() {
            let follows_audio = || stem[..text.as_ptr().addr() - stem.as_ptr().addr()].ends_with("audio/");
            if place > 0 && is_language(text) && follows_audio() {
                continue;
            }
            let mut component = Component {
                reading: &mut reading,
                left: String::new(),
                kind: None,
                is_file: place == 0,
                is_near: place <= 1,
                has_index: false,
            };
            component.read(text);
            let Component { left, kind, .. } = component;
            if kind.is_some() || !left.is_empty() {
                ends_in_kind.get_or_insert(kind.is_some() && !left.contains(|c: char| c.is_ascii_digit()));
            }
            reading.kind = reading.kind.or(kind);
            match place {
                0 => reading.stem = left,
                _ if left.is_empty() => {}
                _ => folders.push(left),
            }
        }
        reading.names_rung |= ends_in_kind == Some(true);
        reading.folders.extend(folders.iter().rev().flat_map(|folder| [folder, "/"]));
        reading.kind = match &*ending.to_ascii_lowercase() {
            "m4a" | "cmfa" | "mp4a" | "isma" | "aac" | "ac3" | "ec3" | "mp3" => Some(MediaKind::Audio),
            "vtt" | "webvtt" | "ttml" | "cmft" => Some(MediaKind::Text),
            _ => reading.kind,
        };
        reading
    }
}

impl Component<'_> {
    fn read(&mut self, text: &str) {
        let mut previous = "";
        for word in text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()) {
            let follows_equals = text[..word.as_ptr().addr() - text.as_ptr().addr()].ends_with('=');
            let left = self.read_word(word, previous, follows_equals, word.len() == text.len());
            if !left.is_empty() {
                self.left.extend([left, " "]);
            }
            // The numbers of `mp4a.40.2` all belong to the codec.
            if previous != "mp4a" {
                previous = word;
            }
        }
    }

    /// Returns what is left of the word for the title.
    fn read_word<'w>(&mut self, word: &'w str, previous: &str, follows_equals: bool, is_alone: bool) -> &'w str {
        self.has_index |= word == "index";
        // Wowza's DASH names are `chunk_ctvideo_cfm4s_rid<representation>_cs<time>_w<session>_mpd`.
        if previous == "chunk" && word.strip_prefix("ct").is_some_and(|kind| self.note_kind(kind)) {
            return "";
        }
        if previous.starts_with("cf") && word.starts_with("rid") {
            self.reading.names_rung = true;
            return "";
        }
        if self.note_kind(word) || FILLERS.contains(&word) || previous == "mp4a" && word.len() <= 2 {
            return "";
        }
        if self.kind.is_some_and(|kind| kind != MediaKind::Video) && is_language(word) {
            return "";
        }
        let Some(start) = word.find(|c: char| c.is_ascii_digit()) else {
            let is_grade = self.is_near && (is_alone || self.is_file) && GRADES.contains(&word);
            self.reading.names_rung |= is_grade;
            return if is_grade || RUNGS.contains(&word) { "" } else { word };
        };
        let (letters, rest) = word.split_at(start);
        let (digits, unit) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let Ok(number) = digits.parse::<u64>() else { return word };
        let is_kind = self.note_kind(letters);
        let letters = if is_kind { "" } else { letters };

        let is_size = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let is_resolution = unit.strip_prefix(['p', 'x']).is_some_and(is_size) && (100..=8192).contains(&number);
        if letters.is_empty() && is_resolution {
            self.kind = Some(MediaKind::Video);
            self.reading.names_rung = true;
            return "";
        }
        // A bare number could as well be a title's, unless it is round or marked.
        let is_round = self.is_near && !self.reading.names_rung && number % 1000 == 0 && number >= 32_000;
        let scale = match (letters, unit) {
            ("" | "v" | "a", "k" | "kb" | "kbit" | "kbps" | "kbs") => 1000,
            ("", "m" | "mbit" | "mbps") if number <= 100 => 1_000_000,
            ("" | "b", "bps") => 1,
            ("b", "") if self.is_file => 1,
            ("" | "v" | "a", "") if is_round || follows_equals || previous == "qualitylevels" => 1,
            _ => 0,
        };
        if BITRATES.contains(&number.saturating_mul(scale)) {
            self.reading.bitrate = Some(Bitrate(number * scale));
            self.reading.names_rung = true;
            return "";
        }
        let is_index = match (letters, unit) {
            ("", "") => RUNGS.contains(&previous) || self.has_index && self.kind.is_some(),
            ("stream", "") => previous == "chunk",
            ("v" | "a" | "f" | "l", "") => self.is_file && number < 100 && self.left.is_empty() && !previous.is_empty(),
            (_, "") => RUNGS.contains(&letters),
            _ => false,
        };
        self.reading.names_rung |= is_index;
        // Wowza puts the viewer's session after a `w`.
        let is_noise = letters == "w" && self.is_file && digits.len() >= 6 || matches!(unit, "fps" | "bit");
        match () {
            () if is_index || is_noise => "",
            () if is_kind => rest,
            () => word,
        }
    }

    /// Tells whether the word names a kind of media. Video with audio in it is video.
    fn note_kind(&mut self, word: &str) -> bool {
        let kinds: [(&[&str], _); 3] =
            [(&VIDEO, MediaKind::Video), (&AUDIO, MediaKind::Audio), (&TEXT, MediaKind::Text)];
        let Some((_, kind)) = kinds.into_iter().find(|(words, _)| words.contains(&word)) else { return false };
        if self.kind != Some(MediaKind::Video) {
            self.kind = Some(kind);
        }
        true
    }
}

/// Whether it could be a language's code, as `en`, `eng` or `en-us`.
fn is_language(text: &str) -> bool {
    text.split(['-', '_'])
        .all(|part| (2..=3).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_lowercase()))
}
