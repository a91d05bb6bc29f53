//! Range requests. A large file is fetched and stored in slices, so no range waits for more than its own.
//!
//! Where the manifest or index gives a segment's bytes, that segment is the slice, and policies see single-file titles
//! as they see any other. Elsewhere slices lie on a fixed grid.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::StatusCode;
use http::header::{RANGE, SET_COOKIE};
use riffle_dash::{ByteRange, ByteSize, Located, Part};
use riffle_net::conditional::{self, RangeRequest, Selection};

use super::answer::Answer;
use super::slicing::Waste;
use super::status::{Forward, Outcome, TOO_LARGE};
use super::{Ask, Content, Reply, arriving, lookup, pass};
use crate::rules::{Head, Slice, may_store};
use crate::upstream::{Failure, Pieces};

const GRID: u64 = ByteSize::mib(1).0;
/// A segment in a file of its own is fetched whole for any range, if its bitrate and duration suggest no more than this.
const SMALL_FILE: ByteSize = ByteSize::mib(16);

pub(super) async fn reply(ask: &Arc<Ask>, wanted: RangeRequest) -> Result<Reply, Failure> {
    let span = if let RangeRequest::Span(span) = wanted { Some(span) } else { None };
    let (located, max_object) =
        (ask.node.titles.locate(ask.target(), span).map(|it| it.located), ask.settings.config.cache.max_object);
    let is_small = || located.as_ref().is_some_and(is_small_file) && ask.node.slicing.size(ask) <= Some(max_object.0);
    if ask.is_manifest_path() || lookup::is_stored(ask, None) || is_small() {
        let Some(answer) = obtain(ask, None, wanted).await? else { return forward(ask, wanted).await };
        if answer.status.detail != Some(TOO_LARGE) {
            return from_whole(ask, answer, wanted).await;
        }
        answer.size().into_iter().for_each(|size| ask.node.slicing.note_size(ask, size));
    }

    let segment = located.and_then(|located| located.range).filter(|range| range.size() <= max_object.0);
    let first_slice = segment.unwrap_or_else(|| first_cell(ask, wanted));
    let Some(mut answer) = obtain(ask, Some(first_slice), wanted).await? else { return forward(ask, wanted).await };
    // Where a suffix starts is known only once some slice has told the size.
    if let Some(slice) = answer.head.slice
        && let Selection::Part(range) = answer.select(ask)
        && !(slice.range.first()..slice.end()).contains(&range.first())
    {
        let Some(next) = obtain(ask, Some(cell(range.first())), wanted).await? else {
            return forward(ask, wanted).await;
        };
        answer = next;
    }
    let Some(slice) = answer.head.slice else {
        return match answer.head.status {
            // The upstream has its own ideas of ranges, or judged ours and not the client's.
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE
                if span != Some(first_slice) || is_conditional(ask) =>
            {
                drop(answer);
                forward(ask, wanted).await
            }
            _ => from_whole(ask, answer, wanted).await,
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
                drop(answer);
                return forward(ask, wanted).await;
            }
            let rest = following(Arc::clone(ask), Arc::clone(&answer.head), slice, range.end());
            answer.content = Content::Arriving(answer.content.into_pieces().chain(rest).boxed());
            Ok(answer.reply(ask, Selection::Part(range)))
        }
        selection => Ok(answer.reply(ask, selection)),
    }
}

/// The slice, or the whole file, that holds the start of what is `wanted`. `None` if fetching it would cost the origin
/// bytes that nobody has asked for and that will not be stored.
async fn obtain(ask: &Arc<Ask>, slice: Option<ByteRange>, wanted: RangeRequest) -> Result<Option<Answer>, Failure> {
    let fetched = slice.or(ByteRange::new(0, ByteRange::OPEN_END));
    let is_wider = !matches!(wanted, RangeRequest::Span(span) if fetched.is_some_and(|fetched| span.contains(fetched)));
    let is_exact = matches!(wanted, RangeRequest::Span(span) if Some(span) == fetched);
    // A manifest has to be read whole, whatever is asked of it.
    if !is_exact && !ask.is_manifest_path() && !lookup::is_stored(ask, slice) && is_wasted(ask, is_wider) {
        return Ok(None);
    }
    let answer = lookup::obtain(ask, slice).await?;
    let waste = match (answer.status.outcome, answer.head.status) {
        _ if answer.head.role.is_manifest() || answer.head.notes.rewritten => None,
        (Outcome::Pass, StatusCode::PARTIAL_CONTENT) => Some(Waste::Unsliceable),
        (Outcome::Pass, StatusCode::OK) if !is_storable(ask, &answer) => Some(Waste::Unstorable),
        // A child that has asked for a cell may pass its clients' own ranges on next.
        (Outcome::Miss, StatusCode::OK) if !answer.status.stored && (is_wider || slice.is_some_and(is_cell)) => {
            answer.size().map(|size| Waste::Declined(slice.map_or(size, ByteRange::size)))
        }
        _ => None,
    };
    if waste.is_some() {
        ask.node.slicing.note_waste(ask, waste);
    }
    Ok(Some(answer))
}

fn is_wasted(ask: &Ask, is_wider: bool) -> bool {
    let cache = &ask.node.initial.cache;
    let has_no_room = cache.policy.room_in(cache.policy_capacity()).0 == 0;
    match ask.node.slicing.waste(ask) {
        _ if ask.directives.no_store => true,
        Some(Waste::Unstorable | Waste::Unsliceable) => true,
        Some(Waste::Declined(_)) => is_wider,
        None => is_wider && has_no_room,
    }
}

/// Asks the upstream for the client's own range, and learns from the response whether slices are worth another try.
async fn forward(ask: &Ask, wanted: RangeRequest) -> Result<Reply, Failure> {
    let (answer, slicing) = (pass::fetch(ask, Forward::Partial).await?, &ask.node.slicing);
    match slicing.waste(ask).filter(|_| answer.head.status.is_success() && !ask.directives.no_store) {
        Some(Waste::Unstorable) => slicing.note_waste(ask, (!is_storable(ask, &answer)).then_some(Waste::Unstorable)),
        Some(Waste::Declined(left)) => {
            let left = left.saturating_sub(answer.size().unwrap_or(left));
            slicing.note_waste(ask, (left > 0).then_some(Waste::Declined(left)));
        }
        Some(Waste::Unsliceable) | None => {}
    }
    from_whole(ask, answer, wanted).await
}

/// Whether the header would let the whole resource be stored.
fn is_storable(ask: &Ask, Answer { head, own, .. }: &Answer) -> bool {
    let whole = Head { status: StatusCode::OK, ..Head::clone(head) };
    let whole = whole.with_role(head.role.clone(), &ask.settings.config.cache);
    let sets_cookie = own.contains_key(SET_COOKIE) || head.headers.contains_key(SET_COOKIE);
    may_store(&ask.headers, &whole, sets_cookie, SystemTime::now()).is_ok()
}

/// Whether the request has conditions, which the upstream did not see when it was asked for a slice.
fn is_conditional(ask: &Ask) -> bool {
    conditional::HEADERS.iter().any(|name| name != RANGE && ask.headers.contains_key(name))
}

/// The cell in which the range starts. If a stored slice shows that the file ends before that, that slice can say so.
fn first_cell(ask: &Ask, wanted: RangeRequest) -> ByteRange {
    let known = ask.node.store.any_slice(&ask.key, ask).and_then(|head| head.slice);
    match (known, wanted) {
        (Some(known), _) => wanted.within(known.total).map_or(known.range, |range| cell(range.first())),
        (None, RangeRequest::Span(span)) => cell(span.first()),
        (None, RangeRequest::Suffix(_)) => cell(0),
    }
}

/// Cuts the range out of a response that is not a slice.
async fn from_whole(ask: &Ask, answer: Answer, wanted: RangeRequest) -> Result<Reply, Failure> {
    let is_of_unknown_size = answer.head.status == StatusCode::OK && answer.size().is_none();
    let would_be_cut = || {
        let selection = Selection::of(&ask.method, &ask.headers, &answer.head.headers, Some(ByteRange::OPEN_END));
        matches!(selection, Selection::Part(_))
    };
    if is_of_unknown_size && would_be_cut() {
        return arriving::reply(ask, answer, wanted).await;
    }
    let is_far = |range: ByteRange| range.first() > ask.settings.config.cache.max_object.0;
    let selection = match answer.select(ask) {
        // Reading far into a body that is only passing through would look like a hang, so the client gets it all.
        Selection::Part(range) if is_far(range) && answer.content.length().is_none() => Selection::Whole,
        other => other,
    };
    Ok(answer.reply(ask, selection))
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
    let (head, store) = (&answer.head, &ask.node.store);
    let is_changed = head.status.is_success() && !head.is_same_version(version);
    if is_changed && head.checked < version.checked {
        store.retire(&ask.key, head);
    } else if is_changed && !ask.is_personal() || matches!(head.status.as_u16(), 404 | 410 | 416) {
        store.retire(&ask.key, version);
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
