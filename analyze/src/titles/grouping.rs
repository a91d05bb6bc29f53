//! Which representations belong to one title.
//!
//! Those whose paths differ only in words that name a rung do. A bare `3`, as in `/film/3/17.m4s`, may be a rung or an
//! episode. It is a rung if the title's manifest lies above it, or if such neighbours differ in size as rungs do.

use foldhash::{HashMap, HashSet};
use riffle_dash::TitleId;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::draft::{Draft, median};
use super::words::Reading;
use crate::objects::{Objects, Role, mix};

const MAX_RUNGS: usize = 32;
/// The segments of neighbouring rungs typically differ in size by this factor or more.
const RUNG_STEP: f64 = 1.2;

/// The manifests that were asked for, by their folder as a [`Reading`] has it.
pub(super) struct Folders(HashMap<u64, Folder>);

#[derive(Default)]
pub(super) struct Folder {
    /// The manifests' names, as far as they are not a rung's. One title has one.
    names: HashSet<String>,
    has_mpd: bool,
    pub(super) requests: u64,
}

/// Gives the folders and the stem of a path without its doubtful part.
type Shortening = fn(&Reading) -> Option<(&str, &str)>;

impl Folders {
    pub(super) fn new(objects: &Objects) -> Self {
        let mut folders = HashMap::<_, Folder>::default();
        for (index, object) in objects.all.iter().enumerate().filter(|(_, object)| object.role == Role::Manifest) {
            let path = objects.path(index);
            let Reading { folders: name, stem, .. } =
                Reading::new(path.strip_suffix(".mpd").or(path.strip_suffix(".m3u8")).unwrap_or(path), "");
            let folder = folders.entry(hash(object.host, &name, "")).or_default();
            let is_generic = matches!(&*stem, "manifest " | "master " | "playlist ");
            folder.names.insert(if is_generic { String::new() } else { stem });
            folder.has_mpd |= path.ends_with(".mpd");
            folder.requests += u64::from(object.requests);
        }
        Self(folders)
    }

    pub(super) fn get(&self, host: u32, folders: &str) -> Option<&Folder> {
        self.0.get(&hash(host, folders, ""))
    }
}

/// Sets the title of each draft.
pub(super) fn group(drafts: &mut [Draft], manifests: &Folders) {
    merge(drafts, manifests, without_last_number);
    merge(drafts, manifests, without_last_folder);
    for draft in drafts {
        let content = draft.reported.map(|reported| reported.title).filter(|title| *title != TitleId::of(""));
        draft.title = match content {
            Some(title) if !draft.reading.names_rung => title,
            _ => TitleId(hash(draft.host, &draft.reading.folders, &draft.reading.stem)),
        };
    }
}

/// Shortens the readings for which the doubtful part turns out to be the rung.
fn merge(drafts: &mut [Draft], manifests: &Folders, shorten: Shortening) {
    let mut families = HashMap::<_, Vec<usize>>::default();
    for (index, Draft { host, reading, .. }) in drafts.iter().enumerate().filter(|(_, draft)| !draft.reading.names_rung)
    {
        if let Some((folders, stem)) = shorten(reading) {
            families.entry(hash(*host, folders, stem)).or_default().push(index);
        }
    }
    // One title's rungs may be few and alike, so the families that have the same layout decide together.
    let mut leads = HashMap::<_, i64>::default();
    for family in families.values().filter(|family| family.len() > 1) {
        *leads.entry(layout(&drafts[family[0]])).or_default() += if is_ladder(drafts, family) { 1 } else { -1 };
    }
    for family in families.values().filter(|family| family.len() <= MAX_RUNGS) {
        let first = &drafts[family[0]];
        let Some((folders, stem)) = shorten(&first.reading) else { continue };
        let has_own_mpd = |index: &usize| {
            let own = &drafts[*index].reading.folders;
            own != folders && manifests.get(first.host, own).is_some_and(|folder| folder.has_mpd)
        };
        let has_one_manifest = manifests.get(first.host, folders).is_some_and(|folder| folder.names.len() == 1);
        let is_like_ladders = leads.get(&layout(first)).is_some_and(|lead| *lead > 0);
        if family.iter().any(has_own_mpd) || !(has_one_manifest || is_like_ladders) {
            continue;
        }
        let lengths = (folders.len(), stem.len());
        for index in family {
            let reading = &mut drafts[*index].reading;
            reading.folders.truncate(lengths.0);
            reading.stem.truncate(lengths.1);
            reading.names_rung = true;
        }
    }
}

fn is_ladder(drafts: &[Draft], family: &[usize]) -> bool {
    let mut sizes: Vec<_> = family.iter().map(|index| drafts[*index].mean_size()).collect();
    sizes.sort_by(f64::total_cmp);
    let mut steps: Vec<_> = sizes.windows(2).map(|pair| pair[1] / pair[0].max(1.0)).collect();
    family.len() <= MAX_RUNGS && median(&mut steps) >= Some(RUNG_STEP)
}

fn layout(draft: &Draft) -> u64 {
    let depth = draft.reading.folders.matches('/').count() as u64;
    mix(mix(draft.host.into(), depth), draft.reading.stem.is_empty().into())
}

/// `film 2 ` becomes `film `, as does `film r2 `.
fn without_last_number(reading: &Reading) -> Option<(&str, &str)> {
    let words = reading.stem.strip_suffix(' ').filter(|words| words.ends_with(|c: char| c.is_ascii_digit()))?;
    Some((&reading.folders, &words[..words.rfind(' ').map_or(0, |space| space + 1)]))
}

fn without_last_folder(reading: &Reading) -> Option<(&str, &str)> {
    let folders = reading.folders.strip_suffix('/')?;
    Some((&folders[..folders.rfind('/').map_or(0, |slash| slash + 1)], &reading.stem))
}

fn hash(host: u32, folders: &str, stem: &str) -> u64 {
    xxh3_64_with_seed(stem.as_bytes(), mix(xxh3_64(folders.as_bytes()), host.into()))
}
