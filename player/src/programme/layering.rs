//! Layered video: a level is played from its own layer and those of the levels that it depends on.

use std::ops::{BitAnd, BitOr, Sub};

use riffle_dash::Bitrate;

/// A set of a ladder's levels, of which there are at most 64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels(u64);

/// For each level of a ladder, the layers that it needs and the bitrate of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Layering(Vec<(Levels, Bitrate)>);

impl Layering {
    /// `None` if no level `depends` on a lower one. A dependency's own dependencies need not be named again. Each
    /// bitrate of the ladder includes the layers below, as `bandwidth` does.
    pub fn new(ladder: &[Bitrate], depends: impl Fn(usize, usize) -> bool) -> Option<Self> {
        let mut layers: Vec<(Levels, Bitrate)> = Vec::new();
        for (level, whole) in ladder.iter().enumerate() {
            let below = (0..level)
                .filter(|lower| depends(level, *lower))
                .fold(Levels::NONE, |all, lower| all | layers[lower].0);
            let own = below.iter().fold(whole.0, |left, lower| left.saturating_sub(layers[lower].1.0));
            layers.push((below | Levels::only(level), Bitrate(own.max(1))));
        }
        layers.iter().any(|(needs, _)| needs.iter().count() > 1).then_some(Self(layers))
    }

    /// The level itself, and all that it depends on.
    pub fn needs(&self, level: usize) -> Levels {
        self.0[level].0
    }

    /// The bitrate of a level's own layer, without those below.
    pub(crate) fn own_bitrate(&self, level: usize) -> Bitrate {
        self.0[level].1
    }

    /// The highest level that can be played from these layers.
    pub(crate) fn best(&self, layers: Levels) -> Option<usize> {
        self.0.iter().rposition(|(needs, _)| (*needs - layers).is_empty())
    }
}

impl Levels {
    pub(crate) const NONE: Self = Self(0);

    /// The levels, the lowest first.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(self.0), |left| Some(left & left.wrapping_sub(1)))
            .take_while(|left| *left != 0)
            .map(|left| left.trailing_zeros() as usize)
    }

    pub(crate) fn only(level: usize) -> Self {
        Self(1 << level)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn contains(self, level: usize) -> bool {
        self.0 >> level & 1 == 1
    }

    pub(crate) fn lowest(self) -> Option<usize> {
        self.iter().next()
    }
}

impl BitOr for Levels {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Levels {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Levels {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_and_a_whole_list_say_the_same() {
        let ladder = [200, 1400, 3000].map(Bitrate);
        let chain = Layering::new(&ladder, |upper, lower| upper == lower + 1).unwrap();
        assert_eq!(Some(&chain), Layering::new(&ladder, |_, _| true).as_ref());
        assert_eq!([0, 1, 2].map(|level| chain.own_bitrate(level).0), [200, 1200, 1600]);
        assert_eq!([0b101, 0b110, 0b111].map(|layers| chain.best(Levels(layers))), [Some(0), None, Some(2)]);
        assert_eq!(Layering::new(&ladder, |_, _| false), None);
    }
}
