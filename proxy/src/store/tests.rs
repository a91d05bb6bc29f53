use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use riffle_dash::{Bitrate, ByteRange, ByteSize, Part, SegmentIdentity, TitleId};
use riffle_net::clock::Clock;
use riffle_placement::{PolicyKind, Settings};

use super::format;
use super::interface::{MAX_UNTOLD_HITS, Store};
use super::purge::Purge;
use crate::config;
use crate::model::{Content, Head, Key, Role, Slice, Variant};
use crate::rules::headers;

#[derive(Clone, Debug)]
enum Step {
    Begin { object: u8, size: usize },
    Commit(prop::sample::Index),
    Fail(prop::sample::Index),
    Purge { object: u8 },
    Restart,
}

fn key(object: u8) -> Key {
    Key::new("origin", &format!("/{object}"), None, &[])
}

/// Odd objects are media, and every fourth an initialization segment.
fn head(object: u8, headers: &str) -> Head {
    let part = if object % 2 == 1 { Some(Part::Media(7)) } else { object.is_multiple_of(4).then_some(Part::Init) };
    let identity = part.map(|part| {
        SegmentIdentity::video(TitleId(9), Bitrate(u64::from(object) * 500_000), part, Duration::from_secs(2))
    });
    let role = identity.map_or(Role::Plain, |identity| Role::Segment { identity, live: false, expires: None });
    Head::new(
        StatusCode::OK,
        headers::parse(headers),
        role,
        SystemTime::UNIX_EPOCH + Duration::from_secs(5),
        &config::Cache::default(),
    )
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        10 => (0..12u8, prop_oneof![0..2000usize, 30_000..90_000usize]).prop_map(|(object, size)| Step::Begin { object, size }),
        10 => any::<prop::sample::Index>().prop_map(Step::Commit),
        2 => any::<prop::sample::Index>().prop_map(Step::Fail),
        2 => (0..12u8).prop_map(|object| Step::Purge { object }),
        1 => Just(Step::Restart),
    ];
    prop::collection::vec(step, 0..80)
}

async fn contents(store: &Store) -> HashMap<u8, Vec<u8>> {
    let mut contents = HashMap::new();
    for object in 0..12 {
        if let Some(entry) = store.find(&key(object), None, &HeaderMap::new()) {
            contents.insert(object, store.body(&entry).await.expect("what is indexed can be read").to_vec());
        }
    }
    contents
}

async fn run(config: config::Cache, steps: Vec<Step>) {
    let (mut store, mut fills, mut latest) = (
        Store::open(&config, &Settings::new(config.policy_capacity()), Clock::start(1)).unwrap(),
        Vec::new(),
        HashMap::new(),
    );
    for (number, step) in steps.into_iter().enumerate() {
        match step {
            Step::Begin { object, size } => {
                let head = Arc::new(head(object, ""));
                store.count_miss(&key(object), &head);
                let room = store.reserve(&key(object), &head, size as u64, None);
                fills
                    .extend(room.map(|room| (object, vec![number as u8; size], room, store.purge_generation(), false)));
            }
            Step::Commit(which) if !fills.is_empty() => {
                let (object, bytes, room, generation, purged) = fills.swap_remove(which.index(fills.len()));
                let mut buffer = store.memory.allocate(bytes.len() as u64).unwrap();
                buffer.append(&bytes).unwrap();
                if room.commit(buffer.finish(), generation) {
                    assert!(!purged, "a purged fill was stored");
                    latest.insert(object, bytes);
                }
            }
            Step::Fail(which) if !fills.is_empty() => drop(fills.swap_remove(which.index(fills.len()))),
            Step::Purge { object } => {
                store.purge(Purge::Resource(key(object)));
                latest.remove(&object);
                fills.iter_mut().for_each(|fill| fill.4 |= fill.0 == object);
            }
            Step::Restart if config.dir.is_some() => {
                fills.clear();
                let before = contents(&store).await;
                store.sync().await.unwrap();
                drop(store);
                store = Store::open(&config, &Settings::new(config.policy_capacity()), Clock::start(1)).unwrap();
                assert!(contents(&store).await == before, "a restart changed what is held");
            }
            _ => {}
        }
        assert!(store.holdings().iter().map(|held| held.bytes).sum::<u64>() <= config.capacity.0);
        assert!(contents(&store).await.iter().all(|(object, bytes)| latest.get(object) == Some(bytes)));
    }
    drop(fills);
    store.purge(Purge::Matching(Arc::new(|_| true)));
    store.sync().await.unwrap();
    assert_eq!(
        (store.holdings().iter().map(|held| held.bytes + held.objects).sum::<u64>(), store.memory.used()),
        (0, 0)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 96, ..Default::default() })]

    #[test]
    fn the_store_holds_only_the_latest_bytes_within_its_capacity(
        policy in prop::sample::select(PolicyKind::all().collect::<Vec<_>>()),
        on_disk: bool,
        steps in steps(),
    ) {
        let dir = tempfile::tempdir().unwrap();
        let (capacity, memory, dir) = (ByteSize::kib(400), ByteSize::kib(100), on_disk.then(|| dir.path().to_owned()));
        let config = config::Cache { capacity, memory, policy, dir, ..Default::default() };
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(run(config, steps));
    }
}

/// Released files must open for ever, so these bytes never change.
#[test]
fn version_1_of_an_object_file() {
    const RECORD: &str = r#"{"serial":3,"body_size":4,"body_crc32":3685223346,"key":"origin /1","status":200,"headers":[["etag","\"a\""]],"variant":[["accept-encoding","gzip"],["origin",null]],"slice":[10,19,14],"role":{"segment":{"identity":{"title":9,"period":0,"kind":"video","bitrate":500000,"layer":0,"part":{"media":7},"duration":{"secs":2,"nanos":0}},"live":false,"expires":null}},"born":{"secs_since_epoch":5,"nanos_since_epoch":0}}"#;
    let words = [1, RECORD.len() as u32, crc32fast::hash(RECORD.as_bytes())].map(u32::to_le_bytes);
    let file = [b"RIFFLOBJ", words.as_flattened(), RECORD.as_bytes(), b"body"].concat();

    let (read_key, read) = format::read_record(&file[..]).unwrap().into_entry(&config::Cache::default()).unwrap();
    let mut expected = head(1, "etag: \"a\"");
    expected.variant =
        Variant::of(&headers::parse("accept-encoding: gzip"), &headers::parse("vary: accept-encoding, origin"));
    expected.slice = ByteRange::new(10, 19).map(|range| Slice { range, total: 14 });
    assert_eq!((read_key, format!("{read:?}")), (key(1), format!("{expected:?}")));
    let mut written = Vec::new();
    format::write(&mut written, 3, &key(1), &expected, b"body").unwrap();
    assert_eq!(String::from_utf8_lossy(&written), String::from_utf8_lossy(&file));
}

fn store_with(capacity: ByteSize, objects: &[u8], size: usize) -> Arc<Store> {
    let config = config::Cache { capacity, ..Default::default() };
    let store = Store::open(&config, &Settings::new(config.policy_capacity()), Clock::start(1)).unwrap();
    objects.iter().for_each(|object| put(&store, *object, size));
    store
}

fn put(store: &Arc<Store>, object: u8, size: usize) {
    let room = store.reserve(&key(object), &Arc::new(head(object, "")), size as u64, None).unwrap();
    let mut buffer = store.memory.allocate(size as u64).unwrap();
    buffer.append(&vec![object; size]).unwrap();
    assert!(room.commit(buffer.finish(), store.purge_generation()));
}

fn hit(store: &Store, object: u8) -> Option<Bytes> {
    let entry = store.find(&key(object), None, &HeaderMap::new())?;
    store.count_hit(&entry);
    let Content::Whole(body) = store.at_hand(&entry)? else { unreachable!() };
    Some(body)
}

#[test]
fn hits_do_not_wait_for_the_policy_which_still_hears_of_them_in_time() {
    let store = store_with(ByteSize::kib(100), &[1, 3], 40_000);
    let busy = store.index.lock();
    std::thread::scope(|scope| {
        scope.spawn(|| assert!((0..2 * MAX_UNTOLD_HITS).all(|_| hit(&store, 1).is_some())));
    });
    drop(busy);
    put(&store, 5, 40_000);
    assert_eq!([1, 3, 5].map(|object| hit(&store, object).is_some()), [true, false, true]);
}
