//! The types that every other module passes around. They use none of those modules.

mod class;
mod content;
mod failure;
mod fields;
mod file_span;
mod head;
mod key;
mod prefetch;
mod request;
mod response;
mod role;
mod status;

pub(crate) use self::class::Class;
pub(crate) use self::content::{Content, Pieces};
pub(crate) use self::failure::Failure;
pub(crate) use self::fields::{Field, Fields};
pub(crate) use self::file_span::{FileSpan, OpenFile};
pub(crate) use self::head::{Freshness, Head, Leeway, Notes, Slice, Variant};
pub(crate) use self::key::{CMCD, Key, push_query};
pub(crate) use self::prefetch::Prefetch;
pub(crate) use self::request::{Request, RequestBody};
pub(crate) use self::response::{Answer, Response};
pub(crate) use self::role::Role;
pub(crate) use self::status::{CacheStatus, Forward, Outcome, TOO_LARGE};
