//! What each thread writes by itself on every request, and somebody gathers now and then.

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

/// A value for each thread, on cache lines of its own.
#[derive(Default)]
pub(crate) struct PerThread<T: Send>(ThreadLocal<CachePadded<T>>);

/// A queue for each thread, which one reader empties.
pub(crate) struct Queues<T: Send> {
    lists: PerThread<Mutex<Vec<T>>>,
    limit: usize,
}

impl<T: Send + Sync + Default> PerThread<T> {
    pub(crate) fn own(&self) -> &T {
        self.0.get_or_default()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &**padded)
    }
}

impl<T: Send> Queues<T> {
    /// A thread that has `limit` items waiting drops further ones.
    pub(crate) fn new(limit: usize) -> Self {
        Self { lists: PerThread::default(), limit }
    }

    /// Returns the length of this thread's queue.
    pub(crate) fn push(&self, item: T) -> usize {
        let mut list = self.lists.own().lock();
        if list.len() < self.limit {
            list.push(item);
        }
        list.len()
    }

    pub(crate) fn take_own(&self) -> Vec<T> {
        take(self.lists.own())
    }

    pub(crate) fn take_all(&self) -> impl Iterator<Item = T> {
        self.lists.all().flat_map(take)
    }
}

fn take<T>(list: &Mutex<Vec<T>>) -> Vec<T> {
    let mut list = list.lock();
    let next = Vec::with_capacity(list.len());
    std::mem::replace(&mut list, next)
}
