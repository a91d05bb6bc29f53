//! `steady`, our own policy. docs/steady.md explains it.
//!
//! Its [`Policy`](crate::Policy) keeps, of each segment, the rung that the next viewer will ask for. Its [`Pacer`] works
//! out the highest rung that the path can sustain for the rest of a title, and holds the viewer to that. The constants
//! were chosen in the simulator, on other seeds than those of docs/results.md.

mod audience;
mod guide;
mod ladder;
mod levers;
mod outlook;
mod recent;
mod shelf;
#[cfg(test)]
mod tests;
mod uplink;
mod viewing;

pub use self::audience::Viewings;
pub use self::guide::{CacheView, Pacer, Pacing, UpstreamId};
pub use self::levers::{Lever, Levers};
pub use self::outlook::{CacheDigest, Residency};
pub(crate) use self::shelf::Steady;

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
