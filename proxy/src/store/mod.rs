//! Complete responses, within a byte capacity, in memory or on disk.

mod arena;
mod deletions;
mod direct;
mod directory;
mod disk;
mod disk_file;
mod entry;
mod folder;
mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod held;
mod index;
mod interface;
mod journal;
mod memory;
mod packing;
mod page_cache;
mod promotion;
mod purge;
mod recovery;
mod reservation;
mod resident;
#[cfg(test)]
mod tests;

pub(crate) use self::disk::ReadError;
pub(crate) use self::entry::Entry;
pub(crate) use self::held::Held;
pub(crate) use self::interface::Store;
pub(crate) use self::memory::{Buffer, Memory};
pub(crate) use self::purge::{Purge, PurgeGeneration};
pub(crate) use self::reservation::Reservation;
