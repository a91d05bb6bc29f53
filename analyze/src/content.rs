//! The objects as a cache's policy is told of them, and the accesses that the requests make to them.

use std::io;
use std::time::Duration;

use foldhash::HashMap;
use riffle_dash::{ByteSize, Part, SegmentIdentity};
use riffle_placement::{Object, ObjectId};

use crate::log::{Answer, SECOND};
use crate::objects::mix;
use crate::spool::{Entry, Spool};
use crate::summary::Share;

/// As in the proxy, a download is stored in slices of this size. They are larger where a file would have too many.
const SLICE: u64 = 1 << 20;
const MAX_SLICES: u64 = 1 << 14;
/// A policy's clock skips the rest of a longer silence, which is mostly a line with a wrong date.
const MAX_SILENCE: i64 = 7 * 86_400 * SECOND;

pub(crate) struct Content {
    /// One for each object of the logs.
    pub(crate) items: Vec<Item>,
    pub(crate) tracks: Vec<Track>,
}

#[derive(Clone, Copy)]
pub(crate) struct Item {
    pub(crate) id: u64,
    pub(crate) size: u64,
    pub(crate) meaning: Meaning,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Meaning {
    Plain,
    /// A manifest can change under its URL. One of another size is taken for another version.
    Manifest,
    /// An initialization segment of an unknown representation.
    Init,
    Segment {
        track: u32,
        part: Part,
    },
    /// Bytes from `first` on, of the file that the item's id stands for.
    Download {
        first: u64,
        file_size: u64,
    },
}

/// What the segments of a representation share.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Track {
    pub(crate) identity: SegmentIdentity,
    pub(crate) live: bool,
}

/// A request for one object that a cache could hold.
pub(crate) struct Access {
    pub(crate) object: Object,
    /// The index of its item, unless it is a slice or a version of that.
    pub(crate) index: Option<usize>,
    /// The time since the first request.
    pub(crate) now: Duration,
    /// Whether a miss brings the body, so that it can be stored.
    pub(crate) has_body: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Hit,
    /// A miss, for which the whole object was fetched and kept.
    Stored,
    /// A miss, for which the origin sent only what the client took.
    Passed,
}

/// What a replay came to, after the warm-up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) all: Share,
    pub(crate) hits: u64,
    pub(crate) origin_bytes: u64,
}

/// All that a replay needs.
pub(crate) struct Trace {
    pub(crate) spool: Spool,
    pub(crate) content: Content,
    pub(crate) warm_up: Duration,
}

impl Trace {
    /// Puts every access to `cache`, in order. Each call makes the same accesses.
    pub(crate) fn replay(&self, mut cache: impl FnMut(&Access) -> Outcome) -> io::Result<Tally> {
        let mut tally = Tally::default();
        let mut versions = HashMap::default();
        let mut now = Duration::ZERO;
        let mut last = None;
        self.content.follow(&self.spool, |entry, item| {
            let silence = entry.time - last.replace(entry.time).unwrap_or(entry.time);
            now += Duration::from_micros(silence.min(MAX_SILENCE) as u64);
            let mut is_hit = item.is_some();
            let mut origin_bytes = if is_hit { 0 } else { entry.bytes };
            if let Some(item) = item {
                self.content.objects_of(entry, item, &mut versions, |object, sent| {
                    let index = (object.id.0 == item.id).then_some(entry.object as usize);
                    let outcome = cache(&Access { object, index, now, has_body: entry.answer == Answer::Body });
                    is_hit &= outcome == Outcome::Hit;
                    origin_bytes += match outcome {
                        Outcome::Hit => 0,
                        Outcome::Stored => object.size.0,
                        Outcome::Passed => sent,
                    };
                });
            }
            if now >= self.warm_up {
                tally.all.add(entry.bytes);
                tally.hits += u64::from(is_hit);
                tally.origin_bytes = tally.origin_bytes.saturating_add(origin_bytes);
            }
        })?;
        Ok(tally)
    }
}

impl Content {
    /// Hands over each request in order, with its item if it is cacheable.
    pub(crate) fn follow(&self, spool: &Spool, mut take: impl FnMut(&Entry, Option<&Item>)) -> io::Result<()> {
        let mut items = Vec::new();
        spool.for_each_chunk(|entries| {
            // Items lie all over memory. In a loop of their own, the waits for them overlap.
            items.clear();
            items.extend(entries.iter().filter_map(|entry| self.items.get(entry.object as usize)).copied());
            for (place, entry) in entries.iter().enumerate() {
                take(entry, if entry.answer == Answer::Uncacheable { None } else { items.get(place) });
            }
        })
    }

    /// Gives the objects that a request needs, each with the bytes that were sent of it. `versions` has the size of
    /// each manifest when it was last sent.
    fn objects_of(
        &self,
        entry: &Entry,
        item: &Item,
        versions: &mut HashMap<u32, u64>,
        mut take: impl FnMut(Object, u64),
    ) {
        let Item { id, size, meaning } = *item;
        let plain = |id, size| Object::new(ObjectId(id), ByteSize(size), None);
        match meaning {
            Meaning::Plain | Meaning::Init => take(plain(id, size), entry.bytes),
            Meaning::Manifest => {
                let size = versions.entry(entry.object).or_default();
                if entry.answer == Answer::Body {
                    *size = entry.bytes;
                }
                take(plain(mix(id, *size), *size), entry.bytes);
            }
            Meaning::Segment { track, part } => {
                let Track { mut identity, live } = self.tracks[track as usize];
                identity.part = part;
                let mut object = Object::new(ObjectId(id), ByteSize(size), Some(identity));
                object.live = live;
                take(object, entry.bytes);
            }
            Meaning::Download { first, file_size } => {
                let slice = SLICE.max(file_size.div_ceil(MAX_SLICES));
                let end = first + entry.bytes;
                for number in first / slice..end.max(first + 1).div_ceil(slice) {
                    let (from, to) = (number * slice, file_size.min((number + 1) * slice));
                    take(plain(mix(id, number), to - from), to.min(end) - from.max(first));
                }
            }
        }
    }
}
