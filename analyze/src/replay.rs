//! Putting the requests through caches.

use std::io;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::SystemTime;

use foldhash::HashSet;
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use riffle_dash::ByteSize;
use riffle_placement::cache::{CacheCore, Candidate};
use riffle_placement::{Context, Path, PolicyKind, Settings};

use crate::belady::{Belady, Future};
use crate::content::{Access, Outcome, Tally, Trace};
use crate::options::Policy;
use crate::summary::Share;

/// Each replay under way holds a cache's index, so this also bounds the memory.
const MAX_THREADS: usize = 8;

/// A cache that never evicts: what it comes to, and the number and the bytes of the objects that it ends up with.
pub(crate) fn unlimited(trace: &Trace) -> io::Result<(Tally, u64, u64)> {
    let mut held_items = vec![false; trace.content.items.len()];
    let mut held_others = HashSet::default();
    let mut held = Share::default();
    let tally = trace.replay(|&Access { object, index, has_body, .. }| {
        if index.map_or_else(|| held_others.contains(&object.id), |index| held_items[index]) {
            return Outcome::Hit;
        }
        match index {
            _ if !has_body => return Outcome::Passed,
            Some(index) => held_items[index] = true,
            None => drop(held_others.insert(object.id)),
        }
        held.add(object.size.0);
        Outcome::Stored
    })?;
    Ok((tally, held.requests, held.bytes))
}

/// Replays each policy at its capacity, several at a time. `progress` hears how many are done.
pub(crate) fn each(trace: &Trace, caches: &[(Policy, u64)], mut progress: impl FnMut(usize)) -> io::Result<Vec<Tally>> {
    let needs_future = caches.iter().any(|(policy, _)| *policy == Policy::Belady);
    let future = if needs_future { Future::of(trace)? } else { Future::default() };
    let replay = |&(policy, capacity): &(Policy, u64)| match policy {
        Policy::Real(kind) => real(trace, kind, capacity),
        Policy::Belady => {
            let mut cache = Belady::new(&future, capacity);
            trace.replay(|access| cache.access(access))
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS).min(caches.len());
    let next = AtomicUsize::new(0);
    let mut tallies = vec![Tally::default(); caches.len()];
    std::thread::scope(|scope| {
        let (sender, results) = mpsc::channel();
        for sender in std::iter::repeat_n(sender, threads) {
            let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let mut results = places.map_while(|place| Some((place, replay(caches.get(place)?))));
            scope.spawn(move || results.try_for_each(|result| sender.send(result)).is_ok());
        }
        for (done, (place, tally)) in (1..).zip(results) {
            tallies[place] = tally?;
            progress(done);
        }
        Ok(tallies)
    })
}

/// A lone cache with the whole capacity for its policy, in which a fetch takes no time.
fn real(trace: &Trace, kind: PolicyKind, capacity: u64) -> io::Result<Tally> {
    // A log cannot be paced, so `steady` runs as it does by default.
    let kind = if kind.paces() { PolicyKind::default() } else { kind };
    let mut core = CacheCore::new(kind, &Settings::new(ByteSize(capacity))).with_max_offer(ByteSize(capacity));
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    // Whether each item is held. The core knows too, but asking it takes much longer.
    let mut held = vec![false; trace.content.items.len()];
    trace.replay(|&Access { object, index, now, has_body }| {
        let mut context = Context::new(now, &mut rng);
        context.path = Some(Path::default());
        while core.expire_one(now) {}
        core.drain_removed().flatten().for_each(|index: usize| held[index] = false);
        core.count(object.id, object.segment.as_ref(), false, &mut context);
        if index.map_or_else(|| core.get(object.id).is_some(), |index| held[index]) {
            return Outcome::Hit;
        }
        // No object has a deadline, so any wall time will do.
        if !has_body || core.admit(&Candidate::new(object), index, SystemTime::UNIX_EPOCH, &mut context).is_none() {
            return Outcome::Passed;
        }
        core.complete(object.id, None);
        index.into_iter().for_each(|index| held[index] = true);
        Outcome::Stored
    })
}
