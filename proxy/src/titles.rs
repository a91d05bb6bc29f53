//! The titles that manifests have taught, bounded in number and in memory.

use std::collections::HashMap;

use parking_lot::Mutex;
use riffle_dash::{ByteRange, ByteSize, Catalogue, Located, Presentation, TitleId};
use riffle_placement::{Admission, Lru, ObjectId};

use crate::cache::Key;
use crate::config::Limits;

/// The catalogue's rules take about this many times a presentation's own memory.
const CATALOGUE_FACTOR: u64 = 4;

pub(crate) struct Titles {
    known: Mutex<Known>,
    /// Every title weighs at least this, which bounds their number.
    min_weight: u64,
}

struct Known {
    /// One for each origin, by its scope.
    catalogues: HashMap<String, Catalogue>,
    records: HashMap<TitleId, Record>,
    recency: Lru,
}

struct Record {
    manifest: Key,
    fingerprint: u64,
}

impl Titles {
    pub(crate) fn new(limits: &Limits) -> Self {
        let known =
            Known { catalogues: HashMap::new(), records: HashMap::new(), recency: Lru::new(limits.title_memory) };
        Self { known: Mutex::new(known), min_weight: (limits.title_memory.0 / limits.titles as u64).max(1) }
    }

    /// Takes in a manifest. `fingerprint` is a hash of its bytes.
    pub(crate) fn learn(&self, manifest: &Key, fingerprint: u64, presentation: Presentation) -> TitleId {
        let id = title_id(manifest, &presentation);
        let known = &mut *self.known.lock();
        if known.recency.touch(ObjectId(id.0)) && known.records[&id].fingerprint == fingerprint {
            return id;
        }
        let weight = (presentation.weight as u64 * CATALOGUE_FACTOR).max(self.min_weight);
        let Admission::Keep { evict } = known.recency.insert(ObjectId(id.0), ByteSize(weight)) else {
            tracing::warn!("{:?} is too large for limits.title_memory; its segments are plain HTTP", manifest.path());
            return id;
        };
        for victim in evict.into_iter().map(|victim| TitleId(victim.0)) {
            let scope =
                known.records.remove(&victim).and_then(|record| known.catalogues.get_mut(record.manifest.scope()));
            scope.into_iter().for_each(|catalogue| catalogue.remove(victim));
        }
        known.catalogues.entry(manifest.scope().to_owned()).or_default().insert(id, presentation);
        known.records.insert(id, Record { manifest: manifest.clone(), fingerprint });
        id
    }

    /// Notes a use of the title, and tells whether it is still known.
    pub(crate) fn touch(&self, id: TitleId) -> bool {
        self.known.lock().recency.touch(ObjectId(id.0))
    }

    pub(crate) fn locate(&self, key: &Key, range: Option<ByteRange>) -> Option<Located> {
        let known = &mut *self.known.lock();
        let located = known.catalogues.get(key.scope())?.locate(key.target(), range)?;
        known.recency.touch(ObjectId(located.identity.title.0));
        Some(located)
    }

    /// Takes in the bytes of a single file's index, unless they are known.
    pub(crate) fn learn_index(&self, key: &Key, bytes: &[u8]) {
        let mut known = self.known.lock();
        let catalogue = known.catalogues.get_mut(key.scope()).filter(|catalogue| catalogue.lacks_index(key.target()));
        if let Some(Err(error)) = catalogue.map(|catalogue| catalogue.load_index(key.target(), bytes)) {
            tracing::debug!("{:?}: {error}", key.path());
        }
    }

    /// The titles whose manifest is at `key`, or else at its path with any query.
    pub(crate) fn with_manifest(&self, key: &Key) -> Vec<TitleId> {
        let known = self.known.lock();
        let select = |wanted: &dyn Fn(&Key) -> bool| -> Vec<_> {
            known.records.iter().filter(|(_, record)| wanted(&record.manifest)).map(|(id, _)| *id).collect()
        };
        let exact = select(&|manifest| manifest == key);
        if exact.is_empty() { select(&|manifest| manifest.without_query() == key.without_query()) } else { exact }
    }

    pub(crate) fn names(&self, title: TitleId, key: &Key) -> bool {
        self.known.lock().catalogues.get(key.scope()).is_some_and(|catalogue| catalogue.names(title, key.target()))
    }

    pub(crate) fn count(&self) -> usize {
        self.known.lock().records.len()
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
