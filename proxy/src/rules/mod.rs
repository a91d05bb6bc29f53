//! The decisions of HTTP caching (RFC 9111, 5861 and 9213) and what DASH adds to them. No I/O; time is an argument.

pub(crate) mod checks;
mod directives;
pub(crate) mod downstream;
pub(crate) mod forwarded;
mod freshness;
pub(crate) mod headers;
mod storability;
mod tokens;
pub(crate) mod unfinished;
mod validation;
pub(crate) mod variant;

pub(crate) use directives::Directives;
pub(crate) use freshness::{Trouble, Verdict, born};
pub(crate) use storability::may_store;
pub(crate) use tokens::Tokens;
pub(crate) use variant::Selector;
