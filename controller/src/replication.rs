//! Where a segment goes once a client has missed it: the paper's algorithms 2 to 5.
//!
//! A miss passes through the client's cache, which has therefore kept it. The others copy it from there, and not each
//! from the origin; the first cache then drops it if it is not to have it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use riffle_placement::planning::SegmentKey;
use riffle_placement::sabr::{Replication, ReplicationCommand};

use crate::cache_map::{CacheMap, Caches, members};
use crate::config::{Config, Quality};

/// The most copies, and the most drops, that wait for one cache. Beyond that the oldest are discarded.
const MAX_WAITING: usize = 4096;
/// A cache keeps a segment that others are to copy for no longer than this.
const HAND_OVER: Duration = Duration::from_secs(30);

pub(crate) struct Replicator {
    /// For each cache, the copies that it has yet to make. `drops` has the segments that it has yet to drop.
    copies: Vec<VecDeque<Task>>,
    drops: Vec<VecDeque<Task>>,
    /// The caches that are for high qualities.
    high: Caches,
}

#[derive(Clone)]
pub(crate) struct Task {
    segment: SegmentKey,
    title: Arc<str>,
    /// The caches that are to hold the segment.
    wanted: Caches,
    deadline: Duration,
}

/// One report's miss.
pub(crate) struct Miss {
    pub(crate) cache: usize,
    pub(crate) segment: SegmentKey,
    pub(crate) title: Arc<str>,
    pub(crate) replication: Replication,
    /// The caches that are up and have the same policy, this one included.
    pub(crate) team: Caches,
    /// The caches that are up and hold it.
    pub(crate) holders: Caches,
}

impl Replicator {
    /// Unless they say otherwise, the first half of the caches are for low qualities.
    pub(crate) fn new(config: &Config) -> Self {
        let count = config.caches.len();
        let is_high =
            |cache: &usize| config.caches[*cache].quality.map_or(2 * cache >= count, |own| own == Quality::High);
        let high = (0..count).filter(is_high).map(|cache| 1 << cache).sum();
        Self { copies: vec![VecDeque::new(); count], drops: vec![VecDeque::new(); count], high }
    }

    pub(crate) fn on_miss(&mut self, miss: Miss, now: Duration, config: &Config) {
        let Miss { cache, segment, title, replication, team, holders } = miss;
        let (own, is_high) = (1 << cache, segment.bitrate >= config.high_from);
        let wanted = match replication {
            Replication::FullReplication => team,
            Replication::NoReplication => holders & team & !own,
            Replication::ByQuality => team & if is_high { self.high } else { !self.high },
            _ => own,
        };
        let task = Task { segment, title, wanted, deadline: now + HAND_OVER };
        members(wanted & !holders).for_each(|other| wait(&mut self.copies[other], task.clone()));
        // With nobody else to have it, it stays.
        if wanted != 0 && wanted & own == 0 {
            wait(&mut self.drops[cache], task);
        }
    }

    /// Up to `room` copies, each from the `best` of its holders, and the drops that are due.
    pub(crate) fn commands(
        &mut self,
        cache: usize,
        room: usize,
        map: &CacheMap,
        best: impl Fn(Caches) -> Option<usize>,
        now: Duration,
    ) -> Vec<ReplicationCommand> {
        let copy = |Task { segment, title, .. }| {
            let holders = Some(map.holders(segment)).filter(|holders| holders >> cache & 1 == 0)?;
            Some(ReplicationCommand { segment, title, from: Some(best(holders)?) })
        };
        let mut commands: Vec<_> =
            std::iter::from_fn(|| self.copies[cache].pop_front()).filter_map(copy).take(room).collect();
        self.drops[cache].retain(|&Task { segment, ref title, wanted, deadline }| {
            let elsewhere = map.holders(segment) & wanted;
            let is_due = elsewhere == wanted || now >= deadline;
            // The last copy is never dropped.
            commands.extend((is_due && elsewhere != 0).then(|| ReplicationCommand {
                segment,
                title: Arc::clone(title),
                from: None,
            }));
            !is_due
        });
        commands
    }
}

fn wait(queue: &mut VecDeque<Task>, task: Task) {
    if queue.len() == MAX_WAITING {
        queue.pop_front();
    }
    queue.push_back(task);
}
