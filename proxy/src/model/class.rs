//! A fixed, small set of labels for objects, so that titles with different ladders can be counted together.

use riffle_dash::Bitrate;

use super::role::Role;

/// Upper ends of the bitrate classes, in bit/s; each class excludes its own.
const BOUNDS: [u64; 7] = [250_000, 500_000, 1_000_000, 2_000_000, 4_000_000, 8_000_000, 16_000_000];
const NAMES: [&str; Class::COUNT] =
    ["0-250k", "250k-500k", "500k-1M", "1M-2M", "2M-4M", "4M-8M", "8M-16M", "16M+", "manifest", "init", "other"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Class(usize);

impl Class {
    pub(crate) const COUNT: usize = BOUNDS.len() + 4;
    pub(crate) const MANIFEST: Self = Self(BOUNDS.len() + 1);
    pub(crate) const INIT: Self = Self(BOUNDS.len() + 2);
    pub(crate) const OTHER: Self = Self(BOUNDS.len() + 3);

    pub(crate) fn of(role: &Role) -> Self {
        match role.identity() {
            Some(segment) if segment.is_media() => Self::of_media(segment.bitrate),
            Some(_) => Self::INIT,
            None if matches!(role, Role::Manifest { .. }) => Self::MANIFEST,
            None => Self::OTHER,
        }
    }

    pub(crate) fn of_media(bitrate: Bitrate) -> Self {
        Self(BOUNDS.partition_point(|bound| *bound <= bitrate.0))
    }

    pub(crate) fn all() -> [Self; Self::COUNT] {
        std::array::from_fn(Self)
    }

    pub(crate) fn index(self) -> usize {
        self.0
    }

    pub(crate) fn name(self) -> &'static str {
        NAMES[self.0]
    }
}
