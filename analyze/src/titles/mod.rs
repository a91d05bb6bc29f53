//! Working out what each object is: the title, rung and number of a segment.
//!
//! This happens once all the logs have been read, so that an object is the same throughout a replay.

mod audience;
mod draft;
mod estimates;
mod grouping;
mod manifests;
mod numbering;
mod position;
mod ranges;
#[cfg(test)]
mod tests;
mod words;

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use riffle_dash::{Bitrate, ByteRange, Catalogue, Part, SegmentIdentity};

use self::audience::Audience;
use self::draft::Draft;
use self::grouping::Folders;
pub(crate) use self::manifests::Manifest;
use self::position::{Name, Votes};
use self::ranges::Piece;
use self::words::Reading;
use crate::content::{Content, Item, Meaning, Track};
use crate::error::Error;
use crate::log::Extent;
use crate::objects::{Object, Objects, Role};
use crate::spool::Spool;
use crate::summary::{Recognition, Share};

/// Says what the objects are, and how much of `all` the requests that covers.
pub(crate) fn recognise(
    objects: &Objects,
    spool: &Spool,
    manifests: &[Manifest],
    all: Share,
    warnings: &mut Vec<String>,
) -> Result<(Content, Recognition), Error> {
    let item = |object: &Object| {
        let meaning = match object.role {
            Role::Manifest => Meaning::Manifest,
            Role::Init => Meaning::Init,
            Role::Segment | Role::Unknown => Meaning::Plain,
        };
        Item { id: object.id(), size: object.size, meaning }
    };
    let mut content = Content { items: objects.all.iter().map(item).collect(), tracks: Vec::new() };
    if !manifests.is_empty() {
        locate(&manifests::catalogue(manifests, objects)?, objects, &mut content);
    }
    let located: HashSet<_> = content.tracks.iter().map(|track| track.identity.title).collect();
    let unused: Vec<_> = manifests.iter().filter(|manifest| !located.contains(&manifest.title())).collect();
    if let Some(first) = unused.first() {
        warnings.push(format!(
            "no request is for a segment of {} of the {} manifests, such as {}; if it is served elsewhere, give it as PATH=URL",
            unused.len(),
            manifests.len(),
            first.path.display()
        ));
    }

    let folders = Folders::new(objects);
    let mut drafts = draft_tracks(objects, &mut content.items);
    grouping::group(&mut drafts, &folders);
    drafts.sort_by_key(|draft| (draft.title, draft.kind() as u8));
    let first_drafted = content.tracks.len();
    for ladder in drafts.chunk_by_mut(is_same_ladder) {
        numbering::number(ladder);
        let live = estimates::is_live(ladder, objects, &folders);
        ladder.iter().for_each(|draft| add_track(draft, live, &mut content));
    }

    // Durations come from following the viewers, which takes the numbers.
    let mut audience = Audience::follow(spool, &content)?;
    let common_pace = audience.common_pace();
    let mut tracks = content.tracks[first_drafted..].iter_mut();
    for ladder in drafts.chunk_by(is_same_ladder) {
        let duration = estimates::duration(ladder, audience.pace(ladder[0].title, ladder[0].kind()), common_pace);
        for (bitrate, track) in estimates::bitrates(ladder, duration).into_iter().zip(&mut tracks) {
            (track.identity.bitrate, track.identity.duration) = (bitrate, duration);
        }
    }

    let titles = |is_wanted: fn(&&Track) -> bool| {
        content.tracks.iter().filter(is_wanted).map(|track| track.identity.title).collect::<HashSet<_>>().len()
    };
    let rung = |Track { identity, .. }: &Track| (identity.title, identity.period, identity.kind, identity.bitrate);
    let (request_percent, byte_percent) = audience.recognised.percent_of(all);
    let recognition = Recognition {
        request_percent,
        byte_percent,
        titles: titles(|_| true),
        live_titles: titles(|track| track.live),
        titles_from_manifests: located.len(),
        rungs: content.tracks.iter().map(rung).collect::<HashSet<_>>().len(),
        estimated_bitrates: drafts.iter().filter(|draft| draft.stated_bitrate().is_none()).count(),
        viewers: audience.viewers.count(),
        viewings: audience.viewings.count(),
    };
    Ok((content, recognition))
}

fn is_same_ladder(one: &Draft, other: &Draft) -> bool {
    one.title == other.title && one.kind() == other.kind()
}

/// Gives the objects that a manifest names their meaning.
fn locate(catalogue: &Catalogue, objects: &Objects, content: &mut Content) {
    let mut tracks = HashMap::default();
    for (index, (object, item)) in objects.all.iter().zip(&mut content.items).enumerate() {
        let range = match object.extent {
            Extent::Range(range) => ByteRange::sized(range.first(), object.size),
            _ => None,
        };
        let located = catalogue.locate(objects.target(index), range);
        let Some(located) = located.filter(|located| located.identity.part != Part::Unnumbered) else { continue };
        let mut track = Track { identity: located.identity, live: located.live };
        track.identity.part = Part::Unnumbered;
        let track = *tracks.entry(track).or_insert_with(|| {
            content.tracks.push(track);
            content.tracks.len() as u32 - 1
        });
        item.meaning = Meaning::Segment { track, part: located.identity.part };
    }
}

/// Sorts the objects that have no meaning yet into representations, or finds that they are no segments.
fn draft_tracks(objects: &Objects, items: &mut [Item]) -> Vec<Draft> {
    let pieces = ranges::arrange(objects);
    let mut votes = Votes::default();
    for (index, object) in objects.all.iter().enumerate() {
        if !matches!(items[index].meaning, Meaning::Plain) || pieces.contains_key(&(index as u32)) {
            continue;
        }
        match Name::new(objects.path(index), object.role) {
            Some(name) if name.is_init() => items[index].meaning = Meaning::Init,
            Some(name) => votes.hear(object.host, &name),
            None => {}
        }
    }

    let mut drafts = Vec::new();
    let mut by_template = HashMap::default();
    for ((index, object), item) in (0..).zip(&objects.all).zip(items) {
        if !matches!(item.meaning, Meaning::Plain) {
            continue;
        }
        let found = match (pieces.get(&index), Name::new(objects.path(index as usize), object.role)) {
            (Some(&Piece::Download { first, file_size }), _) => {
                (item.id, item.meaning) = (object.file, Meaning::Download { first, file_size });
                None
            }
            (Some(Piece::Init), Some(_)) => {
                item.meaning = Meaning::Init;
                None
            }
            (Some(&Piece::Segment(number)), Some(name)) => Some((name.stem.len()..name.stem.len(), number, name)),
            (None, Some(name)) => votes.position(&name).map(|(place, position)| (place, position, name)),
            _ => None,
        };
        let Some((place, position, name)) = found else { continue };
        let draft = *by_template.entry(name.template(object.host, &place)).or_insert_with(|| {
            let rest = [&name.stem[..place.start], &name.stem[place.end..]].join("_");
            drafts.push(Draft::new(object.host, Reading::new(&rest, name.ending)));
            drafts.len() - 1
        });
        let draft = &mut drafts[draft];
        draft.segments.push((index, position));
        draft.bytes = draft.bytes.saturating_add(object.size);
        draft.reported = draft.reported.or(objects.reported.get(&index).copied());
    }
    drafts
}

/// The track's bitrate and duration are set later.
fn add_track(draft: &Draft, live: bool, content: &mut Content) {
    let mut identity = SegmentIdentity::video(draft.title, Bitrate(0), Part::Unnumbered, Duration::ZERO);
    identity.kind = draft.kind();
    let track = content.tracks.len() as u32;
    content.tracks.push(Track { identity, live });
    for &(index, number) in &draft.segments {
        content.items[index as usize].meaning = Meaning::Segment { track, part: Part::Media(number) };
    }
}
