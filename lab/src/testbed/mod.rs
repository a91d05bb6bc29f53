//! The engines with real origins, proxies and players. They differ in the `Testbed` that joins them.

mod budget;
mod conductor;
mod control;
mod controller;
pub(crate) mod netns;
mod pieces;
mod programs;
mod rivals;
mod router;
pub(crate) mod sockets;

pub(crate) use self::budget::Budget;
pub(crate) use self::rivals::Installed;
