//! Range requests. A large file is fetched and stored in slices, so no range waits for more than its own.
//!
//! Where the manifest or index gives a segment's bytes, that segment is the slice, and policies see single-file titles
//! as they see any other. Elsewhere slices lie on a fixed grid.

use std::io;
use std::sync::Arc;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::StatusCode;
use riffle_dash::{ByteRange, ByteSize, Located, Part};
use riffle_net::conditional::{RangeRequest, Selection};

use super::answer::Answer;
use super::status::{Forward, Outcome, TOO_LARGE};
use super::{Ask, Content, Reply, lookup, pass};
use crate::rules::{Head, Slice};
use crate::upstream::{Failure, Pieces};

const GRID: u64 = ByteSize::mib(1).0;
/// A segment in a file of its own is fetched whole for any range, if its bitrate and duration suggest no more than this.
const SMALL_FILE: ByteSize = ByteSize::mib(16);

pub(super) async fn reply(ask: &Arc<Ask>, wanted: RangeRequest) -> Result<Reply, Failure> {
    let span = if let RangeRequest::Span(span) = wanted { Some(span) } else { None };
    let located = ask.node.titles.locate(&ask.key, span);
    if ask.is_manifest_path() || located.as_ref().is_some_and(is_small_file) || lookup::is_stored(ask) {
        let answer = lookup::obtain(ask, None).await?;
        if answer.status.detail != Some(TOO_LARGE) {
            return Ok(from_whole(ask, answer));
        }
    }

    let segment = located
        .and_then(|located| located.range)
        .filter(|range| range.size() <= ask.settings.config.cache.max_object.0);
    let first_slice = segment.unwrap_or_else(|| cell(span.map_or(0, ByteRange::first)));
    let mut answer = lookup::obtain(ask, Some(first_slice)).await?;
    // Where a suffix starts is known only once some slice has told the size.
    if let Some(slice) = answer.head.slice
        && let Selection::Part(range) = answer.select(ask)
        && range.first() >= slice.end()
    {
        answer = lookup::obtain(ask, Some(cell(range.first()))).await?;
    }
    let Some(slice) = answer.head.slice else {
        return match answer.head.status {
            // The upstream has its own ideas of ranges, or judged ours and not the client's.
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE => {
                pass::forward(ask, Forward::Partial).await
            }
            _ => Ok(from_whole(ask, answer)),
        };
    };

    match answer.select(ask) {
        Selection::Whole => super::whole(ask).await,
        Selection::Part(range) if !slice.range.contains(range) => {
            // Slices can be joined only if something proves them to be of one version.
            if range.first() < slice.range.first()
                || answer.head.version().is_none()
                || answer.status.outcome == Outcome::Pass
            {
                return pass::forward(ask, Forward::Partial).await;
            }
            let rest = following(Arc::clone(ask), Arc::clone(&answer.head), slice, range.end());
            answer.content = Content::Arriving(answer.content.into_pieces().chain(rest).boxed());
            Ok(answer.reply(ask, Selection::Part(range)))
        }
        selection => Ok(answer.reply(ask, selection)),
    }
}

/// Reading far into a body that is only passing through would look like a hang, so the client gets it all instead.
fn from_whole(ask: &Ask, answer: Answer) -> Reply {
    let selection = match answer.select(ask) {
        Selection::Part(range) if range.first() > ask.settings.config.cache.max_object.0.max(SMALL_FILE.0) => {
            if answer.content.length().is_some() { Selection::Part(range) } else { Selection::Whole }
        }
        other => other,
    };
    answer.reply(ask, selection)
}

/// The grid's slices after `first`, up to `end`, each fetched when the client has taken the one before.
fn following(ask: Arc<Ask>, version: Arc<Head>, first: Slice, end: u64) -> Pieces {
    let next = move |start: u64| {
        let (ask, version) = (Arc::clone(&ask), Arc::clone(&version));
        async move {
            if start >= end {
                return Ok::<_, io::Error>(None);
            }
            let range = cell(start);
            let content = same_version(&ask, &version, range).await?;
            Ok(Some((content.cut(start - range.first(), range.end().min(end) - start).into_pieces(), range.end())))
        }
    };
    stream::try_unfold(first.end(), next).try_flatten().boxed()
}

/// If the file has changed since the response began, the response fails. The old slices are gone by then, so the
/// client's next try gets the new version.
async fn same_version(ask: &Arc<Ask>, version: &Head, range: ByteRange) -> io::Result<Content> {
    let answer = lookup::obtain(ask, Some(range)).await.map_err(|failure| io::Error::other(failure.text))?;
    if matches!(answer.head.status.as_u16(), 404 | 410 | 416) {
        ask.node.store.retire(&ask.key, version);
    }
    if answer.head.range() != Some(range) || !answer.head.is_same_version(version) {
        return Err(io::Error::other("the file changed while a range of it was being sent"));
    }
    Ok(answer.content)
}

fn is_small_file(Located { identity, range, .. }: &Located) -> bool {
    range.is_none() && identity.part != Part::Unnumbered && identity.bitrate.bytes_in(identity.duration) <= SMALL_FILE
}

fn cell(offset: u64) -> ByteRange {
    let first = offset - offset % GRID;
    ByteRange::new(first, (first + GRID - 1).min(ByteRange::OPEN_END)).expect("offsets are at most OPEN_END")
}
