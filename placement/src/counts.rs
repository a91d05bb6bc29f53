//! Request counts for objects that are not held: bounded, forgetting the one asked for longest ago.

use hashlink::LinkedHashMap;

use crate::ObjectId;

/// A count that halves with each epoch. It is kept scaled up instead, so that ageing touches no entry: a request in
/// epoch `e` adds 2^e. The stored value is the logarithm of that sum, which cannot overflow.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct Count(f64);

impl Count {
    pub(crate) const ZERO: Self = Self(f64::NEG_INFINITY);

    pub(crate) fn plus_one(self, epoch: u64) -> Self {
        let epoch = epoch as f64;
        Self(epoch + ((self.0 - epoch).exp2() + 1.0).log2())
    }

    /// An integer that sorts as the count does. Logarithms of counts are never negative, so their bits do.
    pub(crate) fn rank(self) -> u64 {
        if self == Self::ZERO { 0 } else { self.0.to_bits() + 1 }
    }
}

#[derive(Debug, Default)]
pub(crate) struct History(LinkedHashMap<ObjectId, Count>);

impl History {
    pub(crate) fn get(&self, id: ObjectId) -> Count {
        self.0.get(&id).copied().unwrap_or(Count::ZERO)
    }

    pub(crate) fn forget(&mut self, id: ObjectId) {
        self.0.remove(&id);
    }

    pub(crate) fn set(&mut self, id: ObjectId, count: Count, limit: usize) {
        self.0.insert(id, count);
        while self.0.len() > limit {
            self.0.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_worth_two_of_the_epoch_before() {
        let count = |epochs: &[u64]| epochs.iter().fold(Count::ZERO, |count, epoch| count.plus_one(*epoch)).rank();
        assert_eq!(count(&[5000, 5000]), count(&[5001]));
        assert!(count(&[]) < count(&[0]) && count(&[0]) < count(&[0, 0]));
        assert!(count(&[0, 0, 0]) < count(&[2]) && count(&[2]) < count(&[0; 5]));
    }

    #[test]
    fn the_history_forgets_the_stalest() {
        let mut history = History::default();
        for id in [1, 2, 1, 3] {
            history.set(ObjectId(id), Count::ZERO.plus_one(0), 2);
        }
        assert_eq!([1, 2, 3].map(|id| history.get(ObjectId(id)) == Count::ZERO), [false, true, false]);
    }
}
