//! Responses that can hold URLs: manifests, their patches and remote parts, and steering manifests.
//!
//! They are recognised by content and held back until they are whole. Their URLs are then pointed back at the proxy,
//! and a manifest's segments are known before a player can ask for one.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use riffle_dash::mpd::{self, Sniffed};
use riffle_dash::{ByteSize, MediaKind, TitleId};
use riffle_net::coding::{self, Coding};
use riffle_net::fields;

use super::learning::{self, Learner, Source};
use super::steering;
use crate::context::Context;
use crate::filters::phases::Findings;
use crate::model::{Failure, Role};
use crate::rules::{Directives, headers, unfinished};
use crate::titles::Stamp;
use crate::upstream::Received;

/// The response header by which the highest proxy that plans or paces names a title for all those below it.
const TITLE_HEADER: &str = "riffle-title";
/// More than [`mpd::sniff`] looks at, encoded or not. Any text up to this size is held back at little cost.
const SMALL: ByteSize = ByteSize::kib(32);

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Undecided,
    Manifest,
    /// A patch, or the answer to an XLink.
    Part,
    /// Perhaps a steering manifest.
    Json,
    /// Any other text, which only matters for the tokens in it.
    Text,
    Other,
}

/// The coding of a whole 200, if that may be a document and can be read.
pub(super) fn readable_coding(context: &Context, received: &Received, role: &Role) -> Option<Coding> {
    let is_small_enough = received.length.is_none_or(|length| length <= mpd::MAX_SIZE.0);
    if is_small_enough && may_be_document(context, received, role) { Coding::of(&received.headers) } else { None }
}

/// Reads a response if it is a document, and updates its header. The body of anything but a manifest stays in it.
pub(super) async fn intercept(
    learner: &Arc<Learner>,
    context: &Arc<Context>,
    received: &mut Received,
    coding: Coding,
) -> Result<Findings, Failure> {
    let memory = &learner.store.memory;
    let (mut start, mut charges, mut kind) = (Vec::new(), Vec::new(), Kind::Undecided);
    let is_complete = loop {
        let Some(piece) = received.body.try_next().await? else { break true };
        charges.push(memory.insist(piece.len()).ok_or(Failure::OVERLOADED)?);
        start.extend_from_slice(&piece);
        if kind == Kind::Undecided {
            kind = sniff(context, received, &coding.decode_start(&start, SMALL));
        }
        let limit = if kind == Kind::Undecided { SMALL } else { mpd::MAX_SIZE };
        if kind == Kind::Other || start.len() as u64 > limit.0 {
            break false;
        }
    };
    drop(charges);
    start.shrink_to_fit();
    let mut body = memory.adopt(start).ok_or(Failure::OVERLOADED)?;

    let mut findings =
        Findings { has_tokens: kind != Kind::Other && context.tokens().are_possible(), ..Findings::default() };
    let mut role = None;
    if is_complete && kind != Kind::Other {
        let reading = Reading::new(learner, context, received, kind, coding, body.clone());
        if let Some(read) = learning::parse_off_thread(move || reading.read()).await {
            (findings, role) = (read.findings, read.role);
            if let Some(rewritten) = read.body {
                body = memory.adopt(rewritten).ok_or(Failure::OVERLOADED)?;
                findings.notes.rewritten = true;
                findings.notes.weakened = headers::disown_bytes(&mut received.headers);
                if coding != Coding::Gzip {
                    received.headers.remove(CONTENT_ENCODING);
                }
                received.length = Some(body.len() as u64);
                received.headers.insert(CONTENT_LENGTH, body.len().into());
            }
        }
        // A manifest that cannot be read has most often been caught while it was being written.
        if role.is_none() && (kind == Kind::Manifest || kind == Kind::Undecided && is_labelled(context, received)) {
            findings.notes.recheck_after = Some(unfinished::recheck_after(&received.headers));
        }
    }
    if let Some(role @ Role::Manifest { title, .. }) = role {
        received.headers.insert(CONTENT_LENGTH, body.len().into());
        if learner.shares_names {
            received.headers.insert(TITLE_HEADER, fields::value(format!("{:016x}", title.0)));
        }
        return Ok(Findings { manifest: Some((role, body)), ..findings });
    }
    let rest = if is_complete { stream::empty().boxed() } else { received.take_body() };
    received.body = stream::iter((!body.is_empty()).then_some(Ok(body))).chain(rest).boxed();
    Ok(findings)
}

/// Whether a body that is not read, such as a slice, is text that could repeat a viewer's tokens.
pub(super) fn may_hold_tokens(context: &Context, received: &Received, role: &Role) -> bool {
    context.tokens().are_possible()
        && !is_audio_or_video(role)
        && (is_labelled(context, received) || has_text_type(received))
}

/// The other files that a manifest names, such as subtitles and lists of thumbnails, can hold URLs.
fn is_audio_or_video(role: &Role) -> bool {
    matches!(role, Role::Segment { identity, .. } if matches!(identity.kind, MediaKind::Video | MediaKind::Audio))
}

/// Whether the URL or the media type says that it is a manifest.
pub(super) fn is_labelled(context: &Context, received: &Received) -> bool {
    context.is_manifest_path() || headers::content_type(&received.headers).contains("dash")
}

fn has_text_type(received: &Received) -> bool {
    let content_type = headers::content_type(&received.headers);
    ["text/", "xml", "json", "mpegurl"].iter().any(|kind| content_type.contains(kind))
}

/// Origins often label manifests as plain XML, text or bytes, so only media is ruled out unseen.
fn may_be_document(context: &Context, received: &Received, role: &Role) -> bool {
    let content_type = headers::content_type(&received.headers);
    let is_media =
        ["video/", "audio/", "image/", "text/event-stream"].iter().any(|kind| content_type.starts_with(kind));
    let may_be_text = !role.is_known_segment() || context.tokens().are_possible() && !is_audio_or_video(role);
    is_labelled(context, received) || content_type.contains("mpegurl") || !is_media && may_be_text
}

/// Nothing is held back that might be a stream, unless it shows that it needs to be.
fn sniff(context: &Context, received: &Received, start: &[u8]) -> Kind {
    match (mpd::sniff(start), mpd::sniff_part(start)) {
        (Sniffed::Manifest, _) => return Kind::Manifest,
        (_, Sniffed::Manifest) => return Kind::Part,
        (Sniffed::Undecided, _) => return Kind::Undecided,
        _ => {}
    }
    let is_small = received.length.is_some_and(|length| length <= SMALL.0);
    let is_text = !start.iter().any(|byte| matches!(byte, 0..9 | 14..32));
    if start.trim_ascii_start().starts_with(b"{") && (is_small || steering::is_likely(start)) {
        Kind::Json
    } else if is_text
        && context.tokens().are_possible()
        && (is_small || has_text_type(received) || starts_as_document(start))
    {
        Kind::Text
    } else {
        Kind::Other
    }
}

/// Markup, JSON, a playlist or subtitles.
fn starts_as_document(text: &[u8]) -> bool {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii_start();
    ["<", "{", "[", "#", "WEBVTT"].iter().any(|start| text.starts_with(start.as_bytes()))
}

/// A whole document, with all that it takes to read it on another thread.
struct Reading {
    learner: Arc<Learner>,
    context: Arc<Context>,
    kind: Kind,
    coding: Coding,
    body: Bytes,
    stamp: Stamp,
    named: Option<TitleId>,
    origin_forbids_changes: bool,
}

struct Read {
    findings: Findings,
    role: Option<Role>,
    /// The new body, if it had to change. It is in gzip if the old one was, and otherwise plain.
    body: Option<Vec<u8>>,
}

impl Reading {
    fn new(
        learner: &Arc<Learner>,
        context: &Arc<Context>,
        received: &Received,
        kind: Kind,
        coding: Coding,
        body: Bytes,
    ) -> Self {
        let named = if learner.shares_names { fields::text(&received.headers, TITLE_HEADER) } else { None };
        Self {
            learner: Arc::clone(learner),
            context: Arc::clone(context),
            kind,
            coding,
            body,
            stamp: Stamp::of(&received.headers),
            named: named.and_then(|name| u64::from_str_radix(name, 16).ok()).map(TitleId),
            origin_forbids_changes: Directives::of_response(&received.headers).no_transform,
        }
    }

    fn read(self) -> Option<Read> {
        let Self { learner, context, kind, coding, body, stamp, named, origin_forbids_changes } = self;
        let Ok(text) = coding.decode(&body, mpd::MAX_SIZE) else {
            learner.metrics.unreadable_manifests.inc_by((kind == Kind::Manifest).into());
            return None;
        };
        let mut findings = Findings::default();
        if context.tokens().are_possible() {
            let decoded = riffle_dash::text::decode(&text).unwrap_or_else(|_| String::from_utf8_lossy(&text));
            findings.has_tokens = context.tokens().appear_in(&decoded);
            findings.is_document = starts_as_document(decoded.as_bytes());
        }

        let relocator = context.relocator();
        let mut rewritten = match kind {
            Kind::Manifest | Kind::Part => {
                mpd::rewrite_links(&text, |url, form| relocator.relocate(url, form)).unwrap_or_default()
            }
            Kind::Json => steering::rewrite(&text, &relocator),
            _ => None,
        };
        let mut role = None;
        if kind == Kind::Manifest {
            let text_for_all =
                relocator.used_site().then(|| learning::relocated(&context.settings().routes, context.route(), &text));
            let text = rewritten.as_deref().unwrap_or(&text);
            let source = Source { key: &context.key, route: context.route(), stamp, named, seen_at: None };
            role = learner.learn(text_for_all.flatten().as_deref().unwrap_or(text), source);
            findings.notes.replaced_at = role.as_ref().and_then(|role| learner.titles.replaced_at(role));
            let steered = learner.pathways.steer(&context.settings().name, context.key.path(), text);
            rewritten = role.as_ref().and(steered.or(rewritten));
        } else if kind == Kind::Part && mpd::is_patch(&text) {
            // What a patch has to say grows with its stream, under one URL.
            findings.notes.recheck_after = Some(unfinished::RECHECK);
        }

        if origin_forbids_changes || context.directives.no_transform {
            findings.is_spared = !origin_forbids_changes && rewritten.is_some();
            return Some(Read { findings, role, body: None });
        }
        findings.names_site = relocator.used_site();
        let body = rewritten.map(|text| if coding == Coding::Gzip { coding::gzip(&text) } else { text });
        Some(Read { findings, role, body })
    }
}
