//! The titles that manifests have taught, bounded in number and in memory.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use riffle_dash::{
    ByteRange, ByteSize, Catalogue, Located, MediaKind, Presentation, Resource, Rung, SegmentIdentity, TitleId,
};
use riffle_placement::planning::{Library, SegmentKey};
use riffle_placement::{Admission, Lru, ObjectId};

use crate::cache::Key;
use crate::config::Limits;

/// The catalogue's rules take about this many times a presentation's own memory.
const CATALOGUE_FACTOR: u64 = 4;

pub(crate) struct Titles {
    known: RwLock<Known>,
    /// Every title weighs at least this, which bounds their number.
    min_weight: u64,
}

struct Known {
    /// One for each origin, by its scope.
    catalogues: HashMap<String, Catalogue>,
    records: HashMap<TitleId, Record>,
    /// By the hash of the path of their manifest.
    by_path: HashMap<TitleId, TitleId>,
    recency: Mutex<Lru>,
}

struct Record {
    manifest: Key,
    fingerprint: u64,
}

impl Titles {
    pub(crate) fn new(limits: &Limits) -> Self {
        let known = Known {
            catalogues: HashMap::new(),
            records: HashMap::new(),
            by_path: HashMap::new(),
            recency: Mutex::new(Lru::new(limits.title_memory)),
        };
        Self { known: RwLock::new(known), min_weight: (limits.title_memory.0 / limits.titles as u64).max(1) }
    }

    /// Takes in a manifest. `fingerprint` is a hash of its bytes, and `named` what it is called upstream.
    pub(crate) fn learn(
        &self,
        manifest: &Key,
        fingerprint: u64,
        presentation: Presentation,
        named: Option<TitleId>,
    ) -> TitleId {
        let (own_name, known) = (title_id(manifest, &presentation), &mut *self.known.write());
        // One origin must not be able to take the name of another's title.
        let is_free =
            |id: &TitleId| known.records.get(id).is_none_or(|record| record.manifest.scope() == manifest.scope());
        let id = named.filter(is_free).unwrap_or(own_name);
        if known.recency.get_mut().touch(ObjectId(id.0)) && known.records[&id].fingerprint == fingerprint {
            return id;
        }
        let weight = (presentation.weight as u64 * CATALOGUE_FACTOR).max(self.min_weight);
        let Admission::Keep { evict } = known.recency.get_mut().insert(ObjectId(id.0), ByteSize(weight)) else {
            tracing::warn!("{:?} is too large for limits.title_memory; its segments are plain HTTP", manifest.path());
            return id;
        };
        for victim in evict.into_iter().map(|victim| TitleId(victim.0)) {
            let Some(Record { manifest, .. }) = known.records.remove(&victim) else { continue };
            known.catalogues.get_mut(manifest.scope()).into_iter().for_each(|catalogue| catalogue.remove(victim));
            let path = TitleId::of(manifest.path());
            if known.by_path.get(&path) == Some(&victim) {
                known.by_path.remove(&path);
            }
        }
        known.by_path.insert(TitleId::of(manifest.path()), id);
        known.catalogues.entry(manifest.scope().to_owned()).or_default().insert(id, presentation);
        known.records.insert(id, Record { manifest: manifest.clone(), fingerprint });
        id
    }

    /// Notes a use of the title, and tells whether it is still known.
    pub(crate) fn touch(&self, id: TitleId) -> bool {
        let known = self.known.read();
        known.touch(id);
        known.records.contains_key(&id)
    }

    pub(crate) fn locate(&self, key: &Key, range: Option<ByteRange>) -> Option<Located> {
        let known = self.known.read();
        let located = known.catalogues.get(key.scope())?.locate(key.target(), range)?;
        known.touch(located.identity.title);
        Some(located)
    }

    /// Takes in the bytes of a single file's index, unless they are known.
    pub(crate) fn learn_index(&self, key: &Key, bytes: &[u8]) {
        if !self.known.read().catalogues.get(key.scope()).is_some_and(|catalogue| catalogue.lacks_index(key.target())) {
            return;
        }
        let mut known = self.known.write();
        let catalogue = known.catalogues.get_mut(key.scope());
        if let Some(Err(error)) = catalogue.map(|catalogue| catalogue.load_index(key.target(), bytes)) {
            tracing::debug!("{:?}: {error}", key.path());
        }
    }

    /// The titles whose manifest is at `key`, or else at its path with any query.
    pub(crate) fn with_manifest(&self, key: &Key) -> Vec<TitleId> {
        let known = self.known.read();
        let select = |wanted: &dyn Fn(&Key) -> bool| -> Vec<_> {
            known.records.iter().filter(|(_, record)| wanted(&record.manifest)).map(|(id, _)| *id).collect()
        };
        let exact = select(&|manifest| manifest == key);
        if exact.is_empty() { select(&|manifest| manifest.without_query() == key.without_query()) } else { exact }
    }

    pub(crate) fn names(&self, title: TitleId, key: &Key) -> bool {
        self.known.read().catalogues.get(key.scope()).is_some_and(|catalogue| catalogue.names(title, key.target()))
    }

    /// Where a segment is, with the key of its manifest.
    pub(crate) fn resource(&self, key: SegmentKey) -> Option<(Key, Resource)> {
        let known = self.known.read();
        let (manifest, catalogue) = known.home_of(key.title)?;
        let is_its_rung = |track: &SegmentIdentity| {
            (track.period, track.bitrate, track.kind == MediaKind::Audio) == (key.period, key.bitrate, key.audio)
        };
        Some((manifest.clone(), catalogue.resource(key.title, is_its_rung, key.number)?))
    }

    /// Each with the key of the manifest.
    pub(crate) fn missing_indexes(&self, title: TitleId) -> Vec<(Key, Resource)> {
        let known = self.known.read();
        let Some((manifest, catalogue)) = known.home_of(title) else { return Vec::new() };
        catalogue.missing_indexes(title).into_iter().map(|index| (manifest.clone(), index)).collect()
    }

    /// That of its manifest.
    pub(crate) fn path_of(&self, title: TitleId) -> Option<Arc<str>> {
        Some(self.known.read().records.get(&title)?.manifest.path().into())
    }

    /// The title that was last learnt from a manifest with this path.
    pub(crate) fn at_path(&self, path: &str) -> Option<TitleId> {
        self.known.read().by_path.get(&TitleId::of(path)).copied()
    }

    pub(crate) fn count(&self) -> usize {
        self.known.read().records.len()
    }
}

impl Library for Titles {
    fn rungs(&self, title: TitleId) -> Vec<Rung> {
        self.known.read().home_of(title).map(|(_, catalogue)| catalogue.rungs(title)).unwrap_or_default()
    }
}

impl Known {
    /// A use goes unnoted rather than wait for another thread's.
    fn touch(&self, title: TitleId) {
        self.recency.try_lock().map(|mut recency| recency.touch(ObjectId(title.0)));
    }

    fn home_of(&self, title: TitleId) -> Option<(&Key, &Catalogue)> {
        let manifest = &self.records.get(&title)?.manifest;
        Some((manifest, self.catalogues.get(manifest.scope())?))
    }
}

/// A manifest's query may pick the title, filter its ladder, or only carry a viewer's token. What it lists tells which.
fn title_id(manifest: &Key, presentation: &Presentation) -> TitleId {
    let representations = presentation.periods.iter().take(1).flat_map(|period| period.representations());
    let listed = representations.map(|(_, one)| {
        // A live manifest's first segment changes all the time.
        let first = || Some(one.segment(0).filter(|_| presentation.live.is_none())?.resource);
        let file =
            one.init.clone().or_else(|| one.missing_index()).or_else(first).map(|file| file.url).unwrap_or_default();
        format!(" {} {} {}", one.id, one.bandwidth.0, file.split('?').next().unwrap_or_default())
    });
    TitleId::of(&(manifest.without_query().to_owned() + &listed.collect::<String>()))
}
