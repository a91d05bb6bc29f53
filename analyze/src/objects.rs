//! The distinct things that the logs ask for.

use std::collections::hash_map::Entry;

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
}

impl Object {
    pub(crate) fn id(&self) -> u64 {
        id_of(self.file, self.extent)
    }
}

impl Objects {
    /// Notes a request, and gives the index of its object; `None` if there are too many for an index.
    pub(crate) fn note(&mut self, key: &Key<'_>, request: &Request<'_>, time: i64) -> Option<u32> {
        let file = xxh3_64_with_seed(key.target.as_bytes(), key.host.into());
        let second = (time / SECOND) as u32;
        let size = if request.answer == Answer::Body { request.size } else { 0 };
        let entry = match self.by_id.entry(id_of(file, request.extent)) {
            Entry::Vacant(entry) => entry,
            Entry::Occupied(entry) => {
                let object = &mut self.all[*entry.get() as usize];
                object.size = object.size.max(size);
                object.requests = object.requests.saturating_add(1);
                object.times = (object.times.0.min(second), object.times.1.max(second));
                return Some(*entry.get());
            }
        };
        let index = *entry.insert(self.all.len().try_into().ok()?);
        self.targets.push_str(key.target);
        self.all.push(Object {
            file,
            extent: request.extent,
            size,
            host: key.host,
            requests: 1,
            times: (second, second),
            role: role(path_of(key.target), request.class),
            target_end: self.targets.len(),
        });
        self.hear_cmcd(index, key, request);
        Some(index)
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

    /// Reading CMCD costs more than all the rest of a line, and one segment speaks for its representation.
    fn hear_cmcd(&mut self, index: u32, key: &Key<'_>, request: &Request<'_>) {
        let Some(keys) = request.cmcd.or(key.cmcd) else { return };
        let path = path_of(key.target);
        let stem = path.rsplit_once('.').map_or(path, |(stem, _)| stem).trim_end_matches(|c: char| c.is_ascii_digit());
        let track = xxh3_64_with_seed(stem.as_bytes(), key.host.into());
        if self.heard.insert(track) {
            let keys = if request.cmcd.is_some() { keys.into() } else { percent_decode_str(keys).decode_utf8_lossy() };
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

fn role(path: &str, class: &str) -> Role {
    let name = &path.as_bytes()[memchr::memrchr(b'/', path.as_bytes()).map_or(0, |slash| slash + 1)..];
    let is_at = |at: usize, text: &str| {
        name.get(at..at + text.len()).is_some_and(|own| own.eq_ignore_ascii_case(text.as_bytes()))
    };
    let ends_with = |text: &str| name.len().checked_sub(text.len()).is_some_and(|at| is_at(at, text));
    if class == "manifest" || [".mpd", ".m3u8", "manifest"].into_iter().any(ends_with) || is_at(0, "manifest(") {
        return Role::Manifest;
    }
    if class == "init" { Role::Init } else { Role::Unknown }
}
