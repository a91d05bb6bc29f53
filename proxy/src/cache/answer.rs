//! What the cache came up with, and the response that a particular client gets from it.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{AGE, ALLOW, CONTENT_LENGTH};
use http::{HeaderMap, Method, Response, StatusCode};
use riffle_dash::Bitrate;
use riffle_net::conditional::Selection;
use riffle_net::fields;

use super::status::{CacheStatus, Outcome};
use super::{Ask, Content, checks};
use crate::class::Class;
use crate::rules::headers::{self, CACHE_STATUS, CMSD_DYNAMIC, PRECISE_AGE};
use crate::rules::{Head, downstream};
use crate::upstream::Failure;

pub(super) struct Answer {
    pub(super) head: Arc<Head>,
    pub(super) content: Content,
    pub(super) status: CacheStatus,
    /// Fields for this client alone.
    pub(super) own: HeaderMap,
}

/// A response, with what the metrics and the log need to know of it.
pub(crate) struct Reply {
    pub(crate) response: Response<Content>,
    pub(crate) class: Class,
    pub(crate) outcome: Outcome,
}

impl Answer {
    pub(super) fn new(head: Arc<Head>, content: Content, status: CacheStatus) -> Self {
        Self { head, content, status, own: HeaderMap::new() }
    }

    /// The size of the whole resource, if it is known yet.
    pub(super) fn size(&self) -> Option<u64> {
        let declared = || fields::text(&self.head.headers, CONTENT_LENGTH)?.parse().ok();
        self.head.slice.map(|slice| slice.total).or(self.content.length()).or_else(declared)
    }

    pub(super) fn select(&self, ask: &Ask) -> Selection {
        match self.head.status {
            StatusCode::OK => Selection::of(&ask.method, &ask.headers, &self.head.headers, self.size()),
            _ => Selection::Whole,
        }
    }

    /// The reply for `selection`, all of which the content holds.
    pub(super) fn reply(self, ask: &Ask, selection: Selection) -> Reply {
        let (size, Self { head, content, status, own }) = (self.size(), self);
        let (class, age) = (Class::of(&head.role), head.freshness.age(SystemTime::now()));
        let ttl = head.freshness.ttl_at(age);
        let mut headers = head.headers.clone();
        headers.extend(own);
        if status.outcome != Outcome::Pass && (status.outcome != Outcome::Miss || headers.contains_key(AGE)) {
            headers.insert(AGE, age.as_secs().into());
        }
        if let Some(limit) = head.notes.recheck_after.filter(|_| head.freshness.is_stated) {
            downstream::limit_lifetime(&mut headers, limit.min(head.freshness.lifetime));
        }
        if head.role.update_period().is_some() {
            headers.insert(PRECISE_AGE, (age.as_millis() as u64).into());
        }
        headers::append_member(&mut headers, CACHE_STATUS, status.entry(&ask.settings.status_name, ttl));

        let code = match selection {
            Selection::Whole => head.status,
            _ => selection.apply(&mut headers, size),
        };
        let start = head.range().map_or(0, |range| range.first());
        let content = match selection {
            _ if ask.method == Method::HEAD => Content::Whole(Bytes::new()),
            Selection::Whole => content,
            Selection::Part(range) => content.cut(range.first() - start, range.size()),
            _ => Content::Whole(Bytes::new()),
        };

        let is_whole_object = code.is_success() && ask.method == Method::GET && is_all_of(&head, selection, size);
        let (content, max_bitrate) = match ask.node.guidance.as_ref().filter(|_| is_whole_object) {
            Some(guidance) => guidance.shape(ask, &head.role, &mut headers, content),
            None => (content, None),
        };
        add_cmsd(ask, &head, status, max_bitrate, &mut headers);
        let mut response = Response::new(content);
        (*response.status_mut(), *response.headers_mut()) = (code, headers);
        Reply { response, class, outcome: status.outcome }
    }
}

fn is_all_of(head: &Head, selection: Selection, size: Option<u64>) -> bool {
    match selection {
        Selection::Part(range) => head.range() == Some(range) || size == Some(range.size()),
        _ => head.status == StatusCode::OK,
    }
}

/// Tells the player what the controller forecasts, and the `max_bitrate` that `steady` has set.
fn add_cmsd(ask: &Ask, head: &Head, status: CacheStatus, max_bitrate: Option<Bitrate>, headers: &mut HeaderMap) {
    let forecast = ask.node.assistance.as_ref().zip(head.role.identity()).and_then(|(assistance, segment)| {
        // A child's viewers are behind its link, whatever their addresses.
        let client = if ask.below.is_some() { ask.peer } else { ask.viewer };
        assistance.hints(client, segment, ask.node.titles.top_bitrates(segment.title), status.forwarded.is_none())
    });
    if forecast.is_none() && max_bitrate.is_none() {
        return;
    }
    let mut hints = forecast.unwrap_or_default();
    (hints.round_trip, hints.max_bitrate) = (ask.round_trip, hints.max_bitrate.into_iter().chain(max_bitrate).min());
    headers::append_member(headers, CMSD_DYNAMIC, fields::value(hints.entry(&ask.settings.name)));
    headers::expose(headers, CMSD_DYNAMIC);
}

impl Reply {
    /// One that the proxy itself has made.
    pub(crate) fn own(response: Response<Bytes>) -> Self {
        Self { response: response.map(Content::Whole), class: Class::OTHER, outcome: Outcome::Pass }
    }

    pub(crate) fn failure(failure: &Failure, status_name: &str) -> Self {
        let mut response = riffle_net::server::plain(failure.status, failure.text);
        let forwarded = if matches!(failure.status.as_u16(), 502 | 504) { "; fwd=miss" } else { "" };
        response.headers_mut().insert(CACHE_STATUS, fields::value(format!("{status_name}{forwarded}; detail=error")));
        if failure.status == StatusCode::METHOD_NOT_ALLOWED {
            response.headers_mut().insert(ALLOW, checks::ALLOWED);
        }
        Self { outcome: Outcome::Error, ..Self::own(response) }
    }
}
