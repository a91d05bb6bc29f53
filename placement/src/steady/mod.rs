//! `steady`, our own policy. docs/steady.md explains it.
//!
//! Its [`Policy`](crate::Policy) keeps the segments that viewers will ask for soonest. Its [`Pacer`] works
//! out the highest rung that the path can sustain for the rest of a title, and holds the viewer to that. The constants
//! were chosen in the simulator, on other seeds than those of docs/results.md.

mod audience;
mod cache_view;
mod digest;
mod ladder;
mod levers;
mod pacer;
mod recent;
#[cfg(test)]
mod tests;
mod uplink;
mod viewing;

pub(crate) use self::audience::MAX_TITLES;
pub use self::audience::Viewings;
pub use self::cache_view::CacheView;
pub(crate) use self::digest::PROBES;
pub use self::digest::{CacheDigest, Residency};
pub use self::levers::{Lever, Levers};
pub use self::pacer::{Pacer, Pacing, UpstreamId};
pub(crate) use self::recent::Recent;

/// The former name of [`Pacer`].
#[deprecated(note = "renamed to `Pacer`")]
pub type Guide = Pacer;

/// The former name of [`Pacing`].
#[deprecated(note = "renamed to `Pacing`")]
pub type Guidance = Pacing;

/// The former name of [`UpstreamId`].
#[deprecated(note = "renamed to `UpstreamId`")]
pub type Way = UpstreamId;

/// The former name of [`CacheDigest`].
#[deprecated(note = "renamed to `CacheDigest`")]
pub type Outlook = CacheDigest;

/// The former name of [`Residency`].
#[deprecated(note = "renamed to `Residency`")]
pub type Presence = Residency;

/// The former name of [`CacheView`].
#[deprecated(note = "renamed to `CacheView`")]
pub use CacheView as Stock;
