//! The decisions of HTTP caching (RFC 9111, 5861 and 9213) and what DASH adds to them. No I/O; time is an argument.

mod directives;
pub(crate) mod downstream;
pub(crate) mod forwarded;
mod freshness;
mod head;
pub(crate) mod headers;
mod role;
mod storability;
mod tokens;
pub(crate) mod unfinished;
pub(crate) mod variant;

pub(crate) use directives::Directives;
pub(crate) use freshness::{Freshness, Trouble, Verdict, born};
pub(crate) use head::{Head, Notes, Slice};
pub(crate) use role::Role;
pub(crate) use storability::may_store;
pub(crate) use tokens::Tokens;
pub(crate) use variant::{Selector, Variant};
