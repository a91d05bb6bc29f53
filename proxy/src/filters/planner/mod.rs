//! Running a policy's planner. Serving only leaves notes for it and reads its last plan, and so never waits for it.

mod exchange;
mod filter;
mod prefetch;
mod rounds;
mod state;

pub(crate) use self::filter::PlanningFilter;
pub(crate) use self::rounds::Rounds;
pub(crate) use self::state::Planning;
