//! Range requests. A large file is fetched and stored in slices, so no range waits for more than its own.
//!
//! Where the manifest or index gives a segment's bytes, that segment is the slice, and policies see single-file titles
//! as they see any other. Elsewhere slices lie on a fixed grid.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::StatusCode;
use http::header::SET_COOKIE;
use riffle_dash::{ByteRange, ByteSize, Located, Part};
use riffle_net::conditional::{RangeRequest, Selection};

use super::slicing::Waste;
use super::state::Pipeline;
use super::{arriving, lookup, pass, reply};
use crate::context::Context;
use crate::model::{Answer, Content, Failure, Field, Forward, Head, Outcome, Pieces, Response, Slice, TOO_LARGE};
use crate::rules::may_store;

const GRID: u64 = ByteSize::mib(1).0;
/// A segment in a file of its own is fetched whole for any range, if its bitrate and duration suggest no more than this.
const SMALL_FILE: ByteSize = ByteSize::mib(16);

pub(super) async fn reply(
    pipeline: &Arc<Pipeline>,
    context: &Arc<Context>,
    wanted: RangeRequest,
) -> Result<Response, Failure> {
    let span = if let RangeRequest::Span(span) = wanted { Some(span) } else { None };
    let max_object = context.settings().config.cache.max_object.0;
    // Searching the manifests costs more than all the rest of a hit, so the store is asked first.
    let located = LazyLock::new(|| pipeline.titles.locate(context.target(), span).map(|named| named.located));
    let is_stored_whole = pipeline.is_stored(context, None);
    let is_stored_segment = !is_stored_whole
        && span.is_some()
        && pipeline.store.find(&context.key, span, &**context).is_some_and(|entry| is_numbered(&entry.head));
    let is_small = || located.as_ref().is_some_and(is_small_file) && pipeline.slicing.size(context) <= Some(max_object);
    // What is not to be stored gains nothing by slices, and may be a manifest that has to be read.
    let is_all_for_one = context.directives.no_store && span == ByteRange::new(0, ByteRange::OPEN_END);
    if is_stored_whole || context.is_manifest_path() || is_all_for_one || !is_stored_segment && is_small() {
        let Some(answer) = obtain(pipeline, context, None, wanted).await? else {
            return forward(pipeline, context, wanted).await;
        };
        if answer.status.detail != Some(TOO_LARGE) {
            return from_whole(pipeline, context, answer, wanted).await;
        }
        if let Some(size) = answer.size() {
            pipeline.slicing.note_size(context, size);
        }
    }

    let segment = if is_stored_segment { span } else { located.as_ref().and_then(|located| located.range) };
    let first_slice =
        segment.filter(|range| range.size() <= max_object).unwrap_or_else(|| first_cell(pipeline, context, wanted));
    let Some(mut answer) = obtain(pipeline, context, Some(first_slice), wanted).await? else {
        return forward(pipeline, context, wanted).await;
    };
    // Where a suffix starts is known only once some slice has told the size.
    if let Some(slice) = answer.head.slice
        && let Selection::Part(range) = reply::select(context, &answer)
        && !(slice.range.first()..slice.end()).contains(&range.first())
    {
        let Some(next) = obtain(pipeline, context, Some(cell(range.first())), wanted).await? else {
            return forward(pipeline, context, wanted).await;
        };
        answer = next;
    }
    let Some(slice) = answer.head.slice else {
        return match answer.head.status {
            // The upstream has its own ideas of ranges, or judged ours and not the client's.
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE
                if span != Some(first_slice) || context.has(Field::Condition) =>
            {
                drop(answer);
                forward(pipeline, context, wanted).await
            }
            _ => from_whole(pipeline, context, answer, wanted).await,
        };
    };

    match reply::select(context, &answer) {
        Selection::Whole => Box::pin(lookup::whole(pipeline, context)).await,
        Selection::Part(range) if !slice.range.contains(range) => {
            // Slices can be joined only if something proves them to be of one version.
            if range.first() < slice.range.first()
                || answer.head.version().is_none()
                || answer.status.outcome == Outcome::Pass
            {
                drop(answer);
                return forward(pipeline, context, wanted).await;
            }
            let rest =
                following(Arc::clone(pipeline), Arc::clone(context), Arc::clone(&answer.head), slice, range.end());
            answer.content = Content::Arriving(answer.content.into_pieces().chain(rest).boxed());
            Ok(reply::respond(context, answer, Selection::Part(range)))
        }
        selection => Ok(reply::respond(context, answer, selection)),
    }
}

/// The slice, or the whole file, that holds the start of what is `wanted`. `None` if fetching it would cost the origin
/// bytes that nobody has asked for and that will not be stored.
async fn obtain(
    pipeline: &Arc<Pipeline>,
    context: &Arc<Context>,
    slice: Option<ByteRange>,
    wanted: RangeRequest,
) -> Result<Option<Answer>, Failure> {
    let fetched = slice.or(ByteRange::new(0, ByteRange::OPEN_END));
    let is_wider = !matches!(wanted, RangeRequest::Span(span) if fetched.is_some_and(|fetched| span.contains(fetched)));
    let is_exact = matches!(wanted, RangeRequest::Span(span) if Some(span) == fetched);
    // A manifest has to be read whole, whatever is asked of it.
    if !is_exact
        && !context.is_manifest_path()
        && !pipeline.is_stored(context, slice)
        && is_wasted(pipeline, context, is_wider)
    {
        return Ok(None);
    }
    let answer = lookup::obtain(pipeline, context, slice).await?;
    let waste = match (answer.status.outcome, answer.head.status) {
        _ if answer.head.role.is_manifest() || answer.head.notes.rewritten => None,
        (Outcome::Pass, StatusCode::PARTIAL_CONTENT) => Some(Waste::Unsliceable),
        (Outcome::Pass, StatusCode::OK) if !is_storable(context, &answer) => Some(Waste::Unstorable),
        // A child that has asked for a cell may pass its clients' own ranges on next.
        (Outcome::Miss, StatusCode::OK) if !answer.status.stored && (is_wider || slice.is_some_and(is_cell)) => {
            answer.size().map(|size| Waste::Declined(slice.map_or(size, ByteRange::size)))
        }
        _ => None,
    };
    if waste.is_some() {
        pipeline.slicing.note_waste(context, waste);
    }
    Ok(Some(answer))
}

fn is_wasted(pipeline: &Arc<Pipeline>, context: &Context, is_wider: bool) -> bool {
    match pipeline.slicing.waste(context) {
        _ if context.directives.no_store => true,
        Some(Waste::Unstorable | Waste::Unsliceable) => true,
        Some(Waste::Declined(_)) => is_wider,
        None => is_wider && pipeline.room.0 == 0,
    }
}

/// Asks the upstream for the client's own range, and learns from the response whether slices are worth another try.
async fn forward(pipeline: &Arc<Pipeline>, context: &Context, wanted: RangeRequest) -> Result<Response, Failure> {
    let (answer, slicing) = (Box::pin(pass::fetch(pipeline, context, Forward::Partial)).await?, &pipeline.slicing);
    let is_telling = answer.head.status.is_success() && !context.directives.no_store;
    match if is_telling { slicing.waste(context) } else { None } {
        Some(Waste::Unstorable) => {
            slicing.note_waste(context, (!is_storable(context, &answer)).then_some(Waste::Unstorable))
        }
        Some(Waste::Declined(left)) => {
            let left = left.saturating_sub(answer.size().unwrap_or(left));
            slicing.note_waste(context, (left > 0).then_some(Waste::Declined(left)));
        }
        Some(Waste::Unsliceable) | None => {}
    }
    from_whole(pipeline, context, answer, wanted).await
}

/// Whether the header would let the whole resource be stored.
fn is_storable(context: &Context, Answer { head, own, .. }: &Answer) -> bool {
    let whole = Head { status: StatusCode::OK, ..Head::clone(head) };
    let whole = whole.with_role(head.role.clone(), &context.settings().config.cache);
    let sets_cookie =
        own.as_ref().is_some_and(|own| own.contains_key(SET_COOKIE)) || head.headers.contains_key(SET_COOKIE);
    may_store(context.headers(), &whole, sets_cookie, SystemTime::now()).is_ok()
}

/// The cell in which the range starts. If a stored slice shows that the file ends before that, that slice can say so.
fn first_cell(pipeline: &Arc<Pipeline>, context: &Context, wanted: RangeRequest) -> ByteRange {
    let known = pipeline.store.any_slice(&context.key, context).and_then(|head| head.slice);
    match (known, wanted) {
        (Some(known), _) => wanted.within(known.total).map_or(known.range, |range| cell(range.first())),
        (None, RangeRequest::Span(span)) => cell(span.first()),
        (None, RangeRequest::Suffix(_)) => cell(0),
    }
}

/// Cuts the range out of a response that is not a slice.
async fn from_whole(
    pipeline: &Arc<Pipeline>,
    context: &Context,
    answer: Answer,
    wanted: RangeRequest,
) -> Result<Response, Failure> {
    let is_of_unknown_size = answer.head.status == StatusCode::OK && answer.size().is_none();
    let would_be_cut = || {
        let selection = reply::select_by(context, &answer.head.headers, || Some(ByteRange::OPEN_END));
        matches!(selection, Selection::Part(_))
    };
    if is_of_unknown_size && would_be_cut() {
        return Box::pin(arriving::reply(pipeline, context, answer, wanted)).await;
    }
    let is_far = |range: ByteRange| range.first() > context.settings().config.cache.max_object.0;
    let selection = match reply::select(context, &answer) {
        // Reading far into a body that is only passing through would look like a hang, so the client gets it all.
        Selection::Part(range) if is_far(range) && answer.content.length().is_none() => Selection::Whole,
        other => other,
    };
    Ok(reply::respond(context, answer, selection))
}

/// The grid's slices after `first`, up to `end`, each fetched when the client has taken the one before.
fn following(pipeline: Arc<Pipeline>, context: Arc<Context>, version: Arc<Head>, first: Slice, end: u64) -> Pieces {
    let next = move |start: u64| {
        let (pipeline, context, version) = (Arc::clone(&pipeline), Arc::clone(&context), Arc::clone(&version));
        async move {
            if start >= end {
                return Ok::<_, io::Error>(None);
            }
            let range = cell(start);
            let content = same_version(&pipeline, &context, &version, range).await?;
            Ok(Some((content.cut(start - range.first(), range.end().min(end) - start).into_pieces(), range.end())))
        }
    };
    stream::try_unfold(first.end(), next).try_flatten().boxed()
}

/// If the file has changed since the response began, the response fails. The old slices are gone by then, so the
/// client's next try gets the new version.
async fn same_version(
    pipeline: &Arc<Pipeline>,
    context: &Arc<Context>,
    version: &Head,
    range: ByteRange,
) -> io::Result<Content> {
    let answer =
        lookup::obtain(pipeline, context, Some(range)).await.map_err(|failure| io::Error::other(failure.text))?;
    let (head, store) = (&answer.head, &pipeline.store);
    let is_changed = head.status.is_success() && !head.is_same_version(version);
    if is_changed && head.checked < version.checked {
        store.retire(&context.key, head);
    } else if is_changed && !context.is_personal() || matches!(head.status.as_u16(), 404 | 410 | 416) {
        store.retire(&context.key, version);
    }
    if is_changed || head.status != StatusCode::OK {
        return Err(io::Error::other("the file changed while a range of it was being sent"));
    }
    // Any server may answer a range with the whole file.
    if head.slice.is_none() {
        let total = version.slice.map_or(range.end(), |slice| slice.total);
        return Ok(answer.content.cut(range.first(), range.end().min(total) - range.first()));
    }
    Ok(answer.content)
}

/// Whether a slice was stored as the very segment that a manifest or an index gives those bytes.
fn is_numbered(head: &Head) -> bool {
    let is_numbered = head.role.identity().is_some_and(|identity| identity.part != Part::Unnumbered);
    head.role.is_known_segment() && is_numbered && !head.range().is_some_and(is_cell)
}

fn is_small_file(Located { identity, range, .. }: &Located) -> bool {
    range.is_none() && identity.part != Part::Unnumbered && identity.bitrate.bytes_in(identity.duration) <= SMALL_FILE
}

fn is_cell(slice: ByteRange) -> bool {
    slice == cell(slice.first())
}

fn cell(offset: u64) -> ByteRange {
    let first = offset - offset % GRID;
    ByteRange::new(first, (first + GRID - 1).min(ByteRange::OPEN_END)).expect("offsets are at most OPEN_END")
}
