//! The titles that manifests have taught, bounded in number and in memory.

mod edition;
mod succession;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};
use riffle_dash::{
    Bitrate, ByteRange, ByteSize, Catalogue, Live, Located, MediaKind, Presentation, Resource, Rung, SegmentIdentity,
    Site, TitleId,
};
use riffle_placement::planning::{Library, SegmentKey};
use riffle_placement::{Admission, Lru, ObjectId, Policy};
use url::Url;

use self::edition::Edition;
pub(crate) use self::edition::Stamp;
use crate::config::Limits;
use crate::model::{Head, Key, Role};
use crate::rules::unfinished::Schedule;

/// The catalogue's rules take about this many times a presentation's own memory.
const CATALOGUE_FACTOR: u64 = 4;

pub(crate) struct Titles {
    known: RwLock<Known>,
    /// Goes up whenever [`Self::outdates`] may have become true of something.
    generation: AtomicU64,
    /// Every title weighs at least this, which bounds their number.
    min_weight: u64,
}

struct Known {
    /// Its sites are the scopes of the origins, and the [other hosts](foreign_site) that manifests name.
    catalogue: Catalogue,
    records: HashMap<TitleId, Record>,
    /// By the hash of the path of their manifest.
    by_path: HashMap<TitleId, TitleId>,
    /// By the [`Record::address`] that each was last learnt from.
    by_address: HashMap<TitleId, TitleId>,
    recency: Mutex<Lru>,
}

#[derive(Clone)]
struct Record {
    manifest: Key,
    /// A hash of the manifest's key and of what it lists, which a refresh leaves the same.
    address: TitleId,
    fingerprint: u64,
    edition: Edition,
    live_since: Option<SystemTime>,
    clocks: Vec<String>,
}

/// A manifest to be learnt.
pub(crate) struct Lesson<'a> {
    pub(crate) manifest: &'a Key,
    pub(crate) presentation: Presentation,
    /// A hash of its text.
    pub(crate) fingerprint: u64,
    pub(crate) stamp: Stamp,
    pub(crate) seen_at: SystemTime,
    /// What it is called upstream.
    pub(crate) named: Option<TitleId>,
    /// The scope of the origin that serves an absolute URL, if this proxy is known to be its host.
    pub(crate) scope_of: &'a dyn Fn(&Url) -> Option<String>,
    /// The key of a request for a URL at a site, which is a scope or another host.
    pub(crate) key_at: &'a dyn Fn(&str, &Url) -> Key,
}

/// What a request asks for, and under which `Host`.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) key: &'a Key,
    pub(crate) host: &'a str,
}

/// What learning a manifest came to.
#[derive(Clone, Copy)]
pub(crate) struct Learnt {
    pub(crate) title: TitleId,
    /// Its files have been replaced under the same names.
    pub(crate) is_new_edition: bool,
    /// It is a new title that names files of a live one, and wants them for longer than any other does.
    pub(crate) shares_live_files: bool,
}

/// A request that a known manifest names.
pub(crate) struct Named {
    pub(crate) located: Located,
    pub(crate) schedule: Schedule,
    /// The manifest has it on a host that no setting names, and only the request says that this proxy is that host.
    pub(crate) is_by_hearsay: bool,
}

impl Titles {
    pub(crate) fn new(limits: &Limits) -> Self {
        let known = Known {
            catalogue: Catalogue::default(),
            records: HashMap::new(),
            by_path: HashMap::new(),
            by_address: HashMap::new(),
            recency: Mutex::new(Lru::new(limits.title_memory)),
        };
        let min_weight = (limits.title_memory.0 / limits.titles as u64).max(1);
        Self { known: RwLock::new(known), generation: AtomicU64::new(1), min_weight }
    }

    pub(crate) fn learn(&self, lesson: Lesson<'_>) -> Learnt {
        let Lesson { manifest, mut presentation, fingerprint, stamp, seen_at, named, scope_of, key_at } = lesson;
        let site_of = |url: &Url| scope_of(url).unwrap_or_else(|| foreign_site(url.authority()));
        // Requests are looked up by their keys, which lack the ignored parameters.
        for clock in presentation.clock_urls_mut() {
            let Ok(url) = Url::parse(clock) else { continue };
            *clock = format!("{}://{}{}", url.scheme(), url.authority(), key_at(&site_of(&url), &url).target());
        }
        let clocks = presentation.clock_urls_mut().to_vec();
        let listing = title_id(manifest, &presentation);
        let address = TitleId::of(&format!("{manifest} {}", listing.0));
        let weight = weight(&presentation).max(self.min_weight);
        let known = &mut *self.known.write();
        let own_name = match &presentation.live {
            // A refresh stays the same title, even if its origin moves the start or the depth each time.
            Some(live) if manifest.has_query() => {
                known.by_address.get(&address).copied().unwrap_or_else(|| window_id(listing, live))
            }
            _ => listing,
        };
        // One origin must not be able to take the name of another's title.
        let is_free =
            |id: &TitleId| known.records.get(id).is_none_or(|record| record.manifest.scope() == manifest.scope());
        let id = named.filter(is_free).unwrap_or(own_name);
        let mut learnt = Learnt { title: id, is_new_edition: false, shares_live_files: false };
        let live_since = presentation.live.as_ref().map(|live| live.availability_start);

        let (is_known, edition) = match known.records.get_mut(&id) {
            Some(record) => {
                let is_same_text = record.fingerprint == fingerprint;
                learnt.is_new_edition = live_since.is_none() && record.edition.restamp(stamp, is_same_text);
                if is_same_text && !learnt.is_new_edition {
                    // The next refresh at this URL has to be known as one.
                    if live_since.is_some() && record.address != address {
                        let record = Record { manifest: manifest.clone(), address, ..record.clone() };
                        known.file(id, record);
                    }
                    known.touch(id);
                    return learnt;
                }
                (true, record.edition.clone())
            }
            None => (false, Edition::first(stamp, live_since, seen_at)),
        };
        if !known.make_room(id, weight) {
            tracing::warn!("{:?} is too large for limits.title_memory; its segments are plain HTTP", manifest.path());
            return learnt;
        }
        let overlaps = known.catalogue.insert_by_site(id, presentation, |url| Some(site_of(&Url::parse(url).ok()?)));
        let mut record = Record { manifest: manifest.clone(), address, fingerprint, edition, live_since, clocks };
        let succession = known.succeed(id, &mut record, &overlaps, seen_at);
        if learnt.is_new_edition {
            record.edition.replace(seen_at);
        }
        learnt.is_new_edition |= succession.is_new_edition;
        learnt.shares_live_files = !is_known && overlaps.iter().any(|overlap| overlap.is_outlived);
        let has_news = known.records.get(&id).map_or(!succession.is_duplicate, |old| old.clocks != record.clocks);
        known.file(id, record);
        if learnt.is_new_edition || has_news {
            self.generation.fetch_add(1, Ordering::Release);
        }
        learnt
    }

    /// When the files of a manifest's title last replaced others. A stored manifest keeps this for [`Self::recall`].
    pub(crate) fn replaced_at(&self, manifest: &Role) -> Option<SystemTime> {
        let Role::Manifest { title, .. } = manifest else { return None };
        self.known.read().records.get(title)?.edition.replaced_at()
    }

    /// Takes in the replacement that a stored manifest tells of, which a restart or a limit may have made it forget.
    pub(crate) fn recall(&self, manifest: &Head) {
        let (Role::Manifest { title, .. }, Some(replaced_at)) = (&manifest.role, manifest.notes.replaced_at) else {
            return;
        };
        if self.replaced_at(&manifest.role) < Some(replaced_at)
            && let Some(record) = self.known.write().records.get_mut(title)
        {
            record.edition.replace(replaced_at);
            self.generation.fetch_add(1, Ordering::Release);
        }
    }

    /// The origin has said that a title's manifest is unchanged.
    pub(crate) fn confirm(&self, id: TitleId) {
        if let Some(record) = self.known.write().records.get_mut(&id) {
            record.edition.confirm();
        }
    }

    /// Notes a use of the title, and tells whether it is still known.
    pub(crate) fn touch(&self, id: TitleId) -> bool {
        let known = self.known.read();
        known.touch(id);
        known.records.contains_key(&id)
    }

    pub(crate) fn locate(&self, target: Target<'_>, range: Option<ByteRange>) -> Option<Named> {
        let known = self.known.read();
        let (located, is_by_hearsay) = known.search(target, |site| site.locate(target.key.target(), range))?;
        let Record { edition, live_since, .. } = known.records.get(&located.identity.title)?;
        known.touch(located.identity.title);
        let restarted_at = live_since.filter(|_| edition.is_replacement);
        let schedule = Schedule { complete_at: located.complete_at, restarted_at };
        Some(Named { located, schedule, is_by_hearsay })
    }

    /// Whether a manifest has players read the time from this URL.
    pub(crate) fn is_clock(&self, target: Target<'_>) -> bool {
        self.known.read().is_clock(target)
    }

    /// What [`Self::outdates`] says holds for as long as this stays the same.
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Whether a manifest has shown that a response may be of an earlier broadcast or encode, or is a clock's.
    pub(crate) fn outdates(&self, target: Target<'_>, head: &Head) -> bool {
        let known = self.known.read();
        let readings =
            |site: Site<'_>| Some(site.locate_all(target.key.target(), head.range())).filter(|all| !all.is_empty());
        let Some((all, _)) = known.search(target, readings) else {
            return !head.role.is_manifest() && known.is_clock(target);
        };
        let since = |located: &Located| known.records.get(&located.identity.title)?.edition.since;
        all.iter().filter_map(since).any(|since| head.checked < since)
            || head.notes.encoding.is_some_and(|encoding| all.iter().all(|located| located.encoding != encoding))
    }

    /// Takes in the bytes of a single file's index, unless they are known.
    pub(crate) fn learn_index(&self, target: Target<'_>, bytes: &[u8]) {
        let key = target.key;
        let lacking = |site: Site<'_>| site.lacks_index(key.target()).then(|| site.name().to_owned());
        let Some((site, _)) = self.known.read().search(target, lacking) else { return };
        if let Err(error) = self.known.write().catalogue.load_index_at(&site, key.target(), bytes) {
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
        self.known.read().names(title, key)
    }

    /// Where a segment is, with the key of its manifest.
    pub(crate) fn resource(&self, key: SegmentKey) -> Option<(Key, Resource)> {
        let known = self.known.read();
        let is_its_rung = |track: &SegmentIdentity| {
            (track.period, track.bitrate, track.kind == MediaKind::Audio) == (key.period, key.bitrate, key.audio)
        };
        let resource = known.catalogue.resource(key.title, is_its_rung, key.number)?;
        Some((known.records.get(&key.title)?.manifest.clone(), resource))
    }

    /// Each with the key of the manifest.
    pub(crate) fn missing_indexes(&self, title: TitleId) -> Vec<(Key, Resource)> {
        let known = self.known.read();
        let Some(Record { manifest, .. }) = known.records.get(&title) else { return Vec::new() };
        known.catalogue.missing_indexes(title).into_iter().map(|index| (manifest.clone(), index)).collect()
    }

    /// The highest bitrates of a title's video and of its audio.
    pub(crate) fn top_bitrates(&self, title: TitleId) -> [Option<Bitrate>; 2] {
        let known = self.known.read();
        [MediaKind::Video, MediaKind::Audio].map(|kind| known.catalogue.top_bitrate(title, kind))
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
        self.known.read().catalogue.rungs(title)
    }
}

impl Known {
    /// A use goes unnoted rather than wait for another thread's.
    fn touch(&self, title: TitleId) {
        self.recency.try_lock().map(|mut recency| recency.touch(ObjectId(title.0)));
    }

    /// The first that `look` finds among the files of the request's origin, and then among those of its host. The flag
    /// tells which.
    fn search<T>(&self, target: Target<'_>, look: impl Fn(Site<'_>) -> Option<T>) -> Option<(T, bool)> {
        let by_hearsay = || look(self.catalogue.site(&foreign_site(target.host))).map(|found| (found, true));
        look(self.catalogue.site(target.key.scope())).map(|found| (found, false)).or_else(by_hearsay)
    }

    fn is_clock(&self, target: Target<'_>) -> bool {
        self.search(target, |site| site.is_clock(target.key.target()).then_some(())).is_some()
    }

    fn names(&self, title: TitleId, key: &Key) -> bool {
        let is_its_origin = self.records.get(&title).is_some_and(|record| record.manifest.scope() == key.scope());
        let may_be_here =
            |site: &Site<'_>| site.name() == key.scope() || is_its_origin && site.name().starts_with("//");
        self.catalogue.sites_of(title).filter(may_be_here).any(|site| site.names(title, key.target()))
    }

    /// Forgets the titles used longest ago until one of `weight` fits, and tells whether it does.
    fn make_room(&mut self, title: TitleId, weight: u64) -> bool {
        let Admission::Keep { evict } = self.recency.get_mut().insert(ObjectId(title.0), ByteSize(weight)) else {
            return false;
        };
        evict.into_iter().for_each(|victim| self.forget(TitleId(victim.0)));
        true
    }

    fn forget(&mut self, title: TitleId) {
        self.unfile(title);
        self.recency.get_mut().remove(ObjectId(title.0));
        self.catalogue.remove(title);
    }

    fn file(&mut self, title: TitleId, record: Record) {
        self.unfile(title);
        self.by_path.insert(TitleId::of(record.manifest.path()), title);
        self.by_address.insert(record.address, title);
        self.records.insert(title, record);
    }

    fn unfile(&mut self, title: TitleId) {
        let Some(Record { manifest, address, .. }) = self.records.remove(&title) else { return };
        for (index, name) in [(&mut self.by_path, TitleId::of(manifest.path())), (&mut self.by_address, address)] {
            if index.get(&name) == Some(&title) {
                index.remove(&name);
            }
        }
    }
}

/// The catalogue's name for a host that is not known to be this proxy. No scope starts so.
fn foreign_site(authority: &str) -> String {
    format!("//{}", authority.trim_end_matches(":80").trim_end_matches(":443").to_ascii_lowercase())
}

/// The memory that a title takes. Each further base URL may bring rules of its own.
fn weight(presentation: &Presentation) -> u64 {
    let representations = presentation.periods.iter().flat_map(|period| period.representations());
    let mirrors = representations.filter_map(|(_, one)| Some(one.mirrors(&one.segment(0)?.resource.url).len())).max();
    (presentation.weight * mirrors.unwrap_or(1)) as u64 * CATALOGUE_FACTOR
}

/// A manifest's query may pick the title, filter its ladder, cut a window out of a channel, or only carry a viewer's
/// token. What it lists tells which.
fn title_id(manifest: &Key, presentation: &Presentation) -> TitleId {
    let representations = presentation.periods.iter().take(1).flat_map(|period| period.representations());
    let bare = |file: Resource| file.url.split('?').next().unwrap_or_default().to_owned();
    let listed = representations.map(|(_, one)| {
        let header = one.init.clone().or_else(|| one.missing_index());
        // A live manifest's first segment changes all the time, and some packagers restate its bandwidth too.
        if presentation.live.is_some() {
            return format!(" {} live {}", one.id, header.map(bare).unwrap_or_default());
        }
        let first = one.segment(0);
        let window = first.as_ref().filter(|_| manifest.has_query() && one.is_excerpt());
        let window = window.map(|first| format!(" from {}", bare(first.resource.clone()))).unwrap_or_default();
        let file = header.or(first.map(|first| first.resource)).map(bare).unwrap_or_default();
        format!(" {} {} {file}{window}", one.id, one.bandwidth.0)
    });
    TitleId::of(&(manifest.without_query().to_owned() + &listed.collect::<String>()))
}

/// A query may ask for a channel from another start, or with another time-shift depth. Viewers whose queries only carry
/// tokens get the same window, and so share a title.
fn window_id(listing: TitleId, live: &Live) -> TitleId {
    let start = live.availability_start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let depth = live.time_shift.map_or(u64::MAX, |depth| depth.as_secs());
    TitleId::of(&format!("{} from {} for {depth}", listing.0, start.as_secs()))
}
