//! What operators see and do: health, metrics, purging and the status page.

mod exposition;
mod guard;
mod purge;
mod service;
mod state;
mod status;

pub(crate) use self::service::serve;
pub(crate) use self::state::Admin;
