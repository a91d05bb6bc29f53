//! Telling a file that its packager may still be writing.
//!
//! A web server gives such a file a length and a validator like any other. It is served, but asked for again soon.

use std::time::{Duration, SystemTime};

use http::header::{DATE, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};
use riffle_net::fields;

use super::directives::Directives;
use crate::model::{Head, Role};

/// How long a doubtful file is trusted at least.
pub(crate) const RECHECK: Duration = Duration::from_secs(1);
/// A file that has not changed for this long, nor for its own duration if it is live, is taken to be finished.
const QUIET: Duration = Duration::from_secs(3);
/// A live segment that is this many times smaller than its bitrate implies has probably only been begun.
const TINY: u64 = 16;

/// What a live manifest says of a segment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Schedule {
    /// When the encoder is due to have finished it.
    pub(crate) complete_at: Option<SystemTime>,
    /// When its broadcast began, if that replaced another under the same names.
    pub(crate) restarted_at: Option<SystemTime>,
}

/// Whether the header of a segment of `size` gives reason to think that its file is about to change. `previous`
/// is the copy that it replaces.
pub(crate) fn may_be_growing(
    head: &Head,
    size: u64,
    schedule: Schedule,
    previous: Option<&Head>,
    now: SystemTime,
) -> bool {
    let Role::Segment { identity, live, .. } = &head.role else { return false };
    if head.status != StatusCode::OK || Directives::of_response(&head.headers).immutable {
        return false;
    }
    let quiet = if *live { identity.duration.max(QUIET) } else { QUIET };
    let modified = fields::date(&head.headers, LAST_MODIFIED);
    let is_new = unchanged_for(&head.headers).is_some_and(|time| time < quiet)
        && !previous.is_some_and(|previous| is_dated_on_request(previous, head));
    let is_at_edge = schedule.complete_at.is_some_and(|due| now.duration_since(due).unwrap_or_default() < quiet);
    // After a restart, the last broadcast's file stands under this name until the encoder gets to it.
    let is_left_over = modified.zip(schedule.restarted_at).is_some_and(|(modified, start)| modified <= start);
    if head.freshness.is_stated {
        return *live && is_new || is_at_edge && is_left_over;
    }
    // Without a validator each check costs the whole file, so there has to be a sign.
    let is_undated = modified.is_none() && head.has_validator();
    let is_tiny = modified.is_none() && size < identity.bitrate.bytes_in(identity.duration).0 / TINY;
    is_new || is_at_edge && (is_left_over || is_undated || is_tiny)
}

/// Whether a later response has a later `Last-Modified` but the same size. A file that is being written would have
/// grown, so this origin stamps each response with the time.
fn is_dated_on_request(earlier: &Head, later: &Head) -> bool {
    let is_dated_now = |head: &Head| unchanged_for(&head.headers).is_some_and(|time| time <= RECHECK);
    let modified = |head: &Head| fields::date(&head.headers, LAST_MODIFIED);
    is_dated_now(earlier)
        && is_dated_now(later)
        && modified(earlier) < modified(later)
        && earlier.declared_size() == later.declared_size()
}

/// How long to trust a segment whose body is empty or stops in the middle of a box; `None` if it looks whole. One that
/// has been so for long is asked for less often.
pub(crate) fn recheck_if_cut(head: &Head, body: &[u8]) -> Option<Duration> {
    let is_file = head.status == StatusCode::OK && head.slice.is_none() && !head.role.is_read();
    // An MP4 shows what it is, even before its manifest has been seen.
    (is_file && (body.is_empty() && head.role.is_known_segment() || is_cut_mp4(body)))
        .then(|| recheck_after(&head.headers))
}

/// For a file that is known to be incomplete.
pub(crate) fn recheck_after(headers: &HeaderMap) -> Duration {
    (unchanged_for(headers).unwrap_or_default() / 10).max(RECHECK)
}

fn unchanged_for(headers: &HeaderMap) -> Option<Duration> {
    Some(fields::date(headers, DATE)?.duration_since(fields::date(headers, LAST_MODIFIED)?).unwrap_or_default())
}

/// Whether it starts as ISO BMFF does, and ends inside a box or after one that announces more.
fn is_cut_mp4(mut body: &[u8]) -> bool {
    const OPENERS: [&[u8]; 6] = [b"ftyp", b"styp", b"sidx", b"prft", b"emsg", b"moof"];
    if !body.get(4..8).is_some_and(|kind| OPENERS.contains(&kind)) {
        return false;
    }
    loop {
        let Some((size, rest)) = body.split_first_chunk() else { return true };
        let Some((kind, rest)) = rest.split_first_chunk::<4>() else { return true };
        let size = match u32::from_be_bytes(*size) {
            1 => rest.first_chunk().map_or(u64::MAX, |size| u64::from_be_bytes(*size)),
            // 0 means up to the end of the file, and the others are no box.
            0..8 => return false,
            size => size.into(),
        };
        match usize::try_from(size).ok().and_then(|size| body.get(size.max(8)..)) {
            None => return true,
            Some([]) => return matches!(kind, b"ftyp" | b"styp" | b"moof"),
            Some(next) => body = next,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn boxed(kind: &str, length: usize) -> Vec<u8> {
        [&(length as u32 + 8).to_be_bytes(), kind.as_bytes(), &vec![7; length]].concat()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_segment_is_cut_unless_it_ends_with_a_chunk(sizes in prop::collection::vec((0..20usize, 0..50usize), 1..4)) {
            let (mut segment, mut ends) = (boxed("styp", 4), Vec::new());
            for (moof, mdat) in sizes {
                segment.extend([boxed("moof", moof), boxed("mdat", mdat)].concat());
                ends.push(segment.len());
            }
            for length in 8..=segment.len() {
                prop_assert_eq!(is_cut_mp4(&segment[..length]), !ends.contains(&length), "{}", length);
            }
        }

        #[test]
        fn any_bytes_can_be_judged(rest in prop::collection::vec(0..3u8, 0..40)) {
            is_cut_mp4(&[&rest[..rest.len().min(4)], b"styp", &rest].concat());
            prop_assert!(!is_cut_mp4(&rest));
        }
    }
}
