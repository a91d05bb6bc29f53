//! Which number in a URL is the segment's position: its `$Number$` or its `$Time$`.
//!
//! The name suggests one. The logs can overrule it, as the position is the number that goes up by even steps while all the
//! rest of the URL stays the same.

use std::ops::Range;

use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::objects::{Role, mix};

/// Endings that only segments have.
const SEGMENTS: [&str; 16] = [
    "m4s", "ts", "dash", "m4f", "cmfv", "cmfa", "cmft", "cmfm", "fmp4", "mp4v", "mp4a", "ismv", "isma", "m2ts", "svc",
    "ivf",
];
/// Endings that whole films and songs have too. Such files count as segments only if they are asked for in order.
const MEDIA: [&str; 12] = ["mp4", "m4v", "m4a", "webm", "aac", "ac3", "ec3", "mp3", "vtt", "webvtt", "ttml", ""];
/// The last few numbers of a name are considered, and its folder if that is a number.
const MAX_CANDIDATES: usize = 6;
/// So many names of one shape settle where its position is.
const MAX_VOTERS: u32 = 4000;
/// Smooth Streaming's and Azure's names are `Fragments(video=TIME,format=...)`.
const FRAGMENTS: &str = "fragments(";

/// The path of a file that may be a segment.
pub(super) struct Name<'a> {
    /// The path without the ending.
    pub(super) stem: &'a str,
    pub(super) ending: &'a str,
    /// Where the file's own name starts.
    file: usize,
    is_surely_segment: bool,
    /// The numbers that may be the position, the last one first.
    candidates: [(usize, usize); MAX_CANDIDATES],
    count: usize,
}

/// What the logs say about where the position is, for each shape of name.
#[derive(Default)]
pub(super) struct Votes {
    shapes: HashMap<u64, Tally>,
    /// The last value of a candidate and the step that led to it, by the rest of the URL.
    last: HashMap<u64, (u64, u64)>,
}

#[derive(Default)]
struct Tally {
    voters: u32,
    steps: [u32; MAX_CANDIDATES],
}

impl<'a> Name<'a> {
    /// `None` if it is not media.
    pub(super) fn new(path: &'a str, role: Role) -> Option<Self> {
        let file = memchr::memrchr(b'/', path.as_bytes()).map_or(0, |slash| slash + 1);
        let is_fragment =
            path.get(file..file + FRAGMENTS.len()).is_some_and(|start| start.eq_ignore_ascii_case(FRAGMENTS));
        let (stem, ending) = match memchr::memrchr(b'.', &path.as_bytes()[file..]) {
            _ if is_fragment => (&path[..file + path[file..].find([',', ')'])?], ""),
            Some(dot) => (&path[..file + dot], &path[file + dot + 1..]),
            None => (path, ""),
        };
        let is_among = |endings: &[&str]| endings.iter().any(|known| known.eq_ignore_ascii_case(ending));
        let is_surely_segment = is_fragment || role == Role::Segment || is_among(&SEGMENTS);
        if !is_surely_segment && !is_among(&MEDIA) {
            return None;
        }
        let mut name = Self { stem, ending, file, is_surely_segment, candidates: Default::default(), count: 0 };
        name.find_candidates(if is_fragment { stem.rfind('=')? } else { file });
        Some(name)
    }

    pub(super) fn is_init(&self) -> bool {
        let name = &self.stem[self.file..];
        let has_word = name.as_bytes().windows(4).enumerate().any(|(at, word)| {
            let ends_word = name.as_bytes()[at + 4..].first().is_none_or(|next| !next.is_ascii_alphabetic());
            word.eq_ignore_ascii_case(b"init") && (ends_word || name[at + 4..].starts_with("ializ"))
        });
        // Unified Streaming's is `name-video=BITRATE.dash`, and Azure's `Fragments(video=i)`.
        let after_equals = || name.rsplit_once('=').map(|(_, value)| value);
        has_word
            || self.ending == "dash" && after_equals().is_some_and(|value| !value.contains('-'))
            || self.ending.is_empty() && after_equals() == Some("i")
    }

    /// A hash of all but the position, which is the same for the segments of one representation.
    pub(super) fn template(&self, host: u32, position: &Range<usize>) -> u64 {
        let start = xxh3_64_with_seed(&self.stem.as_bytes()[..position.start], host.into());
        xxh3_64_with_seed(self.ending.as_bytes(), xxh3_64_with_seed(&self.stem.as_bytes()[position.end..], start))
    }

    fn find_candidates(&mut self, from: usize) {
        let bytes = self.stem.as_bytes();
        let mut end = bytes.len();
        while self.count < MAX_CANDIDATES - 1
            && let Some(last) = bytes[from..end].iter().rposition(u8::is_ascii_digit)
        {
            let start = bytes[from..from + last]
                .iter()
                .rposition(|byte| !byte.is_ascii_digit())
                .map_or(from, |at| from + at + 1);
            self.candidates[self.count] = (start, from + last + 1);
            self.count += 1;
            end = start;
        }
        let folder = self.stem[..self.file.saturating_sub(1)].trim_end_matches(|c: char| c.is_ascii_digit());
        if folder.ends_with('/') && folder.len() + 1 < self.file {
            self.candidates[self.count] = (folder.len(), self.file - 1);
            self.count += 1;
        }
    }

    fn candidate(&self, place: usize) -> Option<(Range<usize>, u64)> {
        let (start, end) = self.candidates[place];
        Some((start..end, self.stem[start..end].parse().ok()?))
    }

    /// The last number of the file's name that is not marked as something else, as in `720p`, `-v1` or `-L2`.
    fn suggestion(&self) -> Option<usize> {
        let bytes = self.stem.as_bytes();
        let is_letter = |at: Option<usize>| at.and_then(|at| bytes.get(at)).is_some_and(u8::is_ascii_alphabetic);
        let is_marked = |place: &usize| {
            let (start, end) = self.candidates[*place];
            let has_tag = start > 0 && b"vafbwL".contains(&bytes[start - 1]) && !is_letter(start.checked_sub(2));
            has_tag || is_letter(Some(end))
        };
        let mut own = (0..self.count).filter(|place| self.candidates[*place].0 >= self.file);
        own.clone().find(|place| !is_marked(place)).or(own.next())
    }

    /// Whether it is a segment with one number, which needs no vote.
    fn is_plain(&self) -> bool {
        self.is_surely_segment && self.count == 1 && self.candidates[0].0 >= self.file
    }

    /// A hash of the file's name without its numbers.
    fn shape(&self) -> u64 {
        let letters = self.stem[self.file..].bytes().filter(|byte| !byte.is_ascii_digit());
        let hash =
            letters.fold(xxh3_64(self.ending.as_bytes()), |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        mix(hash, self.count as u64)
    }
}

impl Votes {
    /// Takes the names in the order in which each was first asked for.
    pub(super) fn hear(&mut self, host: u32, name: &Name<'_>) {
        if name.count == 0 || name.is_plain() {
            return;
        }
        let tally = self.shapes.entry(name.shape()).or_default();
        if tally.voters == MAX_VOTERS {
            return;
        }
        tally.voters += 1;
        for place in 0..name.count {
            let Some((position, value)) = name.candidate(place) else { continue };
            let (last, last_step) = self.last.entry(name.template(host, &position)).or_insert((value, 0));
            let step = value.saturating_sub(std::mem::replace(last, value));
            let is_like_last = step.abs_diff(*last_step) <= step / 20;
            tally.steps[place] += u32::from(is_like_last && (step == 1 || step >= 100));
            *last_step = step;
        }
    }

    /// Where the position is in the name, and its value; `None` if the file is no segment.
    pub(super) fn position(&self, name: &Name<'_>) -> Option<(Range<usize>, u64)> {
        if name.is_plain() {
            return name.candidate(0);
        }
        let suggested = name.suggestion();
        let unheard = Tally::default();
        let tally = self.shapes.get(&name.shape()).unwrap_or(&unheard);
        let steps = |place: Option<usize>| place.map_or(0, |place| tally.steps[place]);
        let favourite = (0..name.count).max_by_key(|place| tally.steps[*place]);
        let chosen = if steps(favourite) > 2 * steps(suggested) + 2 { favourite } else { suggested };
        let is_played_in_order = steps(chosen) >= 2 && steps(chosen) * 4 >= tally.voters;
        if name.is_surely_segment || is_played_in_order { name.candidate(chosen?) } else { None }
    }
}
