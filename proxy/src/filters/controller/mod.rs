//! Working with a controller: reporting to it, running its commands, and passing its forecasts on to players.

mod forecasts;
mod replication;
mod reports;

pub(crate) use self::forecasts::Forecasts;
pub(crate) use self::reports::Reporter;
