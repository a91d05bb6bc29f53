//! Which origin a request belongs to, and the mapping between the origins' URLs and the proxy's own.

mod relocate;
mod route;

pub(crate) use self::relocate::Relocator;
pub(crate) use self::route::{Route, Routes};
