//! Request counts for objects that are not held: bounded, forgetting the one asked for longest ago.

use hashlink::LinkedHashMap;

use crate::policy::ObjectId;

/// A count that halves with each epoch. It is kept scaled up instead, so that ageing touches no entry: a request in
/// epoch `e` adds 2^e. It is a floating-point number with 32 bits of exponent, which cannot overflow, and then 32 of
/// mantissa, so that it sorts as an integer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Count(u64);

impl Count {
    pub(crate) const ZERO: Self = Self(0);
    const ONE: u64 = 1 << 31;

    pub(crate) fn plus_one(self, epoch: u64) -> Self {
        let (exponent, mantissa) = (self.0 >> 32, self.0 & u64::from(u32::MAX));
        let top = exponent.max(epoch);
        let sum = (mantissa >> (top - exponent).min(63)) + (Self::ONE >> (top - epoch).min(63));
        let carry = sum >> 32;
        Self((top + carry) << 32 | sum >> carry)
    }

    pub(crate) fn rank(self) -> u64 {
        self.0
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

    /// Changes a count, which makes it the last to be forgotten.
    pub(crate) fn update(&mut self, id: ObjectId, change: impl FnOnce(Count) -> Count, limit: usize) {
        let count = self.0.entry(id).or_insert(Count::ZERO);
        *count = change(*count);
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
            history.update(ObjectId(id), |count| count.plus_one(0), 2);
        }
        assert_eq!([1, 2, 3].map(|id| history.get(ObjectId(id)) == Count::ZERO), [false, true, false]);
    }
}
