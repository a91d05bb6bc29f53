//! The requests of all the logs in order of time, kept in a temporary file.
//!
//! They are sorted a batch at a time as they come, and the batches are merged whenever they are read. So memory does
//! not grow with the lines, and neither the order of the files nor that of their lines matters.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::log::Answer;

const BATCH: usize = 1 << 16;
const CHUNK: usize = 256;
const ENTRY_SIZE: usize = 24;
/// The batches share buffers for this many entries while they are merged, within the bounds for each.
const MERGE_BUFFER: usize = 1 << 15;
const BATCH_BUFFER: (usize, usize) = (16, 1024);

/// One request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Microseconds since 1970.
    pub(crate) time: i64,
    pub(crate) bytes: u64,
    pub(crate) answer: Answer,
    /// The index of the object; 0 if the answer is uncacheable.
    pub(crate) object: u32,
    /// A hash of who asked; 0 if the log does not say.
    pub(crate) viewer: u32,
}

pub(crate) struct Spool {
    file: File,
    pending: Vec<Entry>,
    /// In the order in which requests of the same time are replayed.
    batches: Vec<Batch>,
    /// The number of batches that came from earlier logs.
    earlier: usize,
    entries: u64,
}

struct Batch {
    entries: Range<u64>,
    /// The first and the last time: of the batch, and then of its whole log once that has ended.
    times: (i64, i64),
}

/// The place that a merge has reached in one batch.
struct Cursor {
    unread: Range<u64>,
    buffer: Vec<u8>,
    at: usize,
}

impl Spool {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile()?, pending: Vec::new(), batches: Vec::new(), earlier: 0, entries: 0 })
    }

    pub(crate) fn push(&mut self, entry: Entry) -> io::Result<()> {
        self.pending.push(entry);
        if self.pending.len() == BATCH { self.write_batch() } else { Ok(()) }
    }

    /// A rotated log can end in the second in which the next begins, so ties go to the log that is older as a whole.
    pub(crate) fn end_log(&mut self) -> io::Result<()> {
        self.write_batch()?;
        let own = &mut self.batches[self.earlier..];
        let times =
            own.iter().fold((i64::MAX, i64::MIN), |all, batch| (all.0.min(batch.times.0), all.1.max(batch.times.1)));
        own.iter_mut().for_each(|batch| batch.times = times);
        self.batches.sort_by_key(|batch| batch.times);
        self.earlier = self.batches.len();
        Ok(())
    }

    /// The first and the last time.
    pub(crate) fn times(&self) -> Option<(i64, i64)> {
        Some((self.batches.first()?.times.0, self.batches.iter().map(|batch| batch.times.1).max()?))
    }

    /// Hands over all the entries in order, some hundreds at a time.
    pub(crate) fn for_each_chunk(&self, mut take: impl FnMut(&[Entry])) -> io::Result<()> {
        let share = (MERGE_BUFFER / self.batches.len().max(1)).clamp(BATCH_BUFFER.0, BATCH_BUFFER.1) as u64;
        let mut cursors = Vec::new();
        let mut heads = BinaryHeap::new();
        for (place, batch) in self.batches.iter().enumerate() {
            let mut cursor = Cursor { unread: batch.entries.clone(), buffer: Vec::new(), at: 0 };
            heads.extend(cursor.entries(&self.file, share)?.next().map(|entry| Reverse((entry.time, place))));
            cursors.push(cursor);
        }
        let mut chunk = Vec::new();
        while let Some(Reverse((_, place))) = heads.pop() {
            // Batches hardly overlap, so one mostly goes on for long before another has its turn.
            let turn_ends = heads.peek().map_or((i64::MAX, usize::MAX), |next| next.0);
            let cursor = &mut cursors[place];
            let before = chunk.len();
            let entries = cursor.entries(&self.file, share)?.take(CHUNK - before);
            chunk.extend(entries.take_while(|entry| (entry.time, place) < turn_ends));
            cursor.at += (chunk.len() - before) * ENTRY_SIZE;
            heads.extend(cursor.entries(&self.file, share)?.next().map(|entry| Reverse((entry.time, place))));
            if chunk.len() == CHUNK || heads.is_empty() {
                take(&chunk);
                chunk.clear();
            }
        }
        Ok(())
    }

    fn write_batch(&mut self) -> io::Result<()> {
        self.pending.sort_by_key(|entry| entry.time);
        let (Some(first), Some(last)) = (self.pending.first(), self.pending.last()) else { return Ok(()) };
        let end = self.entries + self.pending.len() as u64;
        self.batches.push(Batch { entries: self.entries..end, times: (first.time, last.time) });
        self.entries = end;
        let mut file = BufWriter::with_capacity(1 << 16, &self.file);
        self.pending.drain(..).try_for_each(|entry| file.write_all(entry.encode().as_flattened()))?;
        file.flush()
    }
}

impl Cursor {
    /// The entries in the buffer from the cursor on. There are none only at the end of the batch.
    fn entries(&mut self, file: &File, share: u64) -> io::Result<impl Iterator<Item = Entry>> {
        if self.at == self.buffer.len() {
            let count = share.min(self.unread.end - self.unread.start);
            self.buffer.resize(count as usize * ENTRY_SIZE, 0);
            file.read_exact_at(&mut self.buffer, self.unread.start * ENTRY_SIZE as u64)?;
            self.unread.start += count;
            self.at = 0;
        }
        Ok(self.buffer[self.at..].as_chunks().0.as_chunks().0.iter().map(Entry::decode))
    }
}

impl Entry {
    fn encode(self) -> [[u8; 8]; 3] {
        let ids = u64::from(self.object) << 32 | u64::from(self.viewer);
        [self.time.to_ne_bytes(), (self.bytes << 2 | self.answer as u64).to_ne_bytes(), ids.to_ne_bytes()]
    }

    #[inline]
    fn decode(&[time, bytes, ids]: &[[u8; 8]; 3]) -> Self {
        let (bytes, ids) = (u64::from_ne_bytes(bytes), u64::from_ne_bytes(ids));
        let answer = [Answer::Body, Answer::Empty, Answer::Uncacheable][(bytes & 3) as usize];
        Self {
            time: i64::from_ne_bytes(time),
            bytes: bytes >> 2,
            answer,
            object: (ids >> 32) as u32,
            viewer: ids as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_log_of_several_batches_comes_back_in_a_stable_order_of_time() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let entry = |object| Entry {
            time: rng.random_range(-5..999),
            bytes: 1 << 40,
            answer: Answer::Empty,
            object,
            viewer: 7,
        };
        let mut entries: Vec<_> = (0..2 * BATCH as u32 + 5).map(entry).collect();
        let mut spool = Spool::new().unwrap();
        entries.iter().for_each(|entry| spool.push(*entry).unwrap());
        spool.end_log().unwrap();

        let mut read = Vec::new();
        spool.for_each_chunk(|chunk| read.extend_from_slice(chunk)).unwrap();
        entries.sort_by_key(|entry| entry.time);
        assert!(read == entries);
        assert_eq!(spool.times(), Some((-5, 998)));
    }
}
