//! What the cache comes up with for a request, and the response that one client gets from that.

use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use riffle_dash::Bitrate;
use riffle_dash::cmcd::ServerHints;

use super::content::Content;
use super::head::Head;
use super::role::Role;
use super::status::{CacheStatus, Forward, Outcome};

/// An object, or an upstream's response, before the client's conditions and range are applied to it.
pub(crate) struct Answer {
    pub(crate) head: Arc<Head>,
    pub(crate) content: Content,
    pub(crate) status: CacheStatus,
    /// Fields for this client alone.
    pub(crate) own: Option<Box<HeaderMap>>,
}

/// A response on its way to a client. It shares its stored header, and has beside it the few fields that differ.
pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) content: Content,
    pub(crate) cache: CacheStatus,
    /// Whether the content is all of a stored object, as opposed to a part of one or no body.
    pub(crate) is_whole_object: bool,
    /// What the player is to be told by CMSD.
    pub(crate) hints: Option<Box<ServerHints>>,
    /// `None` for one that the proxy itself has made.
    head: Option<Arc<Head>>,
    /// Takes the place of the head's fields, once any of them had to go.
    edited: Option<Box<HeaderMap>>,
    /// Each takes the place of any other field of its name.
    added: Vec<(HeaderName, HeaderValue)>,
}

impl Answer {
    pub(crate) fn new(head: Arc<Head>, content: Content, status: CacheStatus) -> Self {
        Self { head, content, status, own: None }
    }

    /// The size of the whole resource, if it is known yet.
    pub(crate) fn size(&self) -> Option<u64> {
        self.head.slice.map(|slice| slice.total).or(self.content.length()).or_else(|| self.head.declared_size())
    }
}

impl Response {
    pub(crate) fn new(Answer { head, content, status, own }: Answer) -> Self {
        let mut response = Self {
            status: head.status,
            content,
            cache: status,
            is_whole_object: false,
            hints: None,
            head: Some(head),
            edited: None,
            added: Vec::with_capacity(4),
        };
        if let Some(own) = own {
            response.headers_mut().extend(*own);
        }
        response
    }

    /// One that the proxy itself has made.
    pub(crate) fn own(response: http::Response<Bytes>) -> Self {
        let (parts, body) = response.into_parts();
        Self {
            status: parts.status,
            content: Content::Whole(body),
            cache: CacheStatus::forwarded(Outcome::Pass, Forward::Method),
            is_whole_object: false,
            hints: None,
            head: None,
            edited: Some(parts.headers.into()),
            added: Vec::new(),
        }
    }

    pub(crate) fn role(&self) -> &Role {
        self.head.as_ref().map_or(&Role::Plain, |head| &head.role)
    }

    /// The fields that it has from the store or the upstream, without those that were [set](Self::set).
    pub(crate) fn base(&self) -> &HeaderMap {
        let stored = || self.head.as_ref().map(|head| &head.headers);
        self.edited.as_deref().or_else(stored).expect("a response without a head has fields of its own")
    }

    pub(crate) fn get(&self, name: &HeaderName) -> Option<&HeaderValue> {
        let added = self.added.iter().find(|(own, _)| own == name);
        added.map(|(_, value)| value).or_else(|| self.base().get(name))
    }

    /// Adds or replaces a field, without copying the others.
    pub(crate) fn set(&mut self, name: HeaderName, value: HeaderValue) {
        self.added.retain(|(own, _)| *own != name);
        self.added.push((name, value));
    }

    /// Adds a member to a list field, keeping it on one line for clients that read only the first.
    pub(crate) fn append_member(&mut self, name: HeaderName, member: HeaderValue) {
        if self.get(&name).is_none() {
            return self.set(name, member);
        }
        let earlier = self.lines().filter(|(own, _)| **own == name).map(|(_, value)| value.as_bytes());
        let list = Vec::from_iter(earlier.chain([member.as_bytes()])).join(b", ".as_slice());
        self.set(name, HeaderValue::try_from(list).expect("each part is valid"));
    }

    /// All fields, for any change. This copies the stored ones, so [`Self::set`] is quicker where it will do.
    pub(crate) fn headers_mut(&mut self) -> &mut HeaderMap {
        let mut headers = self.edited.take().unwrap_or_else(|| self.base().clone().into());
        for (name, value) in self.added.drain(..) {
            headers.insert(name, value);
        }
        self.edited.insert(headers)
    }

    pub(crate) fn lines(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let kept = self.base().iter().filter(|(name, _)| self.added.iter().all(|(own, _)| own != name));
        kept.chain(self.added.iter().map(|(name, value)| (name, value)))
    }

    /// The length that its header gives the body.
    pub(crate) fn declared_length(&self) -> Option<u64> {
        self.get(&CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
    }

    /// Tells the player to stay at or below this bitrate, unless it is to be told a lower one.
    pub(crate) fn limit_bitrate(&mut self, limit: Bitrate) {
        let hints = self.hints.get_or_insert_default();
        hints.max_bitrate = Some(hints.max_bitrate.map_or(limit, |other| other.min(limit)));
    }

    pub(crate) fn take_content(&mut self) -> Content {
        std::mem::replace(&mut self.content, Content::Whole(Bytes::new()))
    }

    /// Its status and fields, in the form that hyper and h2 take.
    pub(crate) fn to_http(&self) -> http::Response<()> {
        let mut response = http::Response::new(());
        *response.status_mut() = self.status;
        *response.headers_mut() = self.base().clone();
        for (name, value) in &self.added {
            response.headers_mut().insert(name, value.clone());
        }
        response
    }
}
