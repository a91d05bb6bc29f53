//! From what the cache came up with to the response that a particular client gets.

use std::time::SystemTime;

use bytes::Bytes;
use http::header::{AGE, ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, EXPIRES};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use riffle_dash::ByteRange;
use riffle_net::conditional::Selection;
use riffle_net::fields;

use crate::context::Context;
use crate::model::{Answer, Content, Failure, Field, Outcome, Response};
use crate::rules::headers::{CACHE_STATUS, PRECISE_AGE};
use crate::rules::{checks, downstream};
use crate::settings::Settings;

/// What the request's conditions and range make of an answer.
pub(super) fn select(context: &Context, answer: &Answer) -> Selection {
    if answer.head.status != StatusCode::OK {
        return Selection::Whole;
    }
    select_by(context, &answer.head.headers, || answer.size())
}

/// The same for a 200 with these fields and this size.
pub(super) fn select_by(context: &Context, headers: &HeaderMap, size: impl FnOnce() -> Option<u64>) -> Selection {
    if context.has(Field::Condition) {
        return Selection::of(context.method(), context.headers(), headers, size());
    }
    let Some(range) = context.range() else { return Selection::Whole };
    size().map_or(Selection::Whole, |size| range.within(size).map_or(Selection::Unsatisfiable, Selection::Part))
}

/// The response for `selection`, all of which the answer's content holds.
pub(super) fn respond(context: &Context, answer: Answer, selection: Selection) -> Response {
    let (head, status) = (&answer.head, answer.status);
    let size = if selection == Selection::Whole { None } else { answer.size() };
    let start = head.range().map_or(0, ByteRange::first);
    let is_whole_object = match selection {
        Selection::Whole => head.status == StatusCode::OK && context.method() == Method::GET,
        Selection::Part(range) => head.range() == Some(range) || size == Some(range.size()),
        _ => false,
    };
    let (lifetime, age) = (head.freshness.lifetime, head.freshness.age(SystemTime::now()));
    let ttl = head.freshness.ttl_at(age);
    let recheck_after = if head.freshness.is_stated { head.notes.recheck_after } else { None };

    let mut response = Response::new(answer);
    response.is_whole_object = is_whole_object;
    if let Some(limit) = recheck_after {
        downstream::limit_lifetime(response.headers_mut(), limit.min(lifetime));
    }
    match selection {
        Selection::Whole => {}
        Selection::Part(range) => {
            response.status = StatusCode::PARTIAL_CONTENT;
            response.set(CONTENT_RANGE, content_range(range, size));
            response.set(CONTENT_LENGTH, number(range.size()));
            response.content = response.take_content().cut(range.first() - start, range.size());
        }
        _ => {
            // A cache below keeps the short `max-age` that it got for an unfinished file until a 304 replaces it.
            let base = response.base();
            if response.role().is_known_segment() && base.contains_key(EXPIRES) && !base.contains_key(CACHE_CONTROL) {
                response.set(CACHE_CONTROL, fields::value(format!("max-age={}", lifetime.as_secs())));
            }
            response.status = selection.apply(response.headers_mut(), size);
            response.content = Content::Whole(Bytes::new());
        }
    }
    if status.outcome != Outcome::Pass && (status.outcome != Outcome::Miss || response.get(&AGE).is_some()) {
        response.set(AGE, number(age.as_secs()));
    }
    if response.role().update_period().is_some() {
        response.set(PRECISE_AGE, number(age.as_millis() as u64));
    }
    response.append_member(CACHE_STATUS, status.entry(&context.settings().status_name, ttl));
    response
}

/// The proxy's own error.
pub(super) fn failure(failure: &Failure, settings: &Settings) -> Response {
    let mut response = Response::own(riffle_net::server::plain(failure.status, failure.text));
    let forwarded = if matches!(failure.status.as_u16(), 502 | 504) { "; fwd=miss" } else { "" };
    response.set(CACHE_STATUS, fields::value(format!("{}{forwarded}; detail=error", settings.status_name)));
    if failure.status == StatusCode::METHOD_NOT_ALLOWED {
        response.set(ALLOW, checks::ALLOWED);
    }
    response.cache.outcome = Outcome::Error;
    response
}

fn content_range(range: ByteRange, size: Option<u64>) -> HeaderValue {
    let mut digits = [itoa::Buffer::new(); 3];
    let [first, last, total] = &mut digits;
    let total = size.map_or("*", |size| total.format(size));
    let text = ["bytes ", first.format(range.first()), "-", last.format(range.last()), "/", total].concat();
    HeaderValue::try_from(text).expect("it is made of digits")
}

/// This takes one allocation where `HeaderValue::from` takes two.
fn number(value: u64) -> HeaderValue {
    HeaderValue::from_str(itoa::Buffer::new().format(value)).expect("it is made of digits")
}
