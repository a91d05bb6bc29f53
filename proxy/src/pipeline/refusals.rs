//! Errors that the requests which waited for a fetch get too, although they are not stored.
//!
//! An upstream in trouble, or at a live edge, is not helped by every waiting request following the first.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use http::header::VARY;
use riffle_net::fields;

use super::lock::{Shared, Source};
use crate::context::Context;
use crate::model::Head;
use crate::rules::{Directives, headers};

/// What the others get of an error, if anything. They get no body, which might speak of the request that caused it.
pub(super) fn shared(context: &Context, head: &Head) -> Option<Shared> {
    let is_own =
        Directives::of_response(&head.headers).private || fields::list(&head.headers, VARY).any(|it| it == "*");
    let bare = || {
        let mut bare = head.clone();
        headers::remove_where(&mut bare.headers, |name| name.as_str().starts_with("content-"));
        Arc::new(bare)
    };
    let for_all = || {
        let is_for_all = !context.is_personal() && context.tokens().given().next().is_none();
        is_for_all.then(|| Shared::Response(bare(), Source::Whole(Bytes::new()), None))
    };
    match head.status.as_u16() {
        // A bucket that may not be listed says 403 for what has yet to be uploaded.
        403 if head.role.is_live_segment() && !is_own => Some(Shared::Refusal(bare(), likeness(context)?)),
        404 | 425 if head.role.identity().is_some() && !is_own && !context.tokens().are_possible() => for_all(),
        404 | 425 if head.role.identity().is_some() && !is_own => Some(Shared::Refusal(bare(), likeness(context)?)),
        502..=504 => for_all(),
        _ => None,
    }
}

/// A hash of all but the key that an origin might refuse a request for; `None` if it has credentials or tokens.
pub(super) fn likeness(context: &Context) -> Option<u64> {
    if context.is_personal() || context.has_credentials() || context.tokens().given().next().is_some() {
        return None;
    }
    let hash = |field| {
        let mut hasher = DefaultHasher::new();
        Hash::hash(&field, &mut hasher);
        hasher.finish()
    };
    Some(context.headers().iter().filter(|(name, _)| !headers::is_routine(name)).map(hash).fold(0, u64::wrapping_add))
}
