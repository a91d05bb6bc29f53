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

/// Each replay under way holds a cache's index, so this also bounds the memory.
const MAX_THREADS: usize = 8;

/// A cache that never evicts: what it comes to, and the number and the bytes of the objects that it ends up with.
pub(crate) fn unlimited(trace: &Trace) -> io::Result<(Tally, u64, u64)> {
    let mut held = HashSet::with_capacity_and_hasher(trace.content.items.len(), Default::default());
    let mut bytes = 0u64;
    let tally = trace.replay(|Access { object, has_body, .. }| {
        if held.contains(&object.id) {
            return Outcome::Hit;
        }
        if !has_body {
            return Outcome::Passed;
        }
        held.insert(object.id);
        bytes = bytes.saturating_add(object.size.0);
        Outcome::Stored
    })?;
    Ok((tally, held.len() as u64, bytes))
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
    let mut core = CacheCore::new(kind, &Settings::new(ByteSize(capacity))).with_max_offer(ByteSize(capacity));
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    trace.replay(|Access { object, now, has_body }| {
        let mut context = Context::new(*now, &mut rng);
        context.path = Some(Path::default());
        while core.expire_one(*now) {}
        core.count(object.id, object.segment.as_ref(), false, &mut context);
        if core.get(object.id).is_some() {
            return Outcome::Hit;
        }
        // No object has a deadline, so any wall time will do.
        if !has_body || core.admit(&Candidate::new(*object), (), SystemTime::UNIX_EPOCH, &mut context).is_none() {
            return Outcome::Passed;
        }
        core.complete(object.id, None);
        core.drain_removed().for_each(drop);
        Outcome::Stored
    })
}
