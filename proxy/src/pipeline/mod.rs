//! The one way of every request. [`path`] has it from start to end, and the other files have its steps.

mod arriving;
mod describe;
mod fetch;
mod forward;
mod lock;
mod lookup;
mod pass;
mod path;
mod pump;
mod ranges;
mod refusals;
mod reply;
mod slicing;
mod spool;
mod state;
mod stored;

pub(crate) use self::path::Receipt;
pub(crate) use self::state::Pipeline;
