//! A title's segment duration and bitrates, and whether it is live, where nothing states them.

use std::time::Duration;

use foldhash::HashSet;
use riffle_dash::Bitrate;

use super::draft::{Draft, median};
use super::grouping::Folders;
use crate::objects::Objects;

/// The seconds that a segment may last.
const DURATIONS: std::ops::RangeInclusive<f64> = 0.2..=30.0;
/// Bitrates are worked out with this duration if there is no other. They still tell the rungs apart.
const USUAL_DURATION: Duration = Duration::from_secs(4);
/// All the viewers of a live stream ask for a segment within this many seconds.
const LIVE_SPREAD: u32 = 120;
/// No title on demand starts at a higher number.
const LIVE_NUMBER: u64 = 10_000;

/// The duration of a segment, from the representations of one title and kind; zero if nothing tells it.
///
/// `pace` is the time that this title's viewers take for a segment, and `common_pace` that of all titles.
pub(super) fn duration(drafts: &[Draft], pace: Option<f64>, common_pace: Option<f64>) -> Duration {
    if let Some(stated) = median(&mut drafts.iter().filter_map(Draft::stated_duration).collect::<Vec<_>>()) {
        return stated;
    }
    let by_size = |draft: &Draft| Some(draft.mean_size() * 8.0 / draft.stated_bitrate()?.0 as f64);
    let is_plausible = |seconds: &f64| DURATIONS.contains(seconds);
    let by_size = median(&mut drafts.iter().filter_map(by_size).collect::<Vec<_>>()).filter(is_plausible);
    let seconds = match (by_size, pace.or(common_pace).filter(is_plausible)) {
        // A stated bitrate is often the peak, which makes segments seem shorter than they are.
        (Some(by_size), Some(pace)) if (1.1..2.5).contains(&(pace / by_size)) => pace,
        (by_size, pace) => by_size.or(pace).unwrap_or(0.0),
    };
    Duration::from_millis((seconds * 100.0).round() as u64 * 10)
}

/// A bitrate for each of the representations of one title and kind. No two are the same.
pub(super) fn bitrates(drafts: &[Draft], duration: Duration) -> Vec<Bitrate> {
    let seconds = if duration.is_zero() { USUAL_DURATION } else { duration }.as_secs_f64();
    let bitrate = |draft: &Draft| draft.stated_bitrate().unwrap_or(Bitrate((draft.mean_size() * 8.0 / seconds) as u64));
    let mut bitrates: Vec<_> = drafts.iter().map(bitrate).collect();
    let mut rising: Vec<_> = bitrates.iter_mut().collect();
    rising.sort();
    let mut least = 1;
    for bitrate in rising {
        bitrate.0 = bitrate.0.max(least);
        least = bitrate.0.saturating_add(1);
    }
    bitrates
}

/// A title is live if everyone asks for each segment at about the same time, and either they keep asking for its
/// manifest or it has been running since long before. A premiere on demand has only the first of these.
pub(super) fn is_live(drafts: &[Draft], objects: &Objects, manifests: &Folders) -> bool {
    let segments = || drafts.iter().flat_map(|draft| &draft.segments);
    let mut requests = 0;
    let mut shared = 0;
    let mut lasting = 0;
    let mut times = (u32::MAX, 0);
    for object in segments().map(|(index, _)| &objects.all[*index as usize]) {
        requests += u64::from(object.requests);
        shared += u64::from(object.requests > 1);
        lasting += u64::from(object.times.1.saturating_sub(object.times.0) > LIVE_SPREAD);
        times = (times.0.min(object.times.0), times.1.max(object.times.1));
    }
    if shared == 0 || lasting * 10 > shared || times.1.saturating_sub(times.0) < 2 * LIVE_SPREAD {
        return false;
    }
    let folders: HashSet<_> = drafts.iter().map(|draft| (draft.host, &draft.reading.folders)).collect();
    let polls: u64 =
        folders.iter().filter_map(|(host, folders)| manifests.get(*host, folders)).map(|folder| folder.requests).sum();
    polls * 8 >= requests || segments().all(|(_, number)| *number > LIVE_NUMBER)
}
