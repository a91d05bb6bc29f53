//! `steady`, our own policy. docs/steady.md explains it.
//!
//! Its [`Policy`](crate::Policy) keeps, of each segment, the rung that the next viewer will ask for. Its [`Guide`] works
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
pub use self::guide::{Guidance, Guide, Stock, Way};
pub use self::levers::{Lever, Levers};
pub use self::outlook::{Outlook, Presence};
pub(crate) use self::shelf::Shelf;
