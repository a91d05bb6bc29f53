//! The held objects in the order of their value, to within a tenth, with every step in constant time.

use foldhash::HashMap;

use crate::policy::ObjectId;

/// A value's exponent and the first three bits of its fraction name its bucket, so there are eight to a doubling.
const SHIFT: u32 = 20;
const BUCKETS: usize = 1 << (31 - SHIFT);

pub(super) struct Ranking<T> {
    /// In no order.
    items: Vec<Item<T>>,
    positions: HashMap<ObjectId, usize>,
    /// Positions in `items`.
    buckets: Vec<Vec<u32>>,
    /// A bit for each bucket that is not empty.
    occupied: [u64; BUCKETS / 64],
}

struct Item<T> {
    id: ObjectId,
    value: f32,
    /// Its place in its bucket.
    place: u32,
    data: T,
}

impl<T> Ranking<T> {
    pub(super) fn new() -> Self {
        let buckets = vec![Vec::new(); BUCKETS];
        Self { items: Vec::new(), positions: HashMap::default(), buckets, occupied: [0; BUCKETS / 64] }
    }

    pub(super) fn len(&self) -> usize {
        self.items.len()
    }

    /// An object's position, which is below [`Self::len`] and holds until the next removal.
    pub(super) fn find(&self, id: ObjectId) -> Option<usize> {
        self.positions.get(&id).copied()
    }

    pub(super) fn get(&self, position: usize) -> (ObjectId, f32, &T) {
        let item = &self.items[position];
        (item.id, item.value, &item.data)
    }

    pub(super) fn data_mut(&mut self, position: usize) -> &mut T {
        &mut self.items[position].data
    }

    /// The positions of all objects, the least valued first.
    pub(super) fn ascending(&self) -> impl Iterator<Item = usize> {
        let buckets = self.occupied.iter().enumerate().flat_map(|(word, bits)| {
            let rest = std::iter::successors(Some(*bits), |bits| Some(bits & bits.wrapping_sub(1)));
            rest.take_while(|bits| *bits != 0).map(move |bits| word * 64 + bits.trailing_zeros() as usize)
        });
        buckets.flat_map(|bucket| self.buckets[bucket].iter().map(|position| *position as usize))
    }

    /// `id` must not be held.
    pub(super) fn insert(&mut self, id: ObjectId, value: f32, data: T) {
        self.positions.insert(id, self.items.len());
        self.items.push(Item { id, value, place: 0, data });
        self.link(self.items.len() - 1);
    }

    /// Tells whether the object has thereby moved up in the order.
    pub(super) fn revalue(&mut self, position: usize, value: f32) -> bool {
        let (old, new) = (bucket(self.items[position].value), bucket(value));
        if old != new {
            self.unlink(position);
        }
        self.items[position].value = value;
        if old != new {
            self.link(position);
        }
        new > old
    }

    pub(super) fn remove(&mut self, position: usize) -> T {
        self.unlink(position);
        let item = self.items.swap_remove(position);
        self.positions.remove(&item.id);
        if let Some(moved) = self.items.get(position) {
            self.positions.insert(moved.id, position);
            self.buckets[bucket(moved.value)][moved.place as usize] = position as u32;
        }
        item.data
    }

    fn link(&mut self, position: usize) {
        let item = &mut self.items[position];
        let index = bucket(item.value);
        item.place = self.buckets[index].len() as u32;
        self.buckets[index].push(position as u32);
        self.occupied[index / 64] |= 1 << (index % 64);
    }

    fn unlink(&mut self, position: usize) {
        let (index, place) = (bucket(self.items[position].value), self.items[position].place);
        let bucket = &mut self.buckets[index];
        bucket.swap_remove(place as usize);
        if let Some(moved) = bucket.get(place as usize) {
            self.items[*moved as usize].place = place;
        }
        if bucket.len() < bucket.capacity() / 4 {
            bucket.shrink_to((2 * bucket.len()).max(16));
        }
        if bucket.is_empty() {
            self.occupied[index / 64] &= !(1 << (index % 64));
        }
    }
}

fn bucket(value: f32) -> usize {
    (value.abs().to_bits() >> SHIFT) as usize
}
