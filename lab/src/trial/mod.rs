//! One run of one combination: what an engine is given, and what it gives back.

mod observer;
mod outcome;
mod preloaded;
mod setup;

pub(crate) use self::observer::{Finished, Observer, Readings};
pub(crate) use self::outcome::{HeldOverTime, NodeUse, Outcome, RivalRun, Turns};
pub(crate) use self::preloaded::{Preloaded, PreloadedCache};
pub(crate) use self::setup::{Milestone, Trial};
