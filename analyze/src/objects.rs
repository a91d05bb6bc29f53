//! The distinct things that the logs ask for.

use std::collections::hash_map::Entry;
use std::ops::Range;

use foldhash::{HashMap, HashSet};
use percent_encoding::percent_decode_str;
use riffle_dash::SegmentIdentity;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::key::Key;
use crate::log::{Answer, Extent, Request, SECOND};

/// A file, or one range of it.
pub(crate) struct Object {
    /// A hash of the cache key.
    pub(crate) file: u64,
    pub(crate) extent: Extent,
    /// The largest body, so that transfers which broke off do not shrink it.
    pub(crate) size: u64,
    pub(crate) host: u32,
    pub(crate) requests: u32,
    /// The first and the last request, in seconds.
    pub(crate) times: (u32, u32),
    pub(crate) role: Role,
    /// Where its target ends in the text of all targets.
    target_end: usize,
}

/// What an object's name or the log says that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Manifest,
    Init,
    Segment,
    Unknown,
}

/// The objects in the order in which they were first read.
#[derive(Default)]
pub(crate) struct Objects {
    pub(crate) all: Vec<Object>,
    /// What players said in CMCD, of about one object in each representation.
    pub(crate) reported: HashMap<u32, SegmentIdentity>,
    by_id: HashMap<u64, u32>,
    targets: String,
    /// Hashes of the paths, up to their last number, whose CMCD has been read.
    heard: HashSet<u64>,
    noted: Vec<Note>,
    noted_text: String,
}

/// A request whose object has yet to be looked up.
struct Note {
    id: u64,
    file: u64,
    extent: Extent,
    size: u64,
    host: u32,
    second: u32,
    role: Role,
    /// Where these are in the text of all notes.
    target: Range<usize>,
    cmcd: Range<usize>,
}

impl Object {
    pub(crate) fn id(&self) -> u64 {
        id_of(self.file, self.extent)
    }
}

impl Objects {
    /// Notes a request. Its object is looked up with those of others, at the next [`Self::settle`].
    pub(crate) fn note(&mut self, key: &Key<'_>, request: &Request<'_>, time: i64) {
        let file = xxh3_64_with_seed(key.target.as_bytes(), key.host.into());
        let start = self.noted_text.len();
        self.noted_text.push_str(key.target);
        let target = start..self.noted_text.len();
        self.noted_text.push_str(request.cmcd.or(key.cmcd).unwrap_or_default());
        self.noted.push(Note {
            id: id_of(file, request.extent),
            file,
            extent: request.extent,
            size: if request.answer == Answer::Body { request.size } else { 0 },
            host: key.host,
            second: (time / SECOND) as u32,
            role: match request.class {
                "manifest" => Role::Manifest,
                "init" => Role::Init,
                // The other classes are ranges of bitrates.
                class if class.starts_with(|c: char| c.is_ascii_digit()) => Role::Segment,
                _ => Role::Unknown,
            },
            cmcd: target.end..self.noted_text.len(),
            target,
        });
    }

    /// The index of the object of each request that was noted since the last call; `None` if there are too many.
    ///
    /// Objects lie all over memory. Each step is a short loop over many requests, so that the waits for them overlap.
    pub(crate) fn settle(&mut self) -> Option<Vec<u32>> {
        let mut notes = std::mem::take(&mut self.noted);
        let mut text = std::mem::take(&mut self.noted_text);
        let known: Vec<_> = notes.iter().map(|note| self.by_id.get(&note.id).copied()).collect();
        let index = |(note, known): (&Note, Option<u32>)| known.or_else(|| self.add(note, &text));
        let indexes = notes.iter().zip(known).map(index).collect::<Option<Vec<_>>>()?;
        for (note, index) in notes.drain(..).zip(&indexes) {
            let object = &mut self.all[*index as usize];
            object.size = object.size.max(note.size);
            object.requests = object.requests.saturating_add(1);
            object.times = (object.times.0.min(note.second), object.times.1.max(note.second));
        }
        text.clear();
        (self.noted, self.noted_text) = (notes, text);
        Some(indexes)
    }

    /// The path and the query of an object.
    pub(crate) fn target(&self, index: usize) -> &str {
        let start = index.checked_sub(1).map_or(0, |before| self.all[before].target_end);
        &self.targets[start..self.all[index].target_end]
    }

    pub(crate) fn path(&self, index: usize) -> &str {
        path_of(self.target(index))
    }

    /// The index of the object that is the whole of a file.
    pub(crate) fn whole(&self, file: u64) -> Option<usize> {
        self.by_id.get(&file).map(|index| *index as usize)
    }

    fn add(&mut self, note: &Note, text: &str) -> Option<u32> {
        let index = match self.by_id.entry(note.id) {
            Entry::Occupied(entry) => return Some(*entry.get()),
            Entry::Vacant(entry) => *entry.insert(self.all.len().try_into().ok()?),
        };
        let Note { file, extent, host, second, role, .. } = *note;
        let target = &text[note.target.clone()];
        let path = path_of(target);
        self.targets.push_str(target);
        let role = if is_manifest(path) { Role::Manifest } else { role };
        let target_end = self.targets.len();
        self.all.push(Object { file, extent, size: 0, host, requests: 0, times: (second, second), role, target_end });
        if !note.cmcd.is_empty() {
            self.hear_cmcd(index, path, &text[note.cmcd.clone()]);
        }
        Some(index)
    }

    /// Reading CMCD costs more than all the rest of a line, and one segment speaks for its representation.
    fn hear_cmcd(&mut self, index: u32, path: &str, keys: &str) {
        let stem = path.rsplit_once('.').map_or(path, |(stem, _)| stem).trim_end_matches(|c: char| c.is_ascii_digit());
        if self.heard.insert(xxh3_64_with_seed(stem.as_bytes(), self.all[index as usize].host.into())) {
            let keys = percent_decode_str(keys).decode_utf8_lossy();
            self.reported.extend(SegmentIdentity::from_cmcd(&keys).map(|identity| (index, identity)));
        }
    }
}

/// A hash of a hash and a number.
pub(crate) fn mix(hash: u64, number: u64) -> u64 {
    xxh3_64_with_seed(&number.to_le_bytes(), hash)
}

fn id_of(file: u64, extent: Extent) -> u64 {
    match extent {
        Extent::Whole => file,
        Extent::Range(range) => mix(mix(file, range.first()), range.last()),
        Extent::Length(number) | Extent::Numbered(number) => mix(!file, number),
    }
}

fn path_of(target: &str) -> &str {
    &target[..memchr::memchr(b'?', target.as_bytes()).unwrap_or(target.len())]
}

fn is_manifest(path: &str) -> bool {
    let name = &path.as_bytes()[memchr::memrchr(b'/', path.as_bytes()).map_or(0, |slash| slash + 1)..];
    let is_at = |at: usize, text: &str| {
        name.get(at..at + text.len()).is_some_and(|own| own.eq_ignore_ascii_case(text.as_bytes()))
    };
    let ends_with = |text: &str| name.len().checked_sub(text.len()).is_some_and(|at| is_at(at, text));
    ends_with(".mpd") || ends_with(".m3u8") || ends_with("manifest") || is_at(0, "manifest(")
}
