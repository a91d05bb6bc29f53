//! What the cache came up with, and the response that a particular client gets from it.

use std::fmt::Write;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use riffle_dash::Bitrate;
use riffle_net::conditional::Selection;
use riffle_net::fields;

use super::Ask;
use crate::class::Class;
use crate::rules::Head;
use crate::rules::headers::{self, CACHE_STATUS, CMSD_DYNAMIC, PRECISE_AGE};
use crate::upstream::{Failure, Pieces};

pub(super) struct Answer {
    pub(super) head: Arc<Head>,
    pub(super) content: Content,
    pub(super) status: CacheStatus,
    /// Fields for this client alone.
    pub(super) own: HeaderMap,
}

pub(crate) enum Content {
    Whole(Bytes),
    Arriving(Pieces),
}

/// A response, with what the metrics and the log need to know of it.
pub(crate) struct Reply {
    pub(crate) response: Response<Content>,
    pub(crate) class: Class,
    pub(crate) outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Hit,
    Stale,
    Revalidated,
    Collapsed,
    Miss,
    /// Forwarded, and not for storing.
    Pass,
    /// The proxy's own error.
    Error,
}

/// This cache's entry in `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Debug)]
pub(super) struct CacheStatus {
    pub(super) outcome: Outcome,
    /// Why the request went upstream; `None` if it did not.
    pub(super) forwarded: Option<&'static str>,
    pub(super) stored: bool,
    pub(super) detail: Option<&'static str>,
}

impl Answer {
    pub(super) fn new(head: Arc<Head>, content: Content, status: CacheStatus) -> Self {
        Self { head, content, status, own: HeaderMap::new() }
    }

    /// The size of the whole resource, if it is known yet.
    pub(super) fn size(&self) -> Option<u64> {
        match (&self.head.slice, &self.content) {
            (Some(slice), _) => Some(slice.total),
            (None, Content::Whole(bytes)) => Some(bytes.len() as u64),
            (None, Content::Arriving(_)) => fields::text(&self.head.headers, CONTENT_LENGTH)?.parse().ok(),
        }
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
        let mut headers = head.headers.clone();
        headers.extend(own);
        let age = head.freshness.age(SystemTime::now());
        if status.outcome != Outcome::Pass && (status.outcome != Outcome::Miss || headers.contains_key(AGE)) {
            headers.insert(AGE, age.as_secs().into());
        }
        if head.role.update_period().is_some() {
            headers.insert(PRECISE_AGE, (age.as_millis() as u64).into());
        }
        let ttl = head.freshness.lifetime.as_secs() as i64 - age.as_secs() as i64;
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
        if code == StatusCode::NOT_MODIFIED {
            headers.remove(CONTENT_RANGE);
        }
        let is_whole_object = code.is_success() && ask.method == Method::GET && is_all_of(&head, selection, size);
        let (content, ceiling) = match ask.node.guidance.as_ref().filter(|_| is_whole_object) {
            Some(guidance) => guidance.shape(ask, &head.role, &mut headers, content),
            None => (content, None),
        };
        add_cmsd(ask, &head, status, ceiling, &mut headers);
        let mut response = Response::new(content);
        (*response.status_mut(), *response.headers_mut()) = (code, headers);
        Reply { response, class: Class::of(&head.role), outcome: status.outcome }
    }
}

fn is_all_of(head: &Head, selection: Selection, size: Option<u64>) -> bool {
    match selection {
        Selection::Part(range) => head.range() == Some(range) || size == Some(range.size()),
        _ => head.status == StatusCode::OK,
    }
}

/// Tells the player what the controller forecasts, and the `ceiling` that the guide has set.
fn add_cmsd(ask: &Ask, head: &Head, status: CacheStatus, ceiling: Option<Bitrate>, headers: &mut HeaderMap) {
    let assisted = ask.node.assistance.as_ref().zip(head.role.identity());
    let forecast =
        assisted.map(|(assistance, segment)| assistance.hints(ask.peer, segment, status.forwarded.is_none()));
    if forecast.is_none() && ceiling.is_none() {
        return;
    }
    let mut hints = forecast.unwrap_or_default();
    (hints.round_trip, hints.max_bitrate) = (ask.round_trip, hints.max_bitrate.into_iter().chain(ceiling).min());
    headers::append_member(headers, CMSD_DYNAMIC, fields::value(hints.entry(&ask.settings.name)));
    headers::expose(headers, CMSD_DYNAMIC);
}

impl Reply {
    /// One that the proxy itself has made.
    pub(crate) fn own(response: Response<Bytes>) -> Self {
        Self { response: response.map(Content::Whole), class: Class::OTHER, outcome: Outcome::Pass }
    }
    pub(crate) fn failure(failure: &Failure, status_name: &str) -> Self {
        let mut response = riffle_net::server::plain(failure.status, failure.text).map(Content::Whole);
        let forwarded = if matches!(failure.status.as_u16(), 502 | 504) { "; fwd=miss" } else { "" };
        response.headers_mut().insert(CACHE_STATUS, fields::value(format!("{status_name}{forwarded}; detail=error")));
        Self { response, class: Class::OTHER, outcome: Outcome::Error }
    }
}

impl Content {
    pub(crate) fn into_pieces(self) -> Pieces {
        match self {
            Self::Whole(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::Arriving(pieces) => pieces,
        }
    }

    /// `length` bytes after the first `skip`. Nothing beyond them is waited for.
    pub(super) fn cut(self, skip: u64, length: u64) -> Self {
        if let Self::Whole(bytes) = &self
            && skip + length <= bytes.len() as u64
        {
            return Self::Whole(bytes.slice(skip as usize..(skip + length) as usize));
        }
        let next = |(mut pieces, mut skip, left): (Pieces, u64, u64)| async move {
            if left == 0 {
                return Ok(None);
            }
            loop {
                let piece = pieces.try_next().await?.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
                let start = skip.min(piece.len() as u64);
                let end = (start + left).min(piece.len() as u64);
                skip -= start;
                if start < end {
                    return Ok(Some((piece.slice(start as usize..end as usize), (pieces, skip, left - (end - start)))));
                }
            }
        };
        Self::Arriving(stream::try_unfold((self.into_pieces(), skip, length), next).boxed())
    }
}

impl Outcome {
    pub(crate) const ALL: [Self; 7] =
        [Self::Hit, Self::Stale, Self::Revalidated, Self::Collapsed, Self::Miss, Self::Pass, Self::Error];

    pub(crate) fn name(self) -> &'static str {
        ["hit", "stale", "revalidated", "collapsed", "miss", "pass", "error"][self as usize]
    }
}

impl CacheStatus {
    pub(super) const HIT: Self = Self { outcome: Outcome::Hit, forwarded: None, stored: false, detail: None };

    pub(super) fn stale(detail: &'static str) -> Self {
        Self { outcome: Outcome::Stale, detail: Some(detail), ..Self::HIT }
    }

    pub(super) fn forwarded(outcome: Outcome, reason: &'static str) -> Self {
        Self { outcome, forwarded: Some(reason), ..Self::HIT }
    }

    fn entry(self, name: &str, ttl: i64) -> HeaderValue {
        let mut entry = String::with_capacity(name.len() + 64);
        entry.push_str(name);
        let _ = match self.forwarded {
            None => write!(entry, "; hit; ttl={ttl}"),
            Some(reason) => write!(entry, "; fwd={reason}"),
        };
        entry.push_str(match self.outcome {
            Outcome::Revalidated => "; fwd-status=304",
            Outcome::Collapsed => "; collapsed",
            _ if self.stored => "; stored",
            _ => "",
        });
        entry.extend(self.detail.into_iter().flat_map(|detail| ["; detail=", detail]));
        fields::value(entry)
    }
}
