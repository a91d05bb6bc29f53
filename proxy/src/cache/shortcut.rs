//! The commonest request: a fresh hit on which none of the request's headers has a bearing.
//!
//! It is answered from the header's text, as [`super::get`] would answer it. Whatever might make a difference there
//! is a reason here to stand back.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::uri::PathAndQuery;
use http::{HeaderName, StatusCode};
use riffle_net::conditional;
use riffle_net::server::is_host;

use super::status::CacheStatus;
use super::{Content, manifest};
use crate::node::{Node, Settings};
use crate::rules::{Directives, Head, Selector, Variant, Verdict, variant};

static CONDITIONS: [HeaderName; 6] = conditional::HEADERS;
/// The other fields that can make a fresh, stored 200 the wrong answer, and those of a request that is no plain `GET`.
const DECISIVE: [&str; 7] =
    ["cache-control", "pragma", "connection", "content-length", "expect", "transfer-encoding", "upgrade"];
/// No limit on a URL or a header is lower.
const MAX_HEADER: usize = 8192;

pub(crate) struct Hit {
    pub(crate) head: Arc<Head>,
    pub(crate) content: Content,
    age: Duration,
}

struct Fields<'a>(&'a [httparse::Header<'a>]);

impl Selector for Fields<'_> {
    fn field(&self, name: &HeaderName) -> Option<Cow<'_, [u8]>> {
        let lines = self.0.iter().filter(|field| field.name.eq_ignore_ascii_case(name.as_str()));
        variant::join_lines(lines.map(|field| field.value))
    }
}

/// `length` is that of the whole header.
pub(crate) fn hit(
    node: &Node,
    settings: &Settings,
    target: &str,
    fields: &[httparse::Header<'_>],
    length: usize,
) -> Option<Hit> {
    let is_watched = node.planning.is_some()
        || node.guidance.is_some()
        || node.assistance.is_some()
        || node.initial.cache.policy.moves_copies()
        || settings.config.access_log.is_some();
    if is_watched || length > MAX_HEADER {
        return None;
    }
    let mut host = None;
    for httparse::Header { name, value } in fields {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let is_harmless = if is("host") {
            host.replace(str::from_utf8(value).ok().filter(|_| is_host(value))?).is_none()
        } else if is("cdn-loop") {
            !str::from_utf8(value).ok()?.contains(&node.loop_token)
        } else {
            let is_decisive = CONDITIONS.iter().map(HeaderName::as_str).chain(DECISIVE).any(is);
            !is_decisive || is("connection") && value.eq_ignore_ascii_case(b"keep-alive")
        };
        is_harmless.then_some(())?;
    }

    let (path, query) = target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)));
    // A path that would be refused has no entry, but not all of a query is in the key.
    if query.is_some() && !PathAndQuery::try_from(target).is_ok_and(|checked| checked == target) {
        return None;
    }
    let entry = node.store.find(&settings.routes.find(host?, path)?.key(path, query), None, &Fields(fields))?;
    let (head, now) = (&entry.head, SystemTime::now());
    // `Origin` is the one field that reaches the cache as it was sent.
    let varies = !head.variant.is_alike(&Variant::default());
    let is_plain =
        head.status == StatusCode::OK && !manifest::teaches(&head.role) && head.notes.recheck_after.is_none();
    if varies
        || !is_plain
        || head.freshness.judge(&Directives::default(), now) != Verdict::Serve
        || manifest::is_outdated(node, &entry, host?)
    {
        return None;
    }
    let content = node.store.at_hand(&entry)?;
    node.store.count_hit(&entry);
    Some(Hit { head: Arc::clone(head), content, age: head.freshness.age(now) })
}

impl Hit {
    /// The fields that are added to the stored ones, as lines of HTTP/1.1.
    pub(crate) fn write_added(&self, status_name: &str, out: &mut Vec<u8>) {
        out.extend_from_slice(b"age: ");
        out.extend_from_slice(itoa::Buffer::new().format(self.age.as_secs()).as_bytes());
        out.extend_from_slice(b"\r\ncache-status: ");
        CacheStatus::HIT.write(status_name, self.head.freshness.ttl_at(self.age), out);
        out.extend_from_slice(b"\r\n");
    }
}
